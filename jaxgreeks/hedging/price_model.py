"""The function that :func:`learn_prices` fits: Merton firms in a network, and a correction.

A plain perceptron would need very many states to find the kinks of 20 or 100 firms, so the model
starts from their economics. Each firm's value at maturity is taken to be a fixed amount plus a
lognormal one. Its mean is the forward of the external assets plus the mean income from other firms,
and its deviation is

    sqrt((a * own + b * inherited)^2 + (c * inherited)^2),

where ``own`` is the deviation of its external assets and ``inherited`` the sum of those of the
claims it holds. Equity and debt then have Black-Scholes prices, which are other firms' income in
the next round. Before the last round a perceptron that sees all firms shifts each mean and scales
each deviation. The lognormal shape is only the start of the fit: ``a``, ``b``, ``c`` and the
perceptron are learned from the engine, and all corrections vanish with the time left.

With jumps, each firm's prices are the mean over two regimes: its assets jump before maturity, or
they do not. As far as jumps are common, its debtors are in the same regime as it is.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import safe_sqrt, standard_promotion
from jaxgreeks.assets.lognormal import below, normal_cdf
from jaxgreeks.clearing.system import System, assemble, unpack
from jaxgreeks.hedging.books import Book, is_linear
from jaxgreeks.hedging.perceptron import perceive
from jaxgreeks.hedging.valuation import spots
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Claims

Column = Float[Array, "firms regimes"]


class _Outlook(NamedTuple):
    """Each claim's mean payout and its deviation, equity first; and the distance to default."""

    payouts: list[Column]
    deviations: list[Column]
    distance: Column


def _quick_cdf(x: Array) -> Array:
    """A logistic curve within 2e-4 of the normal distribution, for all rounds but the last."""
    return jax.nn.sigmoid(x * (1.5976 + 0.070566 * x**2))


def _merton(
    system: System,
    random: Column,
    fixed: Column,
    sure: Column,
    width: Column,
    cdf: Callable[[Array], Array],
) -> _Outlook:
    """Claims on firms worth ``fixed + random * L``, for a lognormal ``L`` of mean 1.

    Args:
        sure: The mean income from other firms, which has a recovery of its own in default.
        width: The deviation of ``log L``.
    """
    # In default, creditors share ``alpha * random * L + floor``.
    alpha, beta = (1.0, 1.0) if system.recovery is None else system.recovery
    floor, boundary = alpha * (fixed - sure) + beta * sure, system.total_debt - fixed
    distance, chance, part = default = below(random, width, boundary, cdf)
    shortfalls, parts = [jnp.zeros_like(random)], [jnp.zeros_like(random)]
    for rank, level in enumerate(system.boundaries(), 1):
        strike = jnp.minimum((level - floor) / jnp.maximum(alpha, 1e-6), boundary)
        _, short, mass = default if rank == len(system.debt) else below(random, width, strike, cdf)
        shortfalls.append((level - floor) * short - alpha * random * mass)
        parts.append(alpha * mass)
    debts = [d - (b - a) for d, (a, b) in zip(system.debt, pairwise(shortfalls), strict=True)]
    slopes = [1 - part, *(b - a for a, b in pairwise(parts))]
    equity = random * (1 - part) - boundary * (1 - chance)
    return _Outlook([equity, *debts], [slope * random * width for slope in slopes], distance)


def _received(system: System, claims: list[Column]) -> Column:
    return jnp.zeros_like(claims[0]) + system.income(claims)


class _Regimes(NamedTuple):
    """The external assets in each regime, and the share of jumps that other firms have too."""

    probability: Column
    forward: Column
    deviation: Column
    common: Array | float

    def mean(self, x: Column) -> Float[Array, "firms 1"]:
        return x if x.shape[1] == 1 else jnp.sum(self.probability * x, axis=1, keepdims=True)


def _ratio(top: Array, bottom: Array, otherwise: Array | float) -> Array:
    return jnp.where(bottom > 1e-30, top / jnp.where(bottom > 1e-30, bottom, 1), otherwise)


def _regimes(system: System, market: Market, forward: Array, left: Array) -> _Regimes:
    """One regime, or with jumps two, each with the exact mean and a matched variance."""
    zero, total = jnp.zeros_like(forward), system.external(forward[:, None])
    variance, kinds = market.volatility**2 * left + zero, jump_kinds(market)
    if not kinds:
        deviation = system.external((forward * safe_sqrt(variance))[:, None])
        return _Regimes(jnp.ones_like(total), total, deviation, 0.0)

    def expected(size: Callable[[Jumps], Any]) -> Array:
        """The mean sum of ``size`` over the jumps until maturity."""
        return sum((kind.intensity * left * size(kind) for kind in kinds), zero)

    def by_firm(*columns: Array) -> Array:
        """The mean over each firm's assets, weighted by their value."""
        values = system.external(forward[:, None] * jnp.stack(columns, axis=1))
        return _ratio(values, total, jnp.eye(1, len(columns)))

    count, tilted = expected(lambda _: 1), expected(lambda j: jnp.exp(j.mean + j.deviation**2 / 2))
    chance, mean = -jnp.expm1(-count), expected(lambda j: j.mean)
    square = expected(lambda j: j.mean**2 + j.deviation**2) + mean**2
    added = _ratio(square, chance, 0) - _ratio(mean, chance, 0) ** 2  # given at least one jump
    probability = by_firm(jnp.exp(-count), chance)
    means = total * _ratio(by_firm(jnp.exp(-tilted), -jnp.expm1(-tilted)), probability, 1)
    widths = by_firm(safe_sqrt(variance), safe_sqrt(variance + added))
    common = by_firm(_ratio(expected(lambda j: float(j.common)), count, 0))
    return _Regimes(probability, means, means * widths, common)


