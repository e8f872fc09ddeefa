"""The full Greeks, of each firm in each firm's assets; and one firm's row and column of them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.model.results import Estimate, Greeks
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, only, ranked, with_errors
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View, paired
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.report.views import greeks, links
from jaxgreeks.risk.transmission import FALL

_MOST_COLUMNS = 12
_GREEKS = {
    "delta": Field("Delta", "the change in a price for one unit of external assets", "", 4),
    "vega": Field("Vega", "the change in a price per unit of volatility"),
    "rho": Field("Rho", "the change in a price per unit of the rate"),
    "theta": Field("Theta", "the change in a price per year that passes; negative is a fall"),
}
_DEPENDENCE = {
    "loss_caused": Field(
        "Loss caused", "what the chosen firm loses if this one's external assets fall by 1%"
    ),
    "loss_suffered": Field(
        "Loss suffered", "what this firm loses if the chosen one's external assets fall by 1%"
    ),
}
_DIRECT = {
    "loan": Field("Loan", "the face value of what the dependent firm has lent to the other"),
    "stake": Field("Stake", "the share of the other's equity that it owns", "%", 2),
}


def _parts(result: Greeks, order: np.ndarray, *names: str) -> Iterator[tuple[str, str, Any, Any]]:
    """The Greek, the claim, the values and their errors, with each rank of debt on its own."""
    for greek in names:
        mean, error = getattr(result, greek), getattr(result.stderr, greek)
        claims = {"equity": (mean.equity, error.equity), "debt": (mean.debt, error.debt)}
        if result.price.debt.ndim == 2:
            ranks = enumerate(zip(*claims.pop("debt"), strict=True), 1)
            claims |= {f"debt_{k}": pair for k, pair in ranks}
        for claim, pair in claims.items():
            at = np.ix_(*[order] * pair[0].ndim)
            yield greek, claim, np.asarray(pair[0])[at], np.asarray(pair[1])[at]


def _matrix(
    greek: str, claim: str, mean: np.ndarray, error: np.ndarray, names: pd.Index
) -> Iterator[Passage]:
    """The matrix of a small network, or the largest cross effects of a large one."""
    field, title = _GREEKS[greek], f"{greek.capitalize()} of {claim.replace('_', ' of rank ')}"
    if len(names) <= _MOST_COLUMNS:
        numbers = [str(k) for k in range(1, len(names) + 1)]
        rows = pd.DataFrame(mean, [" ".join(x) for x in zip(numbers, names, strict=True)], numbers)
        worst = text.amounts([np.abs(mean).max(), error.max()], field.digits)[1]
        yield f"{title}, in each numbered firm's assets. Largest standard error: {worst}."
        yield Listing(rows, {k: field._replace(label=k, meaning="") for k in numbers}, share=None)
        return
    i, j = np.nonzero(mean * ~np.eye(len(names), dtype=bool))
    rows = pd.DataFrame({"firm": names[i], "owner": names[j], greek: mean[i, j]})
    rows = rows.assign(**{f"{greek}_stderr": error[i, j]}).sort_values(greek, key=lambda x: -abs(x))
    yield f"{title} in other firms' assets, from the largest."
    yield Listing(paired(rows, "firm", " / ", "owner"), _GREEKS, "Firm / owner of the assets")


def with_matrices(view: View, priced: greeks.Priced, result: Greeks, nested: bool) -> View:
    """Add the matrices in the order of the firms, for JSON if ``nested``, or else as columns."""
    rows, everyone = view.rows, priced.firms.index
    extra, wide, order = dict(view.extra), [rows], everyone.get_indexer(rows.index)
    for greek, claim, *pair in _parts(result, order, "rho", "theta", "delta", "vega"):
        for end, values in zip(("", "_stderr"), pair, strict=True):
            if nested:
                extra.setdefault(greek, {})[claim + end] = values
            else:
                owners = [""] if values.ndim == 1 else [f"[{name}]" for name in rows.index]
                titles = [f"{claim}_{greek}{end}{owner}" for owner in owners]
                wide.append(pd.DataFrame(values, rows.index, titles))

    def blocks() -> Iterator[Passage]:
        *opening, closing = view.blocks()
        yield from opening
        names = next(block for block in opening if isinstance(block, Listing)).rows.index
        order, own, fields = everyone.get_indexer(names), dict[str, Any](), {}
        for greek, claim, mean, error in _parts(result, order, *_GREEKS):
            if mean.ndim == 2:
                size = 1 if greek == "delta" else view.size
                yield from _matrix(greek, claim, text.denoised(mean, size), error, names)
            else:
                label = f"{claim.replace('_', ' ').capitalize()} {greek}"
                own |= with_errors(**{label: Estimate(mean, error)})
                fields[label] = _GREEKS[greek]._replace(label=label)
        yield Listing(pd.DataFrame(own, names), fields)
        yield " ".join(
            f"{x.label} is {x.meaning}." for x in only(_GREEKS, "delta", "vega").values()
        )
        yield closing

    tables = {**view.tables, "firms": greeks.newest_last(pd.concat(wide, axis=1))}
    return replace(view, tables=tables, extra=extra, blocks=blocks)


def _most(rows: pd.DataFrame, name: str, size: float) -> tuple[pd.DataFrame, Sequence[str]]:
    """The rows with a loss, from the largest; and the first one's label, loss and ties."""
    rows = ranked(rows, name, size)
    rows = rows[text.denoised(rows[name], size) > 0]
    first = rows[[name, f"{name}_stderr"]].head(1).itertuples()
    return rows, next(((label, text.money(*pair), tie(rows, name)) for label, *pair in first), ())


