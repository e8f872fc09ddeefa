"""A calibration, as the command prints it."""

import numpy as np
import pandas as pd

from jaxgreeks.report import summary, text

_MEANINGS = {
    "External assets, Volatility %": "their fitted value and annual volatility; - if left blank",
    "Misfit %": "the larger relative error in the price and the volatility of equity",
    "Fitted": "whether that is within --tolerance; firms that miss come first",
}
_JUMP_MEANINGS = {
    "Jumps a year": "the fitted intensity of the firm's own jumps",
    "Default misfit %, Matched": "the relative error in its default probability, and whether "
    "that is within --tolerance",
}


def _misfits(errors: pd.Series) -> list[str]:
    return text.amounts(np.round(100 * errors.abs(), 3), 3)


def _yes_or_no(flags: pd.Series) -> list[str]:
    return ["yes" if flag else "no" for flag in flags]


def calibration_text(frame: pd.DataFrame, equity: str, defaults: str | None, stated: str) -> str:
    """The fitted values.

    Args:
        equity: What the prices of equity were fitted to.
        defaults: What the jumps were fitted to, if they were.
        stated: The assumptions.
    """
    good = frame["fitted"].astype(int) + frame.get("default_fitted", 0)
    frame = frame.iloc[np.argsort(good.to_numpy(), kind="stable")]
    names, meanings = list(frame.index), dict(_MEANINGS)
    assets = {
        "External assets": summary.estimates(frame, "external_assets"),
        "Volatility %": summary.estimates(frame, "volatility", 100, 3),
        "Misfit %": _misfits(frame[["equity_error", "equity_volatility_error"]].abs().max(axis=1)),
        "Fitted": _yes_or_no(frame["fitted"]),
    }
    parts = [text.table(names, assets)]
    notes = [f"Fitted {frame['fitted'].sum():,} of {len(frame):,} firms to {equity}."]
    if defaults is not None:
        jumps = {
            "Jumps a year": summary.estimates(frame, "jump_intensity", decimals=5),
            "Default misfit %": _misfits(frame["default_probability_error"]),
            "Matched": _yes_or_no(frame["default_fitted"]),
        }
        parts.append(text.table(names, jumps))
        meanings |= _JUMP_MEANINGS
        notes.append(f"Jumps match {frame['default_fitted'].sum():,} of them to {defaults}.")
    if "equity_volatility" in frame:
        history = {"Equity volatility %": summary.estimates(frame, "equity_volatility", 100, 2)}
        loadings = frame.filter(regex=r"^loading_\d+_stderr$").columns.str.removesuffix("_stderr")
        history |= {
            f"Loading {key[8:]}": summary.estimates(frame, key, decimals=3) for key in loadings
        }
        parts.append(text.table(names, history, heading="From the history"))
        meanings["Equity volatility %"] = "annual, as estimated from the history"
        if len(loadings):
            meanings["Loading"] = "the correlation of the firm's assets with that factor"
    closing = f"± is one standard error, left out if it is below the last digit. {stated}"
    answer = text.paragraph(" ".join(notes))
    return text.join(answer, *parts, text.legend(meanings), text.paragraph(closing))
