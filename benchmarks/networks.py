"""Seeded small networks of the kinds on which standard errors tend to fail."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jaxgreeks as jg

FIRMS = 5
Case = tuple[jg.Network, jg.Market]
Random = np.random.Generator


def _holdings(rng: Random, held: float, size: Any = 1.0) -> np.ndarray:
    """Holders in proportion to their size, who between them have up to ``held`` of each claim."""
    weights = rng.random((FIRMS, FIRMS)) * (1 - np.eye(FIRMS)) * np.reshape(size, (-1, 1))
    return weights / weights.sum(axis=0) * held * rng.uniform(0.5, 1, FIRMS)


def _market(rng: Random, network: jg.Network, distance: tuple[float, float], **given: Any) -> Any:
    """Spots that put each firm some ``distance`` in standard deviations from default."""
    volatility = given.pop("volatility", 0.25) * rng.uniform(0.7, 1.3, FIRMS)
    deviation = volatility * given.get("maturity", 1.0) ** 0.5
    debt = np.reshape(network.debt, (-1, FIRMS))
    owed = np.einsum("rij,rj->i", np.reshape(network.debt_holdings, (-1, FIRMS, FIRMS)), debt)
    needed = np.maximum(debt.sum(axis=0) - owed, 0.1 * debt.sum(axis=0))
    spot = needed * np.exp(deviation * rng.uniform(*distance, FIRMS))
    return jg.Market(spot, volatility, **{"correlation": rng.uniform(0, 0.6)} | given)


def _debt_only(distance: tuple[float, float], **market: Any) -> Callable[[Random], Case]:
    def draw(rng: Random) -> Case:
        network = jg.Network(rng.uniform(0.7, 1.4, FIRMS), _holdings(rng, 0.6))
        return network, _market(rng, network, distance, **market)

    return draw


def _chain(rng: Random) -> Case:
    network = jg.Network(1.0, np.eye(FIRMS, k=1) * rng.uniform(0.4, 0.8, FIRMS))
    return network, _market(rng, network, (1.5, 3.5))


def _long_maturity(rng: Random) -> Case:
    network = jg.Network(1.0, _holdings(rng, 0.5), _holdings(rng, 0.4))
    return network, _market(rng, network, (0, 0.5), volatility=0.5, maturity=rng.uniform(10, 30))


def _ranks(rng: Random) -> Case:
    debt = rng.dirichlet([4, 2], FIRMS).T
    network = jg.Network(debt, [_holdings(rng, 0.4), _holdings(rng, 0.7)])
    return network, _market(rng, network, (0, 2.5))


def _unequal(rng: Random, **costs: Any) -> Case:
    size = 10 ** rng.uniform(-1.5, 1.5, FIRMS)
    holdings = np.minimum(_holdings(rng, 0.6, size), 0.25 * size[:, None] / size)
    network = jg.Network(size, holdings, **costs)
    return network, _market(rng, network, (0.5, 3))


def _shared(assets: int, **costs: Any) -> Callable[[Random], Case]:
    def draw(rng: Random) -> Case:
        units = rng.dirichlet(np.ones(assets), FIRMS) * rng.uniform(0.7, 1.2, (FIRMS, 1))
        network = jg.Network(1.0, _holdings(rng, 0.5), asset_holdings=units, **costs)
        return network, jg.Market(np.ones(assets), rng.uniform(0.15, 0.3, assets))

    return draw


KINDS: dict[str, Callable[[Random], Case]] = {
    "moderate": _debt_only((-0.5, 2)),
    "safe banks": _debt_only((2.5, 4.5), volatility=0.05),
    "deep distress": _debt_only((-3.5, -1)),
    "negative correlation": _debt_only((0, 2.5), correlation=-0.22),
    "one day": _debt_only((0, 3), maturity=1 / 365),
    "chain": _chain,
    "long maturity, equity held": _long_maturity,
    "ranks": _ranks,
    "unequal sizes": _unequal,
    "unequal sizes, default costs": lambda rng: _unequal(
        rng, recovery_external=rng.uniform(0.5, 0.9), recovery_interbank=0.9
    ),
    "one asset": _shared(1),
    "three shared assets": _shared(3),
    "three shared assets, default costs": _shared(3, recovery_external=0.7),
    "safe, negative correlation": _debt_only((1.7, 3), correlation=-0.18),
}


def draw(kind: str, seed: int) -> Case:
    """One network of ``kind``, with its market."""
    return KINDS[kind](np.random.default_rng([seed, list(KINDS).index(kind)]))
