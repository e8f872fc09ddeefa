"""Seeded networks that draw on all of the model's features together."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import jaxgreeks as jg
from benchmarks.networks import Case, Random

ALIKE = 3  # consecutive seeds share their features, and so one compiled program
_SIZES = np.geomspace(2, 150, 20).round().astype(int)


@dataclass(frozen=True)
class Features:
    """What fixes the shapes of a network and its market."""

    firms: int
    ranks: int
    equity: bool
    costs: bool
    own_jumps: bool
    crashes: bool
    shared_assets: int
    factors: int
    negative_correlation: bool

    def __str__(self) -> str:
        named = [name.replace("_", " ") for name, x in vars(self).items() if x > (name == "ranks")]
        return ", ".join([f"{self.firms} firms", *named[1:]])


def features(seed: int) -> Features:
    rng = np.random.default_rng([0, seed // ALIKE])
    firms = int(_SIZES[seed // ALIKE % len(_SIZES)])
    equity, costs, own, crashes, shared, factors = rng.random(6) < [0.3, 0.4, 0.3, 0.2, 0.2, 0.3]
    ranks, assets = rng.choice([1, 2, 3], p=[0.6, 0.3, 0.1]), rng.integers(2, min(firms, 10) + 1)
    negative = not factors and rng.random() < 0.35
    return Features(
        firms, ranks, equity, costs, own, crashes, shared * assets, 2 * factors, negative
    )


def _holdings(rng: Random, size: np.ndarray, held: float) -> np.ndarray:
    """Firms have up to ``held`` of each claim, but none lends over 60% of its own size."""
    n = len(size)
    linked = rng.random((n, n)) < min(1, np.exp(rng.uniform(0.5, np.log(2 * n))) / n)
    weights = linked * rng.exponential(size=(n, n)) * (1 - np.eye(n)) * size[:, None]
    shares = weights / np.maximum(weights.sum(axis=0), 1e-300) * held * rng.uniform(0.3, 1, n)
    return shares * np.minimum(1, 0.6 * size / np.maximum(shares @ size, 1e-300))[:, None]


def _jumps(rng: Random, deviation: float, common: bool) -> jg.Jumps:
    """From a small jump of one standard deviation of the assets to a large one of ten."""
    mean = -min(deviation * 10 ** rng.uniform(0, 1), 0.7)
    return jg.Jumps(10 ** rng.uniform(-1.7, -0.5), mean, -mean * rng.uniform(0.2, 0.6), common)


def draw(seed: int) -> Case:
    """Firms of unequal sizes, from distressed to six standard deviations from default."""
    has, rng = features(seed), np.random.default_rng([1, seed])
    n, assets = has.firms, has.shared_assets or has.firms
    size = 10 ** (rng.uniform(0, 1.5) * rng.uniform(-1, 1, n))
    debt = size * rng.dirichlet(np.full(has.ranks, 3), n).T
    loans = np.array([_holdings(rng, size, rng.uniform(0.1, 0.6)) for _ in debt])
    terms: dict[str, Any] = {"equity_holdings": _holdings(rng, size, 0.3)} if has.equity else {}
    if has.costs:
        terms |= {f"recovery_{kind}": rng.uniform(0.5, 1) for kind in ("external", "interbank")}

    maturity, typical = rng.choice([0.25, 1, 1, 3]), 10 ** rng.uniform(-1.7, -0.4)
    volatility, deviation = typical * rng.uniform(0.7, 1.3, assets), typical * maturity**0.5
    distance = rng.uniform(-0.5, 4) + rng.uniform(0, 2) * rng.uniform(-0.5, 1, n)
    needed = np.maximum(size - np.einsum("rij,rj->i", loans, debt), 0.2 * size)
    spot = needed * np.exp(deviation * distance)
    if has.shared_assets:
        terms["asset_holdings"] = spot[:, None] * rng.dirichlet(np.full(assets, 0.5), n)
        spot = np.ones(assets)

    loadings = rng.uniform([0.2, -0.4], [0.8, 0.5], (assets, 2))
    correlation = jg.Factors(loadings) if has.factors else rng.uniform(0, 0.7)
    if has.negative_correlation:  # from half of the least that is possible, to nearly all of it
        correlation = -rng.uniform(0.5, 0.95) / (assets - 1)
    kinds = [False] * int(has.own_jumps) + [True] * int(has.crashes)
    jumps = [_jumps(rng, deviation, common) for common in kinds]
    market = jg.Market(spot, volatility, 0.0, maturity, correlation=correlation, jumps=jumps)
    return jg.Network(debt, loans, **terms), market
