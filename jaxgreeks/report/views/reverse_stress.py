"""The scenarios of a reverse stress test."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.clearing.clear import clear
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field
from jaxgreeks.report.view import Listing, Passage, View, shown_in_order
from jaxgreeks.risk.reverse import ReverseStress

FIELDS = {
    "order": Field("Fails", "the firm's place in the order of failures; - if it survives", ""),
    "assets_today": Field("Assets today", "its external assets today"),
    "assets": Field("Scenario", "those at maturity in the scenario"),
    "move": Field("Move", "the change between the two; negative is a fall", "%", 2),
    "deviations": Field("Deviations", "their standard deviations from the median", "", 2),
}
_OTHERS = {
    "distance": Field("Distance", "another scenario's standard deviations", "", 2),
    "failures": Field("Failures", "its defaults", ""),
}


def _columns(scenario: ReverseStress) -> dict[str, Any]:
    order = np.asarray(scenario.order)
    place = pd.array([pd.NA] * len(scenario.assets), dtype="Int64")
    place[order] = 1 + np.arange(len(order))
    numbers = ("assets", "move", "deviations", "distance")
    return {name: np.asarray(getattr(scenario, name))[()] for name in numbers} | {"order": place}


def reverse_stress(
    network: Network, market: Market, found: ReverseStress, firm: str | None, loss: float | None
) -> View:
    """One row for each firm and its own asset, with further columns for each alternative."""
    cleared, names = clear(network, found.assets), pd.Index(network.names, name="name")
    columns = {"assets_today": np.asarray(market.spot), **_columns(found)}
    columns["defaulted"] = ~np.asarray(cleared.solvent)
    columns["equity"] = np.asarray(cleared.equity)
    columns["creditor_loss"] = np.atleast_2d(network.debt - cleared.debt).sum(axis=0)
    for k, other in enumerate(found.alternatives, 1):
        columns |= {f"alternative_{k}_{name}": x for name, x in _columns(other).items()}
    frame = pd.DataFrame(columns, names)

    def blocks() -> Iterator[Passage]:
        order = np.asarray(found.order)
        event = f"{firm} defaults" if loss is None else f"creditors lose {text.money(loss)} or more"
        failing = "1 firm fails" if len(order) == 1 else f"{len(order):,} firms fail"
        lost = text.money(found.loss if found.loss > 1e-6 * frame["assets"].min() else 0.0)
        yield (
            f"The likeliest scenario in which {event} is {found.distance:.2f} standard deviations "
            f"from the median. In it {failing}, and creditors lose {lost}."
        )
        # The first and last failures tell the story; the other rows are the deepest falls.
        ends = [*order[: (text.limit() or 0) // 3], *order[-2:]]
        rows = frame.iloc[list(dict.fromkeys([*ends, *np.argsort(columns["deviations"])]))]
        rows = rows.round({"move": 4, "deviations": 2})
        yield Listing(shown_in_order(rows, "order", "deviations"), FIELDS)
        if found.alternatives:
            ways = pd.DataFrame([way(x) for x in found.alternatives], columns=["way", *_OTHERS])
            yield Listing(ways.set_index("way"), _OTHERS, "Other ways, by their deepest fall")

    def way(scenario: ReverseStress) -> tuple[str, float, int]:
        i = int(np.argmin(scenario.deviations))
        return f"{names[i]} {float(scenario.move[i]):+.2%}", scenario.distance, len(scenario.order)

    first, *others = (
        {"distance": x.distance, "loss": x.loss, "order": list(names[np.asarray(x.order)])}
        for x in (found, *found.alternatives)
    )
    extra = {"event": {"firm": firm, "loss": loss}, **first, "alternatives": others}
    return View({"firms": frame}, FIELDS, blocks, extra, headline={"distance": found.distance}.copy)
