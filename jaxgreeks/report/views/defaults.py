"""Defaults that come together, the tail of losses, and a crisis. These take a drift."""

from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgreeks import risk
from jaxgreeks._base.messages import notice
from jaxgreeks._base.types import Numbers
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.padding import padded
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.request import make_request
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, ranked, with_errors
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View, paired, shown_in_order
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.risk.shortfall import too_few_paths
from jaxgreeks.sampling.options import SamplingOptions

SHORTFALL = "shortfall_contribution"
TAIL = {
    SHORTFALL: Field(
        "Shortfall", "the mean loss on the firm's debt in the system's worst outcomes", adds_up=True
    )
}
_CRISIS = {
    "srisk": Field(
        "SRISK",
        "the capital that the firm lacks in a crisis; negative if it has more",
        adds_up=True,
    ),
    "equity_loss": Field(
        "Equity loss", "the mean fall of its equity in a crisis: the long-run MES", "%", 1
    ),
}
_COUNT = {"probability": Field("Probability", "of exactly this many defaults at maturity", "%", 3)}
_BOTH = {"probability": Field("Probability", "that both firms default at maturity", "%", 3)}


def defaults(
    network: Network, market: Market, drift: Numbers | None, **options: Unpack[SamplingOptions]
) -> View:
    """The probability of each number of defaults."""
    found = risk.default_distribution(network, market, drift=drift, **options)
    frame = pd.DataFrame(with_errors(probability=found)).rename_axis("defaults")

    def blocks() -> Iterator[Passage]:
        chance, error = frame.to_numpy().T
        yield (
            f"At least one firm defaults by maturity with a probability of "
            f"{text.figure(100 * (1 - chance[0]), 100 * error[0], 3)}%. The likeliest number of "
            f"defaults is {chance.argmax():,}, and the mean is {chance @ frame.index:,.2f}."
        )
        yield Listing(shown_in_order(ranked(frame, "probability"), "defaults"), _COUNT, "Defaults")

    return View({"defaults": frame.assign(measure=said.measure(drift))}, _COUNT, blocks)


def pairs(
    network: Network, market: Market, drift: Numbers | None, **options: Unpack[SamplingOptions]
) -> View:
    """The probability that both of two firms default."""
    found = padded(risk.joint_default_probability, network, market, drift=drift, **options)
    names, upper = pd.Index(network.names), np.triu_indices(network.n_firms, 1)
    chances = {name: x[upper] for name, x in with_errors(probability=found).items()}
    frame = pd.DataFrame({"first": names[upper[0]], "second": names[upper[1]], **chances})

    def blocks() -> Iterator[Passage]:
        if not frame["probability"].any():
            yield "No two firms default together on any simulated path."
            return
        rows = paired(ranked(frame, "probability"), "first", " and ", "second")
        yield f"{rows.index[0]} are the likeliest to default together.{tie(rows, 'probability')}"
        yield Listing(rows, _BOTH, "Firms", clip=False)

    return View({"pairs": frame.assign(measure=said.measure(drift))}, _BOTH, blocks)


def _shortfall(
    network: Network,
    market: Market,
    drift: Numbers | None,
    level: float,
    **options: Unpack[SamplingOptions],
) -> tuple[dict[str, Any], dict[str, float]]:
    found = padded(risk.expected_shortfall, network, market, drift=drift, level=level, **options)
    system = {"level": level, "value_at_risk": float(found.value_at_risk)}
    system |= {"total": float(found.total), "total_stderr": float(found.stderr.total)}
    parts = Estimate(found.contribution, found.stderr.contribution)
    return with_errors(shortfall_contribution=parts), system


def contributions(
    network: Network,
    market: Market,
    drift: Numbers | None,
    level: float,
    sort: str | None,
    **options: Unpack[SamplingOptions],
) -> tuple[dict[str, Any], dict[str, float] | None]:
    """The columns that the expected shortfall adds to a table of firms, and the system's figures.

    With too few paths they are left out, with a warning, unless the firms are to ``sort`` by them.
    """
    cause = too_few_paths(make_request(network, market, options).sampler.paths, level)  # type: ignore[arg-type]
    if cause is None:
        return _shortfall(network, market, drift, level, **options)
    if sort == SHORTFALL:
        raise ValueError(f"the order by {sort} needs the expected shortfall, but {cause}")
    notice(f"the expected shortfall is left out, because {cause}")
    return with_errors(shortfall_contribution=None), None


