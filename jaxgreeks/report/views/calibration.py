"""A calibration."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxgreeks.report.fields import Field
from jaxgreeks.report.view import Listing, Passage, View

_ASSETS = {
    "external_assets": Field("External assets", "their fitted value; - if left blank"),
    "volatility": Field("Volatility", "their fitted annual volatility", "%", 3),
    "misfit": Field(
        "Misfit", "the larger relative error in the two figures that are matched", "%", 3
    ),
    "fitted": Field("Fitted", "whether that is within --tolerance; firms that miss come first", ""),
}
_JUMPS = {
    "jump_intensity": Field("Jumps a year", "the fitted intensity of the firm's own jumps", "", 5),
    "default_misfit": Field("Default misfit", "the relative error in its probability", "%", 3),
    "default_fitted": Field("Matched", "whether that is within --tolerance", ""),
}
_IMPLIED = {
    "model_equity_volatility": Field(
        "Model's", "the volatility of equity that the fit implies", "%", 1
    ),
    "equity_volatility": Field("Observed", "that in the file, or from the history", "%", 1),
}
_HISTORY = {
    "equity_volatility": Field("Equity volatility", "annual, from the history", "%", 2),
    "loading_{}": Field("Loading {}", "the correlation of its assets with that factor", "", 3),
}


def calibration(frame: pd.DataFrame, equity: str, defaults: str | None) -> View:
    """The fitted table of firms.

    Args:
        equity: What the prices of equity were fitted to.
        defaults: What the jumps, or else the volatilities, were fitted to, if anything.
    """
    fitted, implied = int(frame["fitted"].sum()), "model_equity_volatility" in frame
    second = "default_probability_error" if implied else "equity_volatility_error"

    def blocks() -> Iterator[Passage]:
        good = frame["fitted"].astype(int) + frame.get("default_fitted", 0)
        rows = frame.iloc[np.argsort(good.to_numpy(), kind="stable")]
        errors = rows[["equity_error", second]].abs().max(axis=1)
        finding = f"Fitted {fitted:,} of {len(frame):,} firms to {equity}."
        if implied:
            finding = f"{finding[:-1]}, and to {defaults}."
        elif defaults is not None:
            finding += f" Jumps match {frame['default_fitted'].sum():,} of them to {defaults}."
        yield finding
        yield Listing(rows.assign(misfit=errors.round(5)), _ASSETS)
        if implied:
            yield Listing(rows, _IMPLIED, "Volatility of equity")
            rows = rows.drop(columns="equity_volatility", errors="ignore")
        elif defaults is not None:
            errors = rows["default_probability_error"].abs()
            yield Listing(rows.assign(default_misfit=errors.round(5)), _JUMPS)
        if "equity_volatility" in rows or "loading_1_stderr" in rows:
            yield Listing(rows, _HISTORY, "From the history")

    headline = {"fitted_firms": fitted, "unfitted_firms": len(frame) - fitted}
    return View(
        {"firms": frame}, _ASSETS | _JUMPS | _IMPLIED | _HISTORY, blocks, headline=headline.copy
    )
