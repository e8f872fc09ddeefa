"""Credit curves: default probabilities and CDS spreads by horizon, and today's prices."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgreeks._base.messages import first_few, notice
from jaxgreeks._base.types import EitherArray
from jaxgreeks.model.results import TermStructure
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, only, ranked
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View
from jaxgreeks.report.views import greeks
from jaxgreeks.risk.transmission import loss_from, spillover_of

_HORIZONS = 4  # in a table for people
_QUOTED = (1, 3, 5)  # the horizons of traded contracts, in years
_FAR = 0.1  # of a quote; a spread that misses it by more, and beyond its error, is pointed out
CURVES = {
    "default_probability": Field("Default", "the probability of failure by that horizon", "%", 2),
    "cds_spread": Field(
        "CDS", "the yearly premium for protection to that horizon, in 0.01%", "bp", 1
    ),
}
_TODAY = only(greeks.FIELDS, "spillover", "total_delta", *greeks.PRICES)
_QUOTE = {"cds_quote": Field("Quote", "the spread in the file, for the last horizon", "bp", 1)}
FIELDS = {"horizon": Field("Horizon", "years from today", ""), **CURVES, **_QUOTE, **_TODAY}


def _columns(result: TermStructure) -> dict[str, Any]:
    """Of a result, or of its errors."""
    found = {"equity": result.equity, "debt": np.atleast_2d(result.debt).sum(axis=0)}
    found |= {name: getattr(result, name)[-1] for name in CURVES}
    found["deadweight_loss"] = result.deadweight_loss
    if result.delta is not None and result.vega is not None:
        found |= {"total_delta": result.delta.value, "total_vega": result.vega.value}
    return found


def _length(years: float) -> str:
    """A horizon in words."""
    count, unit = (12 * years, "month") if years < 1 else (years, "year")
    number = f"{count:.3g}"
    return f"1 {unit}" if number == "1" else f"{number} {unit}s"


def _shown(horizons: np.ndarray) -> np.ndarray:
    """The places of 1, 3 and 5 years and of the last horizon; without two of those, even ones."""
    usual = np.flatnonzero(np.isclose(horizons[:, None], _QUOTED).any(axis=1))
    if len(usual) > 1:
        return np.union1d(usual, [len(horizons) - 1])
    return np.unique(np.ceil(np.linspace(0, len(horizons), _HORIZONS + 1)[1:]).astype(int) - 1)


def _point_out_misses(firms: pd.DataFrame) -> None:
    quote, spread = firms["cds_quote"], firms["cds_spread"]
    miss = (spread - quote).abs()
    far = firms[(miss > _FAR * quote) & (miss > 4 * firms["cds_spread_stderr"]) & (quote > 0)]
    if len(far):
        pairs = zip(far.index, 1e4 * far["cds_spread"], 1e4 * far["cds_quote"], strict=True)
        listed = first_few(
            f"{name!r} ({ours:,.0f} bp for {theirs:,.0f})" for name, ours, theirs in pairs
        )
        notice(
            f"the model's spread is far from the quote for {listed}. To meet the quotes, run "
            "calibrate with --match cds and the same --monitor and --barrier"
        )


def _by_horizon(curves: pd.DataFrame, name: str, firms: pd.Index, detail: bool) -> Listing:
    """A few horizons of one figure, side by side."""
    wide = curves.pivot(columns="horizon", values=[name, f"{name}_stderr"]).loc[firms]
    horizons, field = wide[name].columns, CURVES[name]
    shown = horizons[_shown(horizons.to_numpy(float))]
    rows = {f"{x}{end}": wide[name + end, x] for x in shown for end in ("", "_stderr")}
    fields = {str(x): field._replace(label=_length(x)) for x in shown}
    if name == "cds_spread" and "cds_quote" in curves:
        rows["cds_quote"] = curves["cds_quote"].groupby(level=0).last().loc[firms]
        fields |= _QUOTE
    return Listing(pd.DataFrame(rows), fields, f"{field.label} by", detail)


def term_structure(
    result: TermStructure,
    names: Sequence[str] | None,
    spot: EitherArray,
    size: float,
    last: str,
    quotes: np.ndarray | None = None,
) -> View:
    """The firms, with their figures for the last date, and the curves; files take ``last``.

    Args:
        quotes: The market's spreads to that date.
    """
    result, index = jax.device_get(result), pd.Index(names, name="name")
    both = {"": _columns(result), "_stderr": _columns(result.stderr)}
    if "total_delta" in both[""]:
        both[""]["spillover"] = spillover_of(np.asarray(spot), both[""]["total_delta"])
        both["_stderr"]["spillover"] = loss_from(np.asarray(spot), both["_stderr"]["total_delta"])
    firms = pd.DataFrame({x + end: both[end][x] for x in both[""] for end in both}, index)
    curves = pd.DataFrame(
        {"horizon": np.tile(result.dates, len(index))}, index.repeat(len(result.dates))
    )
    for name in CURVES:
        curves[name] = getattr(result, name).T.ravel()
        curves[f"{name}_stderr"] = getattr(result.stderr, name).T.ravel()
    if quotes is not None:
        firms["cds_quote"] = quotes
        curves["cds_quote"] = (
            firms["cds_quote"]
            .reindex(curves.index)
            .where(curves["horizon"].to_numpy() == result.dates[-1])
            .to_numpy()
        )
        _point_out_misses(firms)
    rows = ranked(firms, "default_probability")

    def blocks() -> Iterator[Passage]:
        curve = curves.loc[rows.index[:1]].to_dict("records")

        def by(point: dict[str, float], name: str = "default_probability") -> str:
            scale, digits = CURVES[name].scale, CURVES[name].digits
            return text.figure(scale * point[name], scale * point[f"{name}_stderr"], digits)

        first, end = (f"{by(x)}% within {_length(x['horizon'])}" for x in (curve[0], curve[-1]))
        chances = f"{end}, and {first}" if len(curve) > 1 else end
        yield (
            f"{rows.index[0]} is the likeliest to fail: {chances}"
            f".{tie(rows, 'default_probability')} A CDS on {rows.index[0]} to the last date "
            f"costs {by(curve[-1], 'cds_spread')} bp a year."
        )
        yield _by_horizon(curves, "default_probability", rows.index, False)
        yield _by_horizon(curves, "cds_spread", rows.index, quotes is None)
        yield Listing(rows, _TODAY, detail=True, compact=True)

    def headline() -> dict[str, Any]:
        return {"highest_default_probability": text.first_of(rows.index)}

    tables = {"firms": firms, "curves": curves}
    tables[last] = tables.pop(last)
    return View(tables, FIELDS, blocks, {"horizons": result.dates}, size, headline)
