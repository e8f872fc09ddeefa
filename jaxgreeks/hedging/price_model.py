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
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import safe_sqrt
from jaxgreeks.clearing.system import System, assemble, unpack
from jaxgreeks.hedging.books import Book, is_linear
from jaxgreeks.hedging.valuation import spots
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Claims

Column = Float[Array, "firms 1"]

_FAR = 30.0  # standard deviations from default that count as certain


class _Outlook(NamedTuple):
    """Each claim's mean payout and its deviation, equity first; and the distance to default."""

    payouts: list[Column]
    deviations: list[Column]
    distance: Column


def _normal_cdf(x: Array) -> Array:
    return jax.lax.erfc(x * -(0.5**0.5)) / 2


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

    def below(strike: Column) -> tuple[Column, Column, Column]:
        """The distance to ``strike``, the chance to end below it, and ``E[L; below]``."""
        open_ = (strike > 0) & (random > 0) & (width > 0)
        ratio = jnp.where(open_, random, 1) / jnp.where(open_, strike, 1)
        distance = jnp.log(ratio) / jnp.where(open_, width, 1) - width / 2
        distance = jnp.where(open_, distance, jnp.where(random >= strike, _FAR, -_FAR))
        return distance, cdf(-distance), cdf(-distance - width)

    # In default, creditors share ``alpha * random * L + floor``.
    alpha, beta = (1.0, 1.0) if system.recovery is None else system.recovery
    floor, boundary = alpha * (fixed - sure) + beta * sure, system.total_debt - fixed
    distance, chance, part = default = below(boundary)
    shortfalls, parts = [jnp.zeros_like(random)], [jnp.zeros_like(random)]
    for rank, level in enumerate(system.boundaries(), 1):
        strike = jnp.minimum((level - floor) / jnp.maximum(alpha, 1e-6), boundary)
        _, short, mass = default if rank == len(system.debt) else below(strike)
        shortfalls.append((level - floor) * short - alpha * random * mass)
        parts.append(alpha * mass)
    debts = [d - (b - a) for d, (a, b) in zip(system.debt, pairwise(shortfalls), strict=True)]
    slopes = [1 - part, *(b - a for a, b in pairwise(parts))]
    equity = random * (1 - part) - boundary * (1 - chance)
    return _Outlook([equity, *debts], [slope * random * width for slope in slopes], distance)


def _received(system: System, claims: list[Column]) -> Column:
    return jnp.zeros_like(claims[0]) + system.income(claims)


class PriceModel(eqx.Module):
    """Prices of ``books`` as a function of the assets and the time left.

    Attributes:
        weights: For each firm ``a``, ``b``, ``c``, and the logit of the part of its income that
            counts as random.
        layers: Gives each firm's two corrections, and the standardised prices of books that are
            not sums of claims.
        rounds: How many times prices are passed through the network.
    """

    weights: Float[Array, "4 firms 1"]
    layers: eqx.nn.MLP
    rounds: int = eqx.field(static=True)

    def __init__(
        self, network: Network, prices: int, rounds: int, width: int, depth: int, key: Array
    ) -> None:
        firms = network.n_firms
        self.weights = jnp.ones((4, firms, 1)) * jnp.array([1, 0.3, 0.4, -2])[:, None, None]
        inputs = firms + network.n_assets + 2
        layers = eqx.nn.MLP(inputs, 2 * firms + prices, width, depth, jax.nn.silu, key=key)
        last = jax.tree.map(jnp.zeros_like, layers.layers[-1])  # start with no correction
        self.layers = eqx.tree_at(lambda mlp: mlp.layers[-1], layers, last)
        self.rounds = rounds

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
        system, firms = assemble(unpack(network)), network.n_firms
        growth = jnp.exp(market.rate * left)
        forward = system.external((growth * assets)[:, None])
        own = system.external((growth * assets * market.volatility * safe_sqrt(left))[:, None])
        a, b, c, logit = self.weights

        def step(
            last: _Outlook, cdf: Callable, shift: Array | float = 0.0, scale: Array | float = 1.0
        ) -> _Outlook:
            income, inherited = _received(system, last.payouts), _received(system, last.deviations)
            deviation = safe_sqrt((a * own + b * inherited) ** 2 + (c * inherited) ** 2)
            uncertain = jax.nn.sigmoid(logit) * income
            random = forward + uncertain
            width = scale * deviation / jnp.where(random > 0, random, 1)
            return _merton(
                system, random, income - uncertain + shift * inherited, income, width, cdf
            )

        zero = jnp.zeros_like(forward)
        start = _Outlook([zero, *system.debt], [zero] * (1 + len(system.debt)), zero)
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
        shift, scale, free = jnp.split(self.layers(jnp.concatenate(features)), [firms, 2 * firms])
        equity, *ranks = step(
            outlook, _normal_cdf, shift[:, None] / 4, jnp.exp(scale[:, None] / 4)
        ).payouts
        equity, debt = equity[:, 0] / growth, jnp.stack(ranks)[..., 0] / growth
        claims = Claims(equity, debt.reshape(network.debt.shape), equity + debt.sum(axis=0))
        others = jnp.split(moments[0] + moments[1] * free, [1])
        return jnp.hstack(
            [
                book(assets, claims) if is_linear(book) else other
                for book, other in zip(books, others, strict=True)
            ]
        )


@eqx.filter_jit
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
