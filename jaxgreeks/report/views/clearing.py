"""All debts, settled now."""

from collections.abc import Iterator

import numpy as np

from jaxgreeks._base.types import EitherArray
from jaxgreeks.clearing.clear import clear
from jaxgreeks.io.frames import to_frame
from jaxgreeks.model.network import Network
from jaxgreeks.model.padding import Padding
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, present, ranked
from jaxgreeks.report.view import Listing, Passage, View
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.stress.contagion import due_now

_SUMS = {
    name: Field(label, meaning, adds_up=True)
    for name, label, meaning in (
        ("unpaid", "Unpaid", "the debt that the firm fails to pay; the largest comes first"),
        ("debt", "Debt paid", "what its creditors receive"),
        ("equity", "Equity", "what is left for its shareholders"),
        ("deadweight_loss", "Deadweight loss", "what its default destroys"),
    )
}
FIELDS = _SUMS | {
    "debt_{}": Field("Rank {} paid", "what that rank receives; 1 is senior", adds_up=True),
    "solvent": Field("Solvent", "whether its assets exceed its debt", ""),
    "value": Field("Value", "its equity and the debt that it pays", listed=False),
}


def clearing(network: Network, assets: EitherArray, rate: float, maturity: float) -> View:
    """Who pays what, if the present value of every debt is due."""
    network = due_now(network, rate, maturity)
    padding = Padding(network)
    frame = to_frame(padding.trim(clear(padding.network, padding.array(assets))), network.names)
    frame["unpaid"] = np.atleast_2d(network.debt).sum(axis=0) - frame["debt"]
    size, defaults = said.largest(network, frame["value"]), int((~frame["solvent"]).sum())
    system = {"defaults": defaults} | frame[list(_SUMS)].sum().to_dict()

    def blocks() -> Iterator[Passage]:
        rows = frame
        if network.recovery_external is None:
            rows = frame.drop(columns="deadweight_loss")
        sums = ", ".join(
            f"{field.label.lower()} {text.money(system[name], 0, size)}"
            for name, field in present(rows, _SUMS).items()
        )
        yield f"{defaults:,} of {len(frame):,} firms default. In all: {sums}."
        yield Listing(ranked(rows, "unpaid", size), FIELDS)
        yield said.present_value(rate, maturity)

    extra = {"system": system, "discount_factor": np.exp(-rate * maturity)}
    headline = {"defaults": defaults, "unpaid": system["unpaid"]}
    return View({"firms": frame}, FIELDS, blocks, extra, size, headline.copy)