def one_firm(
    view: View, priced: greeks.Priced, result: Greeks, firm: int, held: pd.DataFrame
) -> View:
    """Whom a firm depends on, who depends on it, and through which of the links ``held``."""
    names, size = priced.firms.index, view.size
    name, fall = names[firm], FALL * np.asarray(priced.market.spot)
    losses = [fall * np.asarray(x.delta.value) for x in (result, result.stderr)]
    both = with_errors(
        loss_caused=Estimate(*(x[firm] for x in losses)),
        loss_suffered=Estimate(*(x[:, firm] for x in losses)),
    )
    dependence = pd.DataFrame(both, names)
    causes, cause = _most(dependence.drop(name).filter(like="caused"), "loss_caused", size)
    victims, victim = _most(dependence.drop(name).filter(like="suffered"), "loss_suffered", size)
    held = ranked(held[(held["holder"] == name) | (held["issuer"] == name)], "transmitted_loss")
    owed, rank = np.atleast_2d(priced.network.debt), held["rank"].astype(float).fillna(1) - 1
    face = owed[rank.astype(int), names.get_indexer(held["issuer"])]
    held["loan"] = (face * held["fraction"]).where(held["kind"] == "debt")
    held["stake"] = held["fraction"].where(held["kind"] == "equity")

    def blocks() -> Iterator[Passage]:
        depends = " It depends most on {}, a 1% fall in whose assets costs it {}.{}"
        matters = " {} depends most on it, and loses {} if its assets fall by 1%.{}"
        yield (
            f"{name} defaults by maturity with a risk-neutral probability of {priced.chance(name)}."
            + (depends.format(*cause) if cause else " It depends measurably on no other firm.")
            + (matters.format(*victim) if victim else " No firm depends measurably on it.")
            + ("" if said.has_holdings(priced.network) else f" {said.NO_LOANS}")
        )
        for rows, heading, own, other in (
            (causes, "It depends on", "holder", "issuer"),
            (victims, "These depend on it", "issuer", "holder"),
        ):
            direct = held[held[own] == name].groupby(other)[list(_DIRECT)].sum(min_count=1)
            rows = rows.join(direct)
            if len(rows):
                yield Listing(rows, _DEPENDENCE | _DIRECT, heading, share=0.5)
        if len(held):
            yield replace(links.listing(held), detail=True)
        yield f"Losses are to first order. With {said.in_words(priced.assumptions)}."

    about = {"name": name, "depends_on": causes, "dependents": victims}
    tables = {"links": held.reset_index(drop=True), "firms": view.rows.join(dependence)}
    fields = {**view.fields, **_DEPENDENCE, **_DIRECT, **links.FIELDS}
    return replace(view, tables=tables, fields=fields, blocks=blocks).adding(firm=about)