class PriceModel(eqx.Module):
    """Prices of ``books`` as a function of the assets and the time left.

    Attributes:
        weights: For each firm ``a``, ``b``, ``c``, and the logit of the part of its income that
            counts as random.
        layers: Gives each firm's two corrections in each regime, and the standardised prices of
            books that are not sums of claims.
        rounds: How many times prices are passed through the network.
    """

    weights: Float[Array, "4 firms 1"]
    layers: eqx.nn.MLP
    rounds: int = eqx.field(static=True)

    def __init__(
        self,
        network: Network,
        market: Market,
        prices: int,
        rounds: int,
        width: int,
        depth: int,
        key: Array,
    ) -> None:
        firms = network.n_firms
        self.weights = jnp.ones((4, firms, 1)) * jnp.array([1.0, 0.3, 0.4, -2.0])[:, None, None]
        inputs = firms + network.n_assets + 2
        corrections = 2 * firms * (2 if jump_kinds(market) else 1)
        layers = eqx.nn.MLP(inputs, corrections + prices, width, depth, jax.nn.silu, key=key)
        last = jax.tree.map(jnp.zeros_like, layers.layers[-1])  # start with no correction
        self.layers = eqx.tree_at(lambda mlp: mlp.layers[-1], layers, last)
        self.rounds = rounds

    @standard_promotion
    def __call__(
        self,
        network: Network,
        market: Market,
        books: tuple[Book, Book],
        moments: Float[Array, "2 prices"],
        assets: Float[Array, " assets"],
        left: Float[Array, ""],
    ) -> Float[Array, " prices"]:
        """The portfolio's price, then each instrument's.

        Args:
            market: Today's.
            moments: The typical level and spread of each price.
        """
        system, growth = assemble(unpack(network)), jnp.exp(market.rate * left)
        regimes = _regimes(system, market, growth * assets, left)
        _, forward, own, common = regimes
        a, b, c, logit = self.weights

        def step(
            last: _Outlook, cdf: Callable, shift: Array | float = 0.0, scale: Array | float = 1.0
        ) -> _Outlook:
            income, inherited = _received(system, last.payouts), _received(system, last.deviations)
            if jump_kinds(market):
                alike = common * (income - regimes.mean(income))
                income = _received(system, list(map(regimes.mean, last.payouts))) + alike
            deviation = safe_sqrt((a * own + b * inherited) ** 2 + (c * inherited) ** 2)
            uncertain = jax.nn.sigmoid(logit) * income
            random = forward + uncertain
            width = scale * deviation / jnp.where(random > 0, random, 1)
            return _merton(
                system, random, income - uncertain + shift * inherited, income, width, cdf
            )

        zero = jnp.zeros_like(forward)
        start = _Outlook([zero, *(system.debt + zero)], [zero] * (1 + len(system.debt)), zero)
        outlook = jax.lax.scan(
            lambda last, _: (step(last, _quick_cdf), None), start, length=self.rounds
        )[0]

        spot, share = spots(network, market), left / market.maturity
        typical = spot * jnp.maximum(market.volatility * market.maturity**0.5, 0.01)
        features = (
            jnp.tanh(outlook.distance[:, 0] / 2),
            jnp.arcsinh((assets - spot) / jnp.where(spot > 0, typical, 1)) / 2,
            jnp.stack([2 * share - 1, 3 * safe_sqrt(share) - 2]),
        )
        corrections, free = jnp.split(
            perceive(self.layers, jnp.concatenate(features)), [2 * forward.size]
        )
        shift, scale = corrections.reshape(2, *forward.shape) / 4
        payouts = step(outlook, normal_cdf, shift, jnp.exp(scale)).payouts
        prices = jnp.stack([regimes.mean(payout)[:, 0] for payout in payouts]) / growth
        equity, debt = prices[0], prices[1:]
        claims = Claims(equity, debt.reshape(network.debt.shape), equity + debt.sum(axis=0))
        others = jnp.split(moments[0] + moments[1] * free, [1])
        return jnp.hstack(
            [
                book(assets, claims) if is_linear(book) else other
                for book, other in zip(books, others, strict=True)
            ]
        )


@eqx.filter_jit
@standard_promotion
def rounds_needed(network: Network, assets: Float[Array, "states assets"], most: int) -> Array:
    """After how many rounds of clearing the firms' values move little, next to their spread."""
    system = replace(assemble(unpack(network)), recovery=None)
    external = system.external(assets.T)

    def step(value: Array, _: None) -> tuple[Array, Array]:
        paid = _merton(system, value, 0 * value, 0 * value, 0 * value, _quick_cdf).payouts
        new = external + _received(system, paid)
        return new, jnp.any(jnp.std(new - value, axis=1) > 0.005 * jnp.std(new, axis=1))

    start = external + _received(system, [0 * system.total_debt, *system.debt])
    return jax.lax.scan(step, start, length=most)[1].sum()
