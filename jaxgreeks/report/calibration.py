"""A calibration, as the command prints it."""

import numpy as np
import pandas as pd

from jaxgreeks.report import summary, text


def _estimates(
    frame: pd.DataFrame, field: str, scale: float = 1, places: int | None = None
) -> list[str]:
    """A column with its errors, unless it is exact."""
    if frame[f"{field}_stderr"].fillna(0).any():
        return [
            cell.replace("±nan", "    ") for cell in summary.estimates(frame, field, scale, places)
        ]
    return text.amounts(scale * frame[field], places)


def _misfits(errors: pd.Series) -> list[str]:
    return ["-" if np.isnan(x) else text.error(round(100 * abs(x), 6)) for x in errors]


def _yes_or_no(flags: pd.Series) -> list[str]:
    return ["yes" if flag else "no" for flag in flags]


def calibration_text(frame: pd.DataFrame, equity: str, defaults: str | None, stated: str) -> str:
    """The fitted values.

    Args:
        equity: What the prices of equity were fitted to.
        defaults: What the jumps were fitted to, if they were.
        stated: The assumptions.
    """
    names = list(frame.index)
    assets = {
        "External assets": _estimates(frame, "external_assets"),
        "Volatility %": _estimates(frame, "volatility", 100, 3),
        "Misfit %": _misfits(frame[["equity_error", "equity_volatility_error"]].abs().max(axis=1)),
        "Fitted": _yes_or_no(frame["fitted"]),
    }
    parts = [text.table(names, assets)]
    notes = [f"Fitted {frame['fitted'].sum():,} of {len(frame):,} firms to {equity}."]
    if defaults is not None:
        jumps = {
            "Jumps a year": _estimates(frame, "jump_intensity", places=5),
            "Default misfit %": _misfits(frame["default_probability_error"]),
            "Matched": _yes_or_no(frame["default_fitted"]),
        }
        parts.append(text.table(names, jumps))
        notes.append(f"Jumps match {frame['default_fitted'].sum():,} of them to {defaults}.")
    if "equity_volatility" in frame:
        history = {"Equity volatility %": _estimates(frame, "equity_volatility", 100, 2)}
        loadings = frame.filter(regex=r"^loading_\d+_stderr$").columns.str.removesuffix("_stderr")
        history |= {f"Loading {key[8:]}": _estimates(frame, key, places=3) for key in loadings}
        parts.append(text.table(names, history, heading="From the history"))
    return "\n\n".join([*parts, text.paragraph(" ".join(notes)), text.paragraph(stated)])
