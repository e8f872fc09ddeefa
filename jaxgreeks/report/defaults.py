"""Probabilities of default and the tail of losses, each with the measure that it is under."""

import warnings
from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxgreeks import risk
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.pricing.request import make_request, with_drift
from jaxgreeks.report import columns, summary, text
from jaxgreeks.report.columns import REAL_WORLD, SHORTFALL
from jaxgreeks.risk.shortfall import too_few_paths
from jaxgreeks.sampling.options import SamplingOptions

View = tuple[pd.DataFrame, Callable[[], str], dict[str, Any]]
"""The rows of a file, the text for people, and further fields for JSON."""


def measure(drift: Any) -> str:
    """The name of the measure under which assets grow at ``drift``."""
    return "risk-neutral" if drift is None else "real-world"


def measures(frame: pd.DataFrame) -> dict[str, str]:
    """The measure of each column of default probabilities."""
    return {
        column: "real-world" if "real_world" in column else "risk-neutral"
        for column in frame
        if "default_probability" in column and not column.endswith("_stderr")
    }


def real_world(network: Network, market: Market, drift: Any, **options: Any) -> dict[str, Any]:
    """The columns that a drift adds to a table of firms. ``market`` is in the firms' order."""
    if drift is None:
        return {}
    totals = total_greeks(network, with_drift(market, network, drift), **options)
    return {
        REAL_WORLD: np.asarray(totals.default_probability),
        f"{REAL_WORLD}_stderr": np.asarray(totals.stderr.default_probability),
    }


def _view(frame: pd.DataFrame, drift: Any, table: Callable[[], str], **fields: Any) -> View:
    return frame.assign(measure=measure(drift)), table, {"measure": measure(drift), **fields}


def _probabilities(rows: pd.DataFrame) -> dict[str, list[str]]:
    return {"Probability %": summary.estimates(rows, "probability", 100, 3)}


def defaults(network: Network, market: Market, drift: Any, **options: Any) -> View:
    """The probability of each number of defaults."""
    found = risk.default_distribution(network, market, drift=drift, **options)
    chance, error = np.asarray(found.mean), np.asarray(found.stderr)
    frame = pd.DataFrame({"probability": chance, "probability_stderr": error})
    frame = frame.rename_axis("defaults")

    def table() -> str:
        answer = (
            f"At least one firm defaults by maturity with a probability of "
            f"{text.figure(100 * (1 - chance[0]), 100 * error[0], 3)}%. The likeliest number of "
            f"defaults is {chance.argmax():,}, and the mean is {chance @ frame.index:,.2f}."
        )
        rows = columns.ranked(frame, "probability").iloc[: text.limit()].sort_index()
        table = text.table(list(rows.index), _probabilities(rows), heading="Defaults")
        meaning = "of exactly this many defaults at maturity"
        if hidden := len(frame) - len(rows):
            table += f"\n{text.more(hidden)}"
            meaning += "; the likeliest numbers are shown"
        return text.join(text.paragraph(answer), table, text.legend({"Probability %": meaning}))

    return _view(frame, drift, table)


def pairs(network: Network, market: Market, drift: Any, **options: Any) -> View:
    """The probability that both of two firms default."""
    found = risk.joint_default_probability(network, market, drift=drift, **options)
    names, upper = np.array(network.names, dtype=object), np.triu_indices(network.n_firms, 1)
    frame = pd.DataFrame({"first": names[upper[0]], "second": names[upper[1]]})
    frame["probability"] = np.asarray(found.mean)[upper]
    frame["probability_stderr"] = np.asarray(found.stderr)[upper]

    def table() -> str:
        if not frame["probability"].any():
            return "No two firms default together on any simulated path."
        rows = columns.ranked(frame, "probability")
        labels = list(rows["first"] + " and " + rows["second"])
        return text.join(
            text.paragraph(f"{labels[0]} are the likeliest to default together."),
            text.table(labels, _probabilities(rows), heading="Firms", clip=False),
            text.legend({"Probability %": "that both firms default at maturity"}),
        )

    return _view(frame, drift, table)


def _shortfall(
    network: Network, market: Market, drift: Any, level: float, **options: Any
) -> tuple[dict[str, Any], dict[str, float]]:
    found = risk.expected_shortfall(network, market, drift=drift, level=level, **options)
    system = {"level": level, "value_at_risk": float(found.value_at_risk)}
    system |= {"total": float(found.total), "total_stderr": float(found.stderr.total)}
    parts = {SHORTFALL: found.contribution, f"{SHORTFALL}_stderr": found.stderr.contribution}
    return {key: np.asarray(part) for key, part in parts.items()}, system


def contributions(
    network: Network, market: Market, drift: Any, level: float, **options: Unpack[SamplingOptions]
) -> tuple[dict[str, Any], dict[str, float] | None]:
    """The columns that the expected shortfall adds to a table of firms, and the system's figures.

    With too few paths they are left out, with a warning, so that the other measures still come.
    """
    if cause := too_few_paths(make_request(network, market, options).sampler.paths, level):
        warnings.warn(f"the expected shortfall is left out, because {cause}", stacklevel=2)
        return {SHORTFALL: np.nan, f"{SHORTFALL}_stderr": np.nan}, None
    return _shortfall(network, market, drift, level, **options)


def shortfall_summary(frame: pd.DataFrame, system: dict[str, float] | None, size: float) -> str:
    """The system's expected shortfall and its largest part, in two sentences."""
    if system is None:
        return ""
    worst = f"In the worst {100 * (1 - system['level']):.4g}% of outcomes, creditors lose"
    if text.denoised(system["total"], size)[0] <= 0:
        return f"{worst} nothing."
    name = frame[SHORTFALL].idxmax()
    part = frame.loc[name, [SHORTFALL, f"{SHORTFALL}_stderr"]].astype(float)
    return (
        f"{worst} {text.figure(system['total'], system['total_stderr'])} on average, which is the "
        f"expected shortfall. The debt of {name if isinstance(name, str) else f'firm {name}'} "
        f"has the largest estimated part in it: {text.figure(*part)}."
    )


def shortfall(network: Network, market: Market, drift: Any, **options: Any) -> View:
    """Each firm's contribution to the expected shortfall of all creditors, at ``level``."""
    parts, system = _shortfall(network, market, drift, **options)
    frame = pd.DataFrame(parts, pd.Index(network.names, name="name"))
    size = summary.largest(network, market.spot)

    def table() -> str:
        rows = columns.ranked(frame, SHORTFALL, size)
        start = text.figure(system["value_at_risk"], size=size)
        answer = (
            f"{shortfall_summary(frame, system, size)} Those outcomes begin at a loss of {start}."
        )
        return text.join(
            text.paragraph(answer),
            text.table(list(rows.index), columns.titled(rows, [SHORTFALL], size)),
            text.legend(columns.meanings([SHORTFALL])),
        )

    fields = frame.rename(columns=lambda name: name.removeprefix("shortfall_"))
    return _view(fields, drift, table, system=system)
