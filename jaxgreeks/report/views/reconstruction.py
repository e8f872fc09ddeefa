"""Estimated loans, and how far the Greeks move over an ensemble of them."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from jaxgreeks.io.frames import to_frame
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, ranked
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View, paired
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.report.views import greeks
from jaxgreeks.risk.transmission import loss_from, spillover_of
from jaxgreeks.stress import Ensemble

_LEADERS, _NEARLY_ALL = 5, 0.9
_LOANS = {"amount": Field("Amount", "the loan's estimated face value; the largest comes first")}
_DRAWN = {
    "mean": Field("Mean", "the loan's face value, averaged over all draws"),
    "share": Field("Exists", "the share of the draws that have it", "%", 0),
}
_FIGURES = {
    "maximum_entropy": ("Even", "in the maximum-entropy network, where loans are spread evenly"),
    "mean": ("Mean", "over the drawn networks"),
    "min": ("Least", "over the drawn networks"),
    "max": ("Most", "over the drawn networks"),
    "stderr": ("Noise", "the standard error of the simulation for one network"),
}
_LEADS = {
    "leading_share": Field(
        "Leads", "the share of the networks in which it is among the leading firms", "%", 0
    )
}


def loans(rows: pd.DataFrame) -> View:
    """A list of loans."""

    def blocks() -> Iterator[Passage]:
        yield (
            f"{len(rows):,} loans of {text.money(rows['amount'].sum())} in all. Save them for "
            "--holdings with --out loans.csv."
        )
        largest = paired(ranked(rows, "amount"), "lender", " -> ", "borrower")
        yield Listing(largest, _LOANS, "Lender -> borrower", clip=False)

    return View({"loans": rows}, _LOANS, blocks)


def draws(lists: Sequence[pd.DataFrame]) -> View:
    """The lists of several random networks. People are shown how much each loan varies."""
    rows = pd.concat(lists, keys=range(1, len(lists) + 1), names=["draw"]).droplevel(1)

    def blocks() -> Iterator[Passage]:
        yield (
            f"Drew {len(lists):,} networks, with {len(rows) / len(lists):,.0f} loans on average. "
            "Save them with --out draws.csv; --holdings takes one draw at a time."
        )
        amounts = rows.groupby(["lender", "borrower"])["amount"]
        each = pd.DataFrame({"mean": amounts.sum(), "share": amounts.size()}) / len(lists)
        largest = paired(ranked(each.reset_index(), "mean"), "lender", " -> ", "borrower")
        yield Listing(largest, _DRAWN, "Lender -> borrower", clip=False)

    return View({"loans": rows}, _LOANS, blocks)


def _figures(name: str) -> dict[str, Field]:
    return {
        f"{name}_{end}": greeks.RISKS[name]._replace(label=label, meaning=meaning)
        for end, (label, meaning) in _FIGURES.items()
    }


def ensemble(result: Ensemble, even: greeks.Priced, method: str) -> View:
    """Each firm's range over the networks, beside the error of the simulation."""
    frame, size = to_frame(result, even.network.names), even.size
    compared = [column for column in even.firms if f"{column}_mean" in frame]
    frame = frame.join(even.firms[compared].add_suffix("_maximum_entropy"))
    spot = np.asarray(even.market.spot)
    for name in frame.filter(regex="^total_delta_"):
        in_money = loss_from if name.endswith(("_std", "_stderr")) else spillover_of
        frame[name.replace("total_delta", "spillover")] = in_money(spot, frame[name].to_numpy())
    deltas = np.array([member.delta.value for member in result.members])
    spillovers = pd.DataFrame(spillover_of(spot, deltas))
    count = min(_LEADERS, max(len(frame) // 2, 1))
    leading = (spillovers.rank(axis=1, ascending=False) <= count).mean()
    rows = ranked(frame.assign(leading_share=leading.to_numpy()), "spillover_mean", size)
    firm = list(rows.index[rows["leading_share"] >= _NEARLY_ALL])

    def blocks() -> Iterator[Passage]:
        mean, low, high = (rows[f"spillover_{end}"].iloc[0] for end in ("mean", "min", "max"))
        errors = rows["spillover_std"] / len(result.members) ** 0.5
        equal = tie(rows.assign(spillover_mean_stderr=errors), "spillover_mean")
        mean, low, high = (text.money(x, 0, size) for x in (mean, low, high))
        yield (
            f"Over {len(result.members)} {method} networks, {rows.index[0]} has the largest "
            f"spillover: {mean} on average, and between {low} and {high}.{equal} Among the "
            f"leading {count} in at least {_NEARLY_ALL:.0%} of the networks: "
            f"{'; '.join(firm) or 'none'}."
        )
        yield Listing(rows, _figures("spillover") | _LEADS, "Spillover")
        yield Listing(rows, _figures("default_probability"), "Default probability", detail=True)
        yield f"The spillover is {greeks.RISKS['spillover'].meaning}."
        yield f"With {said.in_words(even.assumptions)}; probabilities are risk-neutral."

    extra = {"networks": len(result.members), "paths": even.totals.paths, "leaders": firm}
    extra |= {"assumptions": even.assumptions, "measures": said.measures(frame)}
    fields = _figures("spillover") | _figures("default_probability") | _LEADS
    return View({"firms": rows.loc[frame.index]}, fields, blocks, extra, size)
