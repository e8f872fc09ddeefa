"""The paper's measures of each firm, outside investors' portfolios, and local approximations."""

from collections.abc import Iterator
from typing import Unpack

import numpy as np
import pandas as pd

from jaxgreeks import risk
from jaxgreeks._base.messages import notice
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.padding import Padding, padded
from jaxgreeks.model.results import Estimate
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, only, order_in_words, ranked, with_errors
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View, paired
from jaxgreeks.report.views import defaults, greeks
from jaxgreeks.report.views.defaults import SHORTFALL
from jaxgreeks.report.views.groups import grouped
from jaxgreeks.risk import market_values
from jaxgreeks.sampling.options import SamplingOptions
from jaxgreeks.stress.contagion import due_now

RANKING = only(
    greeks.RISKS | defaults.TAIL, "spillover", "total_delta", SHORTFALL, "default_probability"
)
_PAPER = {
    "impact_index": Field("Impact index", "total Delta for a change in assets at maturity", "", 4),
    "expected_threat_index": Field(
        "Expected threat", "the fall in all debt payments for each unit lost at maturity", "", 4
    ),
    "threat_index": Field("Threat today", "the same if all debt's present value were due", "", 4),
    "outside_value": Field("Outside value", "the price of its claims that no firm holds"),
    "capital_ratio": Field("Capital ratio", "equity over equity and debt, at market prices", "", 4),
    "external_share": Field("External share", "external over all assets, at market prices", "", 4),
}
_UNITS = {
    "units": Field(
        "Units",
        "the Delta of the first firm's outside investors in the second's external assets; a firm's "
        "own assets come last",
        "",
        4,
    )
}
_ERRORS = {
    name: Field(label, meaning, "", 4)
    for name, label, meaning in (
        (
            "largest_error",
            "Largest error",
            "in an entry of the Delta matrix: that of debt for the last row, else of firm value",
        ),
        ("relative_error", "Relative error", "all absolute errors over the exact matrix's sum"),
        ("largest_stderr", "Monte Carlo error", "the largest standard error of the exact matrix"),
    )
}


def firms(
    network: Network,
    market: Market,
    sort: str | None,
    level: float,
    labels: pd.Series | None = None,
    **options: Unpack[SamplingOptions],
) -> View:
    """Each firm's systemic measures and market balance sheet. Each holds an asset of its own.

    Args:
        labels: Each firm's group, by which to sum.
    """
    tail, shortfall = defaults.contributions(network, market, None, level, sort, **options)
    (priced,) = greeks.price_all([(network, market, None)], **options)
    totals, size, costly = priced.totals, priced.size, network.recovery_external is not None
    if costly:
        notice(
            "the impact index and the expected threat index are left out, because they would miss "
            "the jumps that default costs cause"
        )
    found = with_errors(
        total_delta=Estimate(totals.delta.value, totals.stderr.delta.value),
        **{
            index.__name__: None if costly else padded(index, network, market, **options)
            for index in (risk.impact_index, risk.expected_threat_index)
        },
        outside_value=market_values.outside_values_from(network, totals),
        capital_ratio=market_values.capital_ratio_from(totals),
        external_share=market_values.external_share_from(network, market, totals),
    )
    today = due_now(network, market.rate, market.maturity)
    padding = Padding(today)
    threats = risk.threat_index(padding.network, padding.array(market.spot))
    found["threat_index"] = np.asarray(padding.trim(threats))
    frame = pd.DataFrame(found, priced.firms.index)
    frame = frame.join(priced.firms.filter(regex="^(default_probability|spillover)")).assign(**tail)
    rows = ranked(frame, sort or "spillover", size)

    def blocks() -> Iterator[Passage]:
        yield f"{priced.leader()} {defaults.shortfall_summary(frame, shortfall, size)}"
        yield Listing(rows, RANKING)
        yield Listing(rows, _PAPER, detail=True, compact=True)
        yield f"In order of {order_in_words(sort or 'spillover')}."

    tables, fields = {"firms": rows if sort else frame}, {**RANKING, **_PAPER}
    view = View(tables, fields, blocks, {"shortfall": shortfall}, size, priced.headline)
    return view if labels is None else grouped(view, labels, {"": priced}, **options)


def portfolios(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> View:
    """The share of each firm's external assets that each firm's outside investors bear."""
    found = padded(risk.outside_portfolios, network, market, **options)
    pairs = pd.MultiIndex.from_product([network.names] * 2, names=["investors_in", "assets_of"])
    units = {name: x.ravel() for name, x in with_errors(units=found).items()}
    frame = pairs.to_frame(index=False).assign(**units)

    def blocks() -> Iterator[Passage]:
        rows = ranked(frame[text.denoised(frame["units"], 1) != 0], "units")
        own = rows["investors_in"] == rows["assets_of"]
        rows = pd.concat([rows[~own], rows[own]])
        if own.all():
            yield "Outside investors bear only the risk of their own firms' assets."
        else:
            first = rows.iloc[0]
            yield (
                f"The outside investors of {first['investors_in']} bear "
                f"{text.figure(100 * first['units'], decimals=2)}% of a change in the external "
                f"assets of {first['assets_of']}, the largest such share between two firms."
                + tie(paired(rows[: (~own).sum()], "investors_in", " in ", "assets_of"), "units")
            )
        rows = paired(rows, "investors_in", ": ", "assets_of")
        yield Listing(rows, _UNITS, "Investors in: assets of", clip=False)

    return View({"portfolios": frame}, _UNITS, blocks)


def approximations(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> View:
    """How far each local approximation is from the exact Delta matrix."""
    rows = [
        (name, found.largest, found.relative, float(np.max(found.stderr)))
        for name, found in risk.approximation_errors(network, market, **options).items()
    ]
    frame = pd.DataFrame(rows, columns=["name", *_ERRORS]).set_index("name")
    relative = frame["relative_error"]
    finding = (
        f"The closest approximation is {relative.idxmin()}, with a relative error of "
        f"{text.figure(100 * relative.min(), decimals=2)}%."
    )
    listing = Listing(frame, _ERRORS, "Approximation", share=None)
    return View({"approximations": frame}, _ERRORS, lambda: [finding, listing])
