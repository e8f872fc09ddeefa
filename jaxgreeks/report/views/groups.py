"""A table of firms, summed by a column such as the country."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Unpack

import pandas as pd

from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, cells, in_states, only, present, ranked
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View, as_details
from jaxgreeks.report.views import greeks
from jaxgreeks.risk.groups import group_errors
from jaxgreeks.sampling.options import SamplingOptions

_COUNTS = {
    "firms": Field("Firms", "their number in the group", ""),
    "defaults": Field("Defaults", "those that fail at once", ""),
}
_PRICED = {
    "spillover": Field("Spillover", "the further loss if the group's external assets fall by 1%"),
    "expected_defaults": greeks.SYSTEM["defaults"],
    **greeks.PRICES,
}
_LEADING = (
    "defaults",
    "spillover",
    "expected_defaults",
    "unpaid",
    "first_round_loss",
    "capital",
    "srisk",
    "contribution",
)


def _priced_sums(
    priced: greeks.Priced, labels: pd.Series, **options: Unpack[SamplingOptions]
) -> pd.DataFrame:
    numbers, names = pd.factorize(labels)
    stated = {
        x.removesuffix("_stderr"): e.to_numpy()
        for x, e in priced.firms.filter(like="_stderr").items()
    }
    errors = group_errors(priced.network, priced.market, numbers, stated, **options)
    sums = priced.firms[list(errors)].groupby(numbers).sum()
    both = sums.assign(**{f"{name}_stderr": error for name, error in errors.items()}).set_axis(
        names
    )
    both.columns = both.columns.str.replace("default_probability", "expected_defaults")
    return both.sort_index(axis=1)


def grouped(
    view: View,
    labels: pd.Series,
    states: Mapping[str, greeks.Priced],
    **options: Unpack[SamplingOptions],
) -> View:
    """``view`` with its sums by ``labels`` first. Ratios and spreads have no sum, and are left out.

    Args:
        labels: Each firm's group, under the name of its column.
        states: The Greeks in the view, by the prefix of their columns, or under ``""``.
    """
    firms = view.rows.loc[labels.index]
    exact = {name: x for name, x in present(firms, view.fields).items() if x.adds_up}
    counts = pd.DataFrame({"firms": 1}, firms.index)
    if "defaulted" in firms or "solvent" in firms:
        counts["defaults"] = firms["defaulted"] if "defaulted" in firms else ~firms["solvent"]
    rows, fields = (
        counts.join(firms[list(exact)]).groupby(labels, sort=False).sum(),
        _COUNTS | exact,
    )
    if "capital_lost" in firms:
        worth = rows["initial_net_worth"]
        rows["capital_lost"] = (1 - rows["net_worth"] / worth.where(worth > 0)).to_numpy()
        fields |= {"capital_lost": view.fields["capital_lost"]}
    for name in [name for name in exact if f"{name}_stderr" in firms]:  # at most their sum
        rows[f"{name}_stderr"] = firms[f"{name}_stderr"].groupby(labels, sort=False).sum()
    shown = {name: x for name, x in fields.items() if not name.startswith(("sold", "initial"))}
    for state, priced in states.items():
        sums = _priced_sums(priced, labels, **options)
        rows = rows.join(sums.add_prefix(f"{state}_" if state else ""))
        fields |= in_states(_PRICED, state) if state else _PRICED
        shown |= {} if state else only(_PRICED, "spillover", "expected_defaults", "equity")
    rows = rows.rename_axis("name")

    def blocks() -> Iterator[Passage]:
        finding, *rest = view.blocks()
        telling = [name for name in _LEADING if name in rows and rows[name].abs().max() > 1e-9]
        by, order = (*telling, "firms")[0], rows
        for name in reversed(telling):
            order = ranked(order, name, fields[name].money_size(view.size))
        first = order.iloc[:1]
        figure = cells(first[by], first.get(f"{by}_stderr", 0), fields[by], view.size)[0]
        unit = f" {text.unit()}".rstrip() if fields[by].unit == "money" else ""
        yield (
            f"By {labels.name}, {first.index[0]} leads the {len(rows):,} groups in "
            f"{by.replace('_', ' ')}, with {figure}{unit}.{tie(order, by)}"
        )
        yield Listing(order, shown, str(labels.name))
        yield finding
        yield from as_details(rest)

    tables, fields = {**view.tables, "groups": rows}, {**fields, **view.fields}
    return replace(view, tables=tables, fields=fields, blocks=blocks).adding(by=labels.name)
