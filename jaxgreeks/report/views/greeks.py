"""Each firm's prices and total Greeks, and the system's."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgreeks._base.types import Numbers
from jaxgreeks.io.frames import to_frame
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.padding import Padding
from jaxgreeks.model.results import Estimate, Greeks
from jaxgreeks.pricing.request import with_drift
from jaxgreeks.report import notices, text
from jaxgreeks.report.fields import Field, only, order_in_words, ranked, with_errors
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.risk.transmission import FALL, spillover_from
from jaxgreeks.risk.vmapped import GreeksBatch

REAL_WORLD = "real_world_default_probability"
RISKS = {
    "spillover": Field(
        "Spillover", "the further loss, in money, if the firm's external assets fall by 1%"
    ),
    "total_delta": Field(
        "Total Delta", "amplification, or the system's loss for each unit lost; 1 is none", "", 4
    ),
    "default_probability": Field(
        "Default", "the probability of default by maturity, risk-neutral", "%", 2
    ),
    REAL_WORLD: Field("Real-world default", "that probability if assets grow at the drift", "%", 2),
}
SPREAD = {"spread": Field("Spread", "the yield of its debt over the rate, in 0.01%", "bp", 1)}
PRICES = {
    "equity": Field("Equity", "the price of its equity"),
    "debt": Field("Debt", "the price of its debt"),
    "total_vega": Field(
        "Total vega", "the system's gain (+) or loss (-) per unit of the firm's volatility"
    ),
    "deadweight_loss": Field("Deadweight loss", "the present value of its default costs"),
}
_RANKS = {
    "debt_{}": Field("Rank {} debt", "the price of that part of its debt; 1 is paid first"),
    "spread_{}": Field("Rank {} spread", "that part's yield over the rate", "bp", 1),
}
FIELDS = RISKS | SPREAD | PRICES | _RANKS
SYSTEM = {
    "defaults": Field("Expected defaults", "their risk-neutral mean number by maturity", "", 2),
    "equity": Field("Equity", "the price of all firms' equity"),
    "debt": Field("Debt", "the price of all firms' debt"),
    "deadweight_loss": Field("Deadweight loss", "the present value of all default costs"),
    "delta": Field("Mean total Delta", "the amplification, averaged over the firms", "", 4),
    "vega": Field("Total vega", "the change in all firms' value per unit of every volatility"),
}


@dataclass(frozen=True)
class Priced:
    """A system with its total Greeks, and with those at the drift if there is one."""

    network: Network
    market: Market
    drift: Numbers | None
    totals: Greeks
    real_world: Greeks | None

    @cached_property
    def size(self) -> float:
        return said.largest(self.network, self.market.spot)

    @cached_property
    def firms(self) -> pd.DataFrame:
        """A row for each firm. With ranks, ``spread`` is that of all debt."""
        network, totals = self.network, self.totals
        frame = to_frame(totals, network.names)
        if network.debt.ndim == 2:
            maturity, nominal = float(self.market.maturity), np.asarray(network.debt)
            weights = nominal / np.where(nominal.any(axis=0), nominal.sum(axis=0), 1)
            lost = np.minimum(np.sum(weights * -np.expm1(-totals.spread * maturity), axis=0), 1)
            paid = np.sum(weights * np.exp(-totals.spread * maturity) * totals.stderr.spread, 0)
            with np.errstate(divide="ignore", invalid="ignore"):  # worthless debt
                frame.insert(6, "spread", -np.log1p(-lost) / maturity)
                frame.insert(7, "spread_stderr", paid / (1 - lost))
        more = {}
        if (real := self.real_world) is not None:
            more[REAL_WORLD] = Estimate(real.default_probability, real.stderr.default_probability)
        more["spillover"] = spillover_from(network, np.asarray(self.market.spot), totals)
        return frame.assign(**with_errors(**more))

    @cached_property
    def system(self) -> dict[str, float]:
        """The system's totals, each followed by its standard error."""
        found: dict[str, float] = {}
        for end, source in (("", self.totals), ("_stderr", self.totals.stderr)):
            found |= {key + end: float(getattr(source.system, key)) for key in SYSTEM}
            for greek in ("rho", "theta"):
                for claim in ("equity", "debt"):
                    value = np.sum(getattr(getattr(source, greek), claim))
                    found[f"{claim}_{greek}{end}"] = float(value)
        return dict(sorted(found.items()))

    @cached_property
    def assumptions(self) -> dict[str, str]:
        return said.assumptions(self.network, self.market, self.drift)

    @cached_property
    def spills(self) -> bool:
        """Whether any firm's spillover stands out from rounding and from its error."""
        spillover = text.denoised(self.firms["spillover"], self.size)
        return bool(np.any(spillover > 2 * self.firms["spillover_stderr"]))

    @property
    def ranking(self) -> str:
        """The column that says most about who matters."""
        return "spillover" if self.spills else "default_probability"

    def total(self, key: str) -> str:
        """One of ``system`` with its error, for a sentence."""
        pair = self.system[key], self.system[f"{key}_stderr"]
        return text.figure(*pair, 2) if key == "defaults" else text.money(*pair, self.size)

    def chance(self, firm: Hashable) -> str:
        """A firm's probability of default, for a sentence."""
        value, error = self.firms.loc[firm, ["default_probability", "default_probability_stderr"]]
        return f"{text.figure(100 * value, 100 * error, 2)}%"

    def leader(self) -> str:
        """The firm with the largest spillover or, without any, the likeliest to default."""
        firms = self.firms.assign(fall=FALL * np.asarray(self.market.spot))
        rows = ranked(firms, self.ranking, self.size)
        row, equal = rows.iloc[0], tie(rows, self.ranking)
        name = row.name if isinstance(row.name, str) else f"Firm {row.name}"
        alone = "" if said.has_holdings(self.network) else said.NO_LOANS
        if self.spills:
            return (
                f"{name} passes on the largest loss: if its external assets fall by 1%, or "
                f"{text.money(row['fall'])}, the system loses a further "
                f"{text.money(row['spillover'], row['spillover_stderr'])}, to first order.{equal} "
                f"{alone}"
            ).strip()
        likeliest = f" {name} is the likeliest to default, at {self.chance(row.name)}.{equal}"
        none = alone or "No firm passes a measurable loss on to others."
        return none + likeliest if row["default_probability"] > 0 else none

    def headline(self) -> dict[str, Any]:
        """See ``View.headline``."""
        market, system = jax.device_get(self.market), self.system
        riskless = np.exp(-market.rate * market.maturity) * np.asarray(self.network.debt).sum()
        return {
            "expected_defaults": system["defaults"],
            "expected_defaults_stderr": system["defaults_stderr"],
            "expected_loss": float(riskless) - system["debt"],
            "expected_loss_stderr": system["debt_stderr"],
            f"highest_{self.ranking}": text.first_of(
                ranked(self.firms, self.ranking, self.size).index
            ),
        }


