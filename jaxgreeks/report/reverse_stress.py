"""The scenarios of a reverse stress test, as a table and as text."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.clearing.clear import clear
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.report import text
from jaxgreeks.risk.reverse import ReverseStress

_MEANINGS = {
    "Fails": "the firm's place in the order of failures; - if it survives",
    "Assets today, Scenario": "its external assets today, and at maturity in the scenario",
    "Move %": "the change between the two; negative is a fall",
    "Deviations": "their distance from the median, in their own standard deviations",
}


def _columns(scenario: ReverseStress) -> dict[str, Any]:
    order = np.asarray(scenario.order)
    place = pd.array([pd.NA] * len(scenario.assets), dtype="Int64")
    place[order] = 1 + np.arange(len(order))
    numbers = ("assets", "move", "deviations", "distance")
    return {name: np.asarray(getattr(scenario, name))[()] for name in numbers} | {"order": place}


def scenarios_frame(network: Network, market: Market, found: ReverseStress) -> pd.DataFrame:
    """One row for each firm and its own asset, with further columns for each alternative."""
    cleared = clear(network, found.assets)
    columns = {"assets_today": np.asarray(market.spot), **_columns(found)}
    columns["defaulted"] = ~np.asarray(cleared.solvent)
    columns["equity"] = np.asarray(cleared.equity)
    columns["creditor_loss"] = np.atleast_2d(network.debt - cleared.debt).sum(axis=0)
    for k, other in enumerate(found.alternatives, 1):
        columns |= {f"alternative_{k}_{name}": x for name, x in _columns(other).items()}
    return pd.DataFrame(columns, pd.Index(network.names, name="name"))


def scenario_fields(found: ReverseStress, names: Sequence[str]) -> list[dict[str, Any]]:
    """The distance, the loss and the names of the firms that fail, for each scenario."""
    return [
        {"distance": x.distance, "loss": x.loss, "order": [names[i] for i in x.order.tolist()]}
        for x in (found, *found.alternatives)
    ]


def _way(scenario: ReverseStress, names: pd.Index) -> str:
    first = int(np.argmin(scenario.deviations))
    return f"{names[first]} {100 * float(scenario.move[first]):+.2f}%"


def scenario_text(frame: pd.DataFrame, found: ReverseStress, event: str, note: str) -> str:
    """The answer, the firms that matter most to it, and the other ways."""
    order = np.asarray(found.order)
    failing = "1 firm fails" if len(order) == 1 else f"{len(order):,} firms fail"
    answer = (
        f"The likeliest scenario in which {event} is {found.distance:.2f} standard "
        f"deviations from the median. In it {failing}, and creditors lose "
        f"{text.amounts(found.loss)[0] if found.loss > 1e-6 * frame['assets'].min() else 0}."
    )
    # The first and last failures tell the story; the rest of the room goes to the deepest falls.
    most = text.limit() or len(frame)
    ends = [*order[: most // 3], *order[-2:]]
    rows = list(dict.fromkeys([*ends, *np.argsort(frame["deviations"].to_numpy(), kind="stable")]))
    shown = frame.iloc[rows[:most]].sort_values(["order", "deviations"])
    columns = {
        "Fails": ["-" if place is pd.NA else str(place) for place in shown["order"]],
        "Assets today": text.amounts(shown["assets_today"]),
        "Scenario": text.amounts(shown["assets"]),
        "Move %": text.amounts(100 * shown["move"].round(4), 2),
        "Deviations": text.amounts(shown["deviations"].round(2), 2),
    }
    parts = [text.paragraph(answer), text.table(list(shown.index), columns)]
    if len(frame) > len(shown):
        parts[-1] += f"\n{text.more(len(frame) - len(shown))}"
    meanings = dict(_MEANINGS)
    if others := found.alternatives:
        columns = {
            "Distance": text.amounts([other.distance for other in others], 2),
            "Failures": [f"{len(other.order):,}" for other in others],
        }
        ways = [_way(other, frame.index) for other in others]
        parts.append(text.table(ways, columns, heading="Other ways, by their deepest fall"))
        meanings["Distance, Failures"] = "another scenario's standard deviations, and its defaults"
    return text.join(*parts, text.legend(meanings), text.paragraph(note))
