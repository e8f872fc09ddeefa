"""Probabilities of default and the tail of losses, each with the measure that it is under."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks import risk
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.pricing.request import with_drift
from jaxgreeks.report import summary, text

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
        summary.REAL_WORLD: np.asarray(totals.default_probability),
        f"{summary.REAL_WORLD}_stderr": np.asarray(totals.stderr.default_probability),
    }


def _view(
    frame: pd.DataFrame, drift: Any, table: Callable[[], str], note: str, **fields: Any
) -> View:
    under = "These figures are risk-neutral: they price risk and are not forecasts."
    if drift is not None:
        under = f"These figures are real-world, with a drift of {summary.span(drift)}."

    def with_note() -> str:
        return f"{table()}\n\n{text.paragraph(f'{note} {under} ± is one standard error.')}"

    return frame.assign(measure=measure(drift)), with_note, {"measure": measure(drift), **fields}


def defaults(network: Network, market: Market, drift: Any, **options: Any) -> View:
    """The probability of each number of defaults."""
    found = risk.default_distribution(network, market, drift=drift, **options)
    columns = {
        "probability": np.asarray(found.mean),
        "probability_stderr": np.asarray(found.stderr),
    }
    frame = pd.DataFrame(columns).rename_axis("defaults")

    def table() -> str:
        column = {"Probability %": summary.estimates(frame, "probability", 100, 3)}
        return text.table(list(frame.index), column, heading="Defaults")

    return _view(frame, drift, table, "The probability of exactly this many defaults at maturity.")


def pairs(network: Network, market: Market, drift: Any, **options: Any) -> View:
    """The probability that both of two firms default."""
    found = risk.joint_default_probability(network, market, drift=drift, **options)
    names, upper = np.array(network.names, dtype=object), np.triu_indices(network.n_firms, 1)
    frame = pd.DataFrame({"first": names[upper[0]], "second": names[upper[1]]})
    frame["probability"] = np.asarray(found.mean)[upper]
    frame["probability_stderr"] = np.asarray(found.stderr)[upper]

    def table() -> str:
        rows = frame.sort_values("probability", ascending=False, kind="stable")
        column = {"Probability %": summary.estimates(rows, "probability", 100, 3)}
        return text.table(list(rows["first"] + " and " + rows["second"]), column, heading="Firms")

    return _view(frame, drift, table, "The probability that both firms default at maturity.")


def shortfall(network: Network, market: Market, drift: Any, **options: Any) -> View:
    """Each firm's contribution to the expected shortfall of all creditors, at ``level``."""
    found, level = (
        risk.expected_shortfall(network, market, drift=drift, **options),
        options["level"],
    )
    columns = {"contribution": found.contribution, "contribution_stderr": found.stderr.contribution}
    frame = pd.DataFrame({key: np.asarray(column) for key, column in columns.items()})
    frame = frame.set_axis(pd.Index(network.names, name="name"))
    system = {"level": level, "value_at_risk": float(found.value_at_risk)}
    system |= {"total": float(found.total), "total_stderr": float(found.stderr.total)}

    def table() -> str:
        rows = frame.sort_values("contribution", ascending=False, kind="stable")
        return text.table(
            list(rows.index), {"Contribution": summary.estimates(rows, "contribution")}
        )

    note = (
        f"In the worst {100 * (1 - level):.4g}% of outcomes, creditors lose at least "
        f"{text.amounts(system['value_at_risk'])[0]}, and on average "
        f"{text.estimates(system['total'], system['total_stderr'])[0]}. A contribution is the loss "
        "on one firm's debt."
    )
    return _view(frame, drift, table, note, system=system)