def price_all(
    systems: Sequence[tuple[Network, Market, Numbers | None]],
    labels: Sequence[str] = (),
    **options: Any,
) -> list[Priced]:
    """Each network, market and drift with its Greeks, from one batch.

    Args:
        labels: What messages call each of them.
        options: For ``total_greeks``.
    """
    paddings = [Padding(network, market) for network, market, _ in systems]
    markets = [market for _, market, _ in systems]
    markets += [with_drift(market, network, drift) for network, market, drift in systems]
    pairs = [(x.network, x.market(market)) for x, market in zip(2 * paddings, markets, strict=True)]
    batch, count = GreeksBatch(pairs, **options), len(systems)

    def priced(k: int) -> Priced:
        real_world = None if systems[k][2] is None else batch[count + k]
        return Priced(*systems[k], *paddings[k].trim((batch[k], real_world)))

    return notices.for_each(labels or [""] * count, priced)


def newest_last(rows: pd.DataFrame) -> pd.DataFrame:
    """The columns in the order of their releases, so that older ones keep their places."""
    spillovers = rows.columns.str.fullmatch(r"(before_|after_)?spillover(_stderr)?")
    return rows.iloc[
        :, np.argsort(spillovers + 2 * (rows.columns == "capital_lost"), kind="stable")
    ]


def listings(priced: Priced, rows: pd.DataFrame) -> Iterator[Listing]:
    """The risks and the prices of ``rows``. Spillovers of 0 give their room to the prices."""
    costly = priced.network.recovery_external is not None
    rows = rows if costly else rows.drop(columns="deadweight_loss")
    first = [*RISKS, "spread"] if priced.spills else [*list(RISKS)[2:], "spread", "equity"]
    yield Listing(rows, only(FIELDS, *first), compact=REAL_WORLD in rows)
    yield Listing(rows, only(PRICES, *(name for name in PRICES if name not in first)), detail=True)
    if priced.network.debt.ndim == 2:
        yield Listing(rows, _RANKS)


def greeks(priced: Priced, sort: str | None = None) -> View:
    """The firms, which files keep in their order unless ``sort`` is given."""
    firms, size, paths = priced.firms, priced.size, priced.totals.paths

    def blocks() -> Iterator[Passage]:
        costs = ""
        if priced.network.recovery_external is not None:
            costs = f"; default costs take {priced.total('deadweight_loss')}"
        yield (
            f"{priced.leader()} Of {len(firms):,} firms, {priced.total('defaults')} are expected "
            f"to default by maturity. In all, equity is worth {priced.total('equity')} and debt "
            f"{priced.total('debt')}{costs}."
        )
        by = sort or priced.ranking
        yield from listings(priced, ranked(firms, by, size))
        stated = said.in_words(priced.assumptions)
        yield f"In order of {order_in_words(by)}. With {paths:,} paths, {stated}."

    extra = {"system": priced.system, "paths": paths, "assumptions": priced.assumptions}
    extra["measures"] = said.measures(firms)
    rows = ranked(firms, sort, size) if sort else firms
    return View({"firms": rows}, FIELDS, blocks, extra, size, priced.headline)
