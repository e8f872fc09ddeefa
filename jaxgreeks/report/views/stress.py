"""A stress test: who fails and why, the fire sales, and the Greeks before and after."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.io.frames import to_frame
from jaxgreeks.model.network import Network
from jaxgreeks.model.padding import Padding
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field, in_states, only, ranked
from jaxgreeks.report.view import Listing, Passage, View
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.report.views import greeks
from jaxgreeks.stress import FireSales, StressResult, stress_test
from jaxgreeks.stress.fire_sales import marked_down

_NAMED = 3  # failed firms in the finding, for each cause
_CAUSES = {
    "shock": "The shock alone brings down {}.",
    "contagion": "Losses on other firms bring down {}.",
    "fire sales": "Fire sales bring down {}.",
    "both": "Losses on other firms and fire sales together bring down {}.",
    "insolvent before": "Even before the shock, debts exceed assets at {}.",
}
_LOSSES = ("first_round_loss", "network_loss", "fire_sale_loss")
_UNLISTED = ("sold", "loss_without_shock", "shock_loss")
FIELDS = {
    name: Field(label, meaning, adds_up=True, listed=name not in _UNLISTED)
    for name, label, meaning in (
        ("initial_net_worth", "Net worth", "assets less debt before the shock, with loans in full"),
        ("first_round_loss", "First round", "the loss on the firm's own external assets"),
        ("network_loss", "Network", "the loss on its claims on other firms"),
        ("fire_sale_loss", "Fire sales", "the loss on its securities as their prices fall"),
        ("net_worth", "After", "the net worth that is left; negative is a deficit"),
        ("loss_without_shock", "Without shock", "the part of the losses that needs no shock"),
        ("shock_loss", "From shock", "all losses, less that part"),
        ("sold", "Sold", "the securities sold, at their prices before any sale"),
    )
} | {
    "capital_lost": Field("Capital lost", "all its losses, as a share of that net worth", "%", 1),
    "cause": Field(
        "Cause",
        "what makes it default at once: the shock alone, or with it contagion, fire sales or both",
        "",
    ),
}
_MARKETS = {
    "held": Field("Held", "the firms' securities in the market, before any sale"),
    **only(FIELDS, "sold"),
    "discount": Field("Discount", "the fall in the market's price", "%", 3),
}
_SOLD = {"sold_{}": Field("{}", "the firm's sales in that market", adds_up=True)}


def settlement(*networks: Network) -> str:
    """The stress model that clears the debts of all these networks as the prices do."""
    costly = any(network.recovery_external is not None for network in networks)
    return "rogers_veraart" if costly else "eisenberg_noe"


class Test:
    """A stress test that waits for its shock. ``terms`` are passed on to ``stress_test``."""

    def __init__(
        self,
        network: Network,
        assets: EitherArray,
        model: str,
        sales: FireSales | None,
        **terms: Numbers | None,
    ) -> None:
        markets = () if sales is None else (sales.securities.shape[1],)
        self._padding = Padding(network, other_axes=markets)
        self._assets, self._model, self._sales, self._terms = assets, model, sales, terms

    def after(
        self, lost: np.ndarray, falls: Mapping[str, float]
    ) -> tuple[StressResult, FireSales | None]:
        """The result, and the fire sales at the prices that the ``falls`` in markets leave."""
        padding, left = self._padding, marked_down(self._sales, falls)
        sales = left
        if left is not None and padding.size > padding.firms:
            held = padding.array(np.asarray(left.securities).T).T
            limit = padding.array(left.max_leverage, 1)
            sales = FireSales(held, left.impact, limit, markets=left.markets)
        assets, lost = padding.array(self._assets), padding.array(lost)
        terms: dict[str, Any] = {name: padding.array(x) for name, x in self._terms.items()}
        found = stress_test(padding.network, assets, lost, self._model, fire_sales=sales, **terms)
        return padding.trim(found), left

    @cached_property
    def without_shock(self) -> StressResult:
        """Firms may be insolvent, or above the leverage limit, from the start."""
        return self.after(np.zeros(np.shape(self._assets)), {})[0]


def _causes(frame: pd.DataFrame) -> Any:
    """Of the losses beyond the shock, the one that is enough by itself, if just one is."""
    left = frame["initial_net_worth"] - frame["first_round_loss"]
    network, sales = frame["network_loss"], frame.get("fire_sale_loss", 0 * left)
    causes = {
        None: ~frame["defaulted"],
        "insolvent before": frame["first_round_defaulted"] & (frame["initial_net_worth"] <= 0),
        "shock": frame["first_round_defaulted"],
        "contagion": (sales <= 0) | ((network >= left) & (sales < left)),
        "fire sales": (network <= 0) | ((sales >= left) & (network < left)),
    }
    return np.select(list(causes.values()), np.array(list(causes), object), "both")


def failed_first(frame: pd.DataFrame) -> pd.DataFrame:
    """The firms in default and then the others, each from the largest share of capital lost."""
    share = text.denoised(frame["capital_lost"].fillna(0), 1)
    return frame.iloc[np.lexsort((-frame["first_round_loss"], -share, ~frame["defaulted"]))]


def _in_a_list(names: pd.Index) -> str:
    words = [name if isinstance(name, str) else f"firm {name}" for name in names]
    if len(words) > _NAMED + 1:
        words[_NAMED:] = [f"{len(words) - _NAMED:,} other firms"]
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def who_fails(frame: pd.DataFrame) -> str:
    """The defaults by their cause, and the firm that loses most of its capital, in sentences."""
    rows = failed_first(frame)
    sentences = [f"{rows['defaulted'].sum():,} of {len(rows):,} firms default at once."]
    for cause, sentence in _CAUSES.items():
        if len(names := rows.index[rows["cause"] == cause]):
            sentences.append(sentence.format(_in_a_list(names)).replace("..", "."))
    shares = rows["capital_lost"].fillna(0)
    if text.denoised(shares, 1).max() > 0:
        hardest, share = _in_a_list(pd.Index([shares.idxmax()])), shares.max()
        lost = f"{share:.1f} times" if share > 2 else f"{text.figure(100 * share, decimals=1)}% of"
        sentences.append(f"The hardest hit is {hardest}, which loses {lost} its capital.")
    return " ".join(sentences)


def _losses_in_words(losses: Mapping[str, float], size: float) -> str:
    """Those that there are of the first round, the network and fire sales."""
    sources = ("in the first round", "through the network", "from fire sales")
    *first, last = (
        f"{text.money(losses[name], 0, size)} {source}"
        for name, source in zip(_LOSSES, sources, strict=True)
        if name in losses
    )
    return f"{', '.join(first)} and {last}" if first else last


def stress(
    network: Network,
    assets: EitherArray,
    result: StressResult,
    calm: StressResult,
    sort: str | None = None,
) -> View:
    """Each firm's losses. ``calm`` is the same test without a shock."""
    frame, size = to_frame(result, network.names), said.largest(network, assets)
    frame["cause"] = pd.Series(_causes(frame), frame.index, object)
    names = [name for name in _LOSSES if name in frame]
    losses, anyway = frame[names], to_frame(calm, network.names)[names]
    net, base = (losses - anyway).sum(), anyway.sum()
    apart = bool(text.denoised(base, size).any())
    system: dict[str, float] = losses.sum().to_dict()
    system["first_round_defaults"] = int(frame["first_round_defaulted"].sum())
    system["defaults"] = int(frame["defaulted"].sum())
    system |= {"shock_loss": net.sum(), "loss_without_shock": base.sum()}
    if apart:
        frame["shock_loss"] = (losses - anyway).sum(axis=1)
        frame["loss_without_shock"] = anyway.sum(axis=1)
        system |= {f"{name}_without_shock": base[name] for name in names[1:]}
    worth = frame["initial_net_worth"]
    frame["capital_lost"] = losses.sum(axis=1) / worth.where(worth > 0)

    def blocks() -> Iterator[Passage]:
        finding = f"Losses are {_losses_in_words(net, size)}."
        if apart:
            finding = (
                f"The shock's own losses are {_losses_in_words(net, size)}. Even without a shock, "
                f"the firms would lose {_losses_in_words(base[names[1:]], size)}; the table "
                "includes that."
            )
        yield f"{who_fails(frame)} {finding}"
        yield Listing(rows if sort else failed_first(frame), FIELDS)

    rows = ranked(frame, sort) if sort else frame
    headline = {"defaults": system["defaults"], "loss": net.sum()}
    headline["loss_beyond_shock"] = net[names[1:]].sum()
    headline |= {"loss_without_shock": base.sum()} if apart else {}
    return View({"firms": rows}, FIELDS, blocks, {"system": system}, size, headline.copy)


