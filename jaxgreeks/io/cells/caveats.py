"""The warnings that a table was written with, which travel in a column of their own."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import Caveat, notice

COLUMN = "caveats"
_BETWEEN = " | "
_LONGEST = 30_000  # characters; a spreadsheet's cell holds little more


def with_caveats(frame: pd.DataFrame, caveats: Iterable[str]) -> pd.DataFrame:
    """They stand in every row, so that they outlive any choice of rows."""
    text = _BETWEEN.join(caveats)
    if len(text) > _LONGEST:
        text = f"{text[:_LONGEST].rpartition(_BETWEEN)[0]}{_BETWEEN}and more like those"
    return frame.assign(**{COLUMN: text}) if text else frame


def show(source: str, cells: Iterable[str]) -> None:
    """Warn again."""
    found = (caveat for cell in dict.fromkeys(cells) for caveat in cell.split(_BETWEEN))
    for caveat in filter(None, dict.fromkeys(found)):
        notice(f"{source} carries a caveat: {caveat}", Caveat)


def column_of(cells: np.ndarray) -> tuple[int, int] | None:
    """The row of the heading and its column, if the cells have one. A title may stand above."""
    found = np.argwhere(cells[:50, 1:] == COLUMN)
    return (int(found[0, 0]), int(found[0, 1]) + 1) if len(found) else None
