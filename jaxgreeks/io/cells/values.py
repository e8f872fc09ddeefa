"""One value of a DataFrame or a spreadsheet, as text and as a number."""

from typing import Any

import numpy as np
import pandas as pd


def text_of(value: object) -> str:
    """The trimmed text; empty for a missing value."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, pd.Period):  # the text of a fiscal quarter would pass for a calendar's
        return f"{value.end_time:%Y-%m-%d}"
    if value is None or (pd.api.types.is_scalar(value) and pd.isna(value)):
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def number_of(value: Any) -> float:
    """The value if it is stored as a number, else NaN."""
    real = isinstance(value, int | float | np.integer | np.floating) or hasattr(value, "quantize")
    return float(value) if real and not isinstance(value, bool) else np.nan