def remarks(
    result: StressResult, sales: FireSales, debt: EitherArray, equilibrium: str
) -> Iterator[str]:
    """What a reader could miss: sales that owe nothing to the shock, and other equilibria."""
    worth = np.asarray(result.initial_net_worth)
    total = worth + np.atleast_2d(debt).sum(axis=0)
    above = total > np.asarray(sales.max_leverage) * worth * (1 + 1e-9)
    if count := np.sum(above & np.any(sales.securities, 1)):
        yield (
            f"{count:,} of {len(worth):,} firms are above the leverage limit before any shock, and "
            "would sell without it"
        )
    if result.equilibria_differ:
        other = "worst" if equilibrium == "best" else "best"
        yield f"there are several equilibria: this is the {equilibrium}, and the {other} differs"


def fire_sales(result: StressResult, sales: FireSales, firms: Sequence[str]) -> View:
    """Each market's discount, and who sold what."""
    names = pd.Index(sales.markets or map(str, range(sales.securities.shape[1])), name="market")
    sold = pd.DataFrame(np.asarray(result.sold), pd.Index(firms, name="name"), names.rename(None))
    columns = {"held": np.asarray(sales.securities).sum(axis=0), "sold": sold.sum().to_numpy()}
    markets = pd.DataFrame(columns | {"discount": np.asarray(result.discount)}, names)

    def blocks() -> Iterator[Passage]:
        total = sold.sum(axis=1).sort_values(ascending=False)
        sellers = sold.loc[total.index[total > 0], sold.any()].add_prefix("sold_")
        limit = f"above a leverage of {said.span(sales.max_leverage)}"
        if sellers.empty:
            yield f"No firm sells securities, as it would {limit}."
            return
        yield (
            f"{len(sellers):,} of {len(sold):,} firms sell securities, being {limit}, and "
            f"{total.index[0]} sells most: {text.money(total.max())}. Prices fall most in "
            f"{markets['discount'].idxmax()}, by {100 * markets['discount'].max():.3f}%."
        )
        yield Listing(ranked(markets, "discount"), _MARKETS, "Market", detail=True)
        yield Listing(sellers, _SOLD, "Seller", detail=True)

    tables = {"markets": markets, "firms": sold.add_prefix("sold_")}
    return View(tables, _MARKETS | _SOLD, blocks, {"equilibria_differ": result.equilibria_differ})