def shortfall_summary(frame: pd.DataFrame, system: dict[str, float] | None, size: float) -> str:
    """The system's expected shortfall and its largest part, in two sentences."""
    if system is None:
        return ""
    worst = f"In the worst {100 * (1 - system['level']):.4g}% of outcomes, creditors lose"
    if text.denoised(system["total"], size)[0] <= 0:
        return f"{worst} nothing."
    rows = ranked(frame, SHORTFALL, size)
    name = rows.index[0]
    part = frame.loc[name, [SHORTFALL, f"{SHORTFALL}_stderr"]].astype(float)
    return (
        f"{worst} {text.money(system['total'], system['total_stderr'])} on average, which is the "
        f"expected shortfall. The debt of {name if isinstance(name, str) else f'firm {name}'} "
        f"has the largest estimated part in it: {text.money(*part)}.{tie(rows, SHORTFALL)}"
    )


def shortfall(network: Network, market: Market, drift: Numbers | None, **options: Any) -> View:
    """Each firm's contribution to the expected shortfall of all creditors, at ``level``."""
    parts, system = _shortfall(network, market, drift, **options)
    frame = pd.DataFrame(parts, pd.Index(network.names, name="name"))
    size = said.largest(network, market.spot)

    def blocks() -> Iterator[Passage]:
        start = text.money(system["value_at_risk"], 0, size)
        yield f"{shortfall_summary(frame, system, size)} Those outcomes begin at a loss of {start}."
        yield Listing(ranked(frame, SHORTFALL, size), TAIL)

    rows = frame.rename(columns=lambda name: name.removeprefix("shortfall_"))
    tables = {"shortfall": rows.assign(measure=said.measure(drift))}
    headline = {f"expected_shortfall{end}": system[f"total{end}"] for end in ("", "_stderr")}
    fields = {"contribution": TAIL[SHORTFALL]}
    return View(tables, fields, blocks, {"system": system}, size, headline.copy)


def srisk(
    network: Network,
    market: Market,
    drift: Numbers | None,
    fall: float,
    capital_ratio: float,
    **options: Unpack[SamplingOptions],
) -> View:
    """The capital that each firm lacks, and the share of its equity that it loses, in a crisis."""
    terms = {"fall": fall, "capital_ratio": capital_ratio}
    found = padded(risk.srisk, network, market, drift=drift, **terms, **options)
    columns = {
        name: Estimate(getattr(found, name), getattr(found.stderr, name)) for name in _CRISIS
    }
    frame = pd.DataFrame(with_errors(**columns), pd.Index(network.names, name="name"))
    size, short = said.largest(network, market.spot), frame[frame["srisk"] > 0]
    # The firms' errors come from the same paths, so they may add up in full.
    total, error = float(short["srisk"].sum()), float(short["srisk_stderr"].sum())
    chance = float(found.probability), float(found.stderr.probability)

    def blocks() -> Iterator[Passage]:
        rows = ranked(frame, "srisk", size)
        crisis = (
            f"A crisis, in which all equity falls by more than {100 * fall:.4g}% by maturity, has "
            f"a probability of {text.figure(100 * chance[0], 100 * chance[1], 3)}%."
        )
        ratio = f"a capital ratio of {100 * capital_ratio:.4g}%"
        if short.empty:
            yield f"{crisis} On average, every firm then keeps {ratio}."
        else:
            most = text.money(*rows.iloc[0][["srisk", "srisk_stderr"]])
            yield (
                f"{crisis} To keep {ratio}, {len(short):,} of {len(frame):,} firms then lack "
                f"{text.money(total, error)} in all. {rows.index[0]} lacks most: {most}."
                + tie(rows, "srisk")
            )
        yield Listing(rows, _CRISIS)

    headline = {"srisk": total, "srisk_stderr": error}
    system = terms | headline | {"probability": chance[0], "probability_stderr": chance[1]}
    tables = {"srisk": frame.assign(measure=said.measure(drift))}
    return View(tables, _CRISIS, blocks, {"system": system}, size, headline.copy)