def with_fire_sales(view: View, sales: View) -> View:
    """A stress test followed by its fire sales."""
    tables = {**sales.tables, "firms": greeks.newest_last(view.rows.join(sales.rows))}
    both = replace(view, tables=tables, fields={**sales.fields, **view.fields})
    return replace(both, blocks=lambda: [*view.blocks(), *sales.blocks()]).adding(**sales.extra)


def shift(before: greeks.Priced, after: greeks.Priced, fire_sales: bool) -> str:
    """The expected defaults before and after a shock, in a sentence."""
    opening = "Leaving fire sales out, by" if fire_sales else "By"
    return (
        f"{opening} maturity, as assets go on moving, {after.total('defaults')} defaults are "
        f"expected after the shock, against {before.total('defaults')} without it."
    )


def with_greeks(view: View, before: greeks.Priced, after: greeks.Priced, sort: str | None) -> View:
    """Add the Greeks before and after the shock, and ``sort`` the firms by the latter."""
    states = {"before": before, "after": after}
    rows = view.rows.join([x.firms.add_prefix(f"{when}_") for when, x in states.items()])
    by = None if sort in (None, "name") else f"after_{sort}"
    rows = greeks.newest_last(ranked(rows, by, view.size) if by else rows)

    def blocks() -> Iterator[Passage]:
        finding, losses, *rest = view.blocks()
        yield f"{finding} {shift(before, after, 'fire_sale_loss' in rows)}"
        yield Listing(rows, FIELDS) if by else losses
        moved = rows if sort else ranked(rows, "after_spillover", view.size)
        yield Listing(moved, in_states(greeks.RISKS, *states), detail=not by, compact=True)
        yield from rest
        yield f"The Greeks have {after.totals.paths:,} paths, {said.in_words(before.assumptions)}."

    def headline() -> dict[str, Any]:
        later = {key: x for key, x in after.headline().items() if "expected_defaults" in key}
        return view.headline() | later

    fields = {**view.fields, **in_states(greeks.FIELDS, *states)}
    extra: dict[str, Any] = {when: priced.system for when, priced in states.items()}
    extra["paths"] = after.totals.paths
    view_of_both = replace(view, tables={**view.tables, "firms": rows}, fields=fields)
    return replace(view_of_both, blocks=blocks, headline=headline).adding(
        **extra, assumptions=before.assumptions, measures=said.measures(rows)
    )
