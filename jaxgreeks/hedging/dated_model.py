"""The function that :func:`learn_prices` fits if firms can fail early.

Prices then depend on who has failed and when, and the instruments may be any contracts. So no
formula is corrected. Each living firm is described by its distances to the barrier, before and
after the losses that it expects on its debtors. One small perceptron, the same for all firms, turns
those into a few numbers. Every price is linear in these, in what is known of the estates, and in a
perceptron of the whole system, which serves baskets and tranches.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgreeks._base.arrays import Block, matmul, standard_promotion
from jaxgreeks.assets.lognormal import normal_cdf
from jaxgreeks.hedging.perceptron import perceive
from jaxgreeks.hedging.timeline import Evolution, Situation

_DESCRIBED, _ON_TIME, _LEARNED, _KNOWN = 13, 4, 8, 8  # numbers of each kind, for each firm
PER_FIRM = _LEARNED + _KNOWN
_TRAITS = 4  # that are learned of each firm
_OVERSHOOT = 0.5826  # by so many steps' deviations, tests on dates lower a barrier (Broadie et al.)
_NEAREST = 0.02  # of a firm's assets; a level below that is as good as out of reach
_ROUNDS = 2
_TINY = 1e-12


def _clock(model: Evolution, done: Array) -> tuple[Array, Array]:
    """The years to maturity, and to the next test."""
    tests, now = np.array(model.timeline.tests), model.times[done]
    following = jnp.where(tests >= done, model.times[tests + 1], model.times[-1]).min()
    return model.times[-1] - now, following - now


class Description(NamedTuple):
    """One path's situation, in numbers of the order of 1.

    Attributes:
        nearness: How near each firm is to failing, and the time.
        known: What prices are nearly linear in: its estate, or its net worth and chance of failing.
        common: The assets' moves, and the time.
    """

    nearness: Float[Array, "firms numbers"]
    known: Float[Array, "firms numbers"]
    alive: Bool[Array, "firms 1"]
    common: Float[Array, " numbers"]


@standard_promotion
def describe(model: Evolution, now: Situation, done: Array) -> Description:
    """The situation ``now`` of one path, after ``done`` dates."""
    system, law, books, alive = model.system, model.law, now.books, model.alive(now)
    left, following = _clock(model, done)
    owed = model.faces * (np.array(model.timeline.calendar.due) >= done)[:, None, None]
    total, face = owed.sum(axis=0), model.faces.sum(axis=0)
    size = jnp.where(face > 0, face, 1)
    variance = law.volatility**2 + sum(
        x.intensity * (x.mean**2 + x.deviation**2) for x in law.jumps
    )
    scale = jnp.maximum(system.external(law.spot * jnp.sqrt(variance)), 1e-6 * face + 1e-30)
    volatility = scale / jnp.maximum(system.external(law.spot), scale / 10)
    assets, held = jnp.maximum(books.assets, 1e-3 * scale), books.worth - books.assets
    width, barrier = volatility * jnp.sqrt(left), model.timeline.barrier[:, None] * total

    def distance(level: Block) -> Block:
        return jnp.log(assets / jnp.maximum(level - held, _NEAREST * assets)) / width - width / 2

    def chance(loss: Block | float) -> Block:
        early = distance(barrier + loss) + _OVERSHOOT * jnp.sqrt(following / left)
        tested = jnp.tanh(2 * normal_cdf(-early)) * (1 - following / left)
        return tested + (1 - tested) * normal_cdf(-distance(total + loss))

    kept = 1.0 if system.recovery is None else (system.recovery[0] + system.recovery[1]) / 2
    lost = alive * owed * jnp.minimum(1 - kept + volatility * jnp.sqrt(following) / 2, 1)
    squares = jax.tree.map(lambda x: x**2 if eqx.is_inexact_array(x) else x, system.holdings)

    # Losses on debtors come in lumps, as in a compound Poisson law with their mean and variance.
    alone = spread = chance(0.0)
    for _ in range(_ROUNDS):
        expected = system.income([0 * total, *(spread * lost)])
        square = replace(system, holdings=squares).income([0 * total, *(spread * lost**2)])
        lumps = (expected / size) ** 2 / (square / size**2 + _TINY)
        hit = -jnp.expm1(-lumps) + _TINY
        spread = alone + hit * (chance(expected / hit) - alone)
    worst, risk = system.income([0 * total, *lost]), assets * width
    in_shares = system.income([alive * risk, *(0 * owed)])
    net_worth = (books.worth - total) / (scale * jnp.sqrt(law.maturity))
    levels = (total, barrier, total + expected / hit, total + worst)
    described = [
        *(jnp.arcsinh(distance(level)) for level in levels),
        *(2 * x - 1 for x in (alone, spread, hit)),
        *(jnp.arcsinh(x / risk) for x in (expected, worst, in_shares)),
        jnp.arcsinh(net_worth),
        jnp.arcsinh((now.levels / law.spot - 1) / volatility)
        if system.exposure is None
        else 0 * alone,
        2.0 * alive - 1,
    ]
    when = model.times[jnp.minimum(books.failure + 1, len(model.times) - 1)] / law.maturity
    failed = 1.0 - alive
    estate = [failed, failed * when, books.severity, failed * (books.worth - total) / size]
    known = [
        *estate,
        failed * expected / size,
        alive * net_worth / 2,
        alive * alone,
        alive * spread,
    ]
    share = left / law.maturity
    clock = jnp.stack([2 * share - 1, 3 * share**0.5 - 2, jnp.log(share) / 2, following / left])
    typical = law.spot * jnp.maximum(law.deviation, 0.01)
    moves = (now.levels - law.spot) / jnp.where(typical > 0, 2 * typical, 1)
    nearness = jnp.hstack([*described, jnp.tile(clock, (system.firms, 1))])
    return Description(nearness, jnp.hstack(known), alive, jnp.append(moves, clock))


class DatedModel(eqx.Module):
    """Standardised prices in today's money, as a function of one path's situation.

    Attributes:
        layers: The perceptron of the whole system.
        each: That of one firm.
        traits: What ``each`` is told of the firm that it is looking at.
    """

    layers: eqx.nn.MLP
    each: eqx.nn.MLP
    traits: Float[Array, "firms traits"]
    weights: Float[Array, "prices numbers"]
    level: Float[Array, " prices"]

    def __init__(
        self, firms: int, assets: int, prices: int, width: int, depth: int, key: Array
    ) -> None:
        keys, numbers = jax.random.split(key, 3), firms * PER_FIRM + assets + _ON_TIME
        inputs = _DESCRIBED + _ON_TIME + _TRAITS
        self.each = eqx.nn.MLP(inputs, _LEARNED, -(-width // 2), depth, jax.nn.silu, key=keys[0])
        layers = eqx.nn.MLP(numbers, prices, width, depth, jax.nn.silu, key=keys[1])
        last = jax.tree.map(jnp.zeros_like, layers.layers[-1])
        self.layers = eqx.tree_at(lambda mlp: mlp.layers[-1], layers, last)
        self.traits = 0.1 * jax.random.normal(keys[2], (firms, _TRAITS))
        self.weights, self.level = jnp.zeros((prices, numbers)), jnp.zeros(prices)

    def linear_in(self, seen: Description) -> Float[Array, " numbers"]:
        """What prices are linear in: each firm's numbers in turn, and then the common ones."""
        learned = jax.vmap(partial(perceive, self.each))(jnp.hstack([seen.nearness, self.traits]))
        return jnp.append(jnp.hstack([learned * seen.alive, seen.known]), seen.common)

    @standard_promotion
    def __call__(self, seen: Description) -> Float[Array, " prices"]:
        numbers = self.linear_in(seen)
        return matmul(self.weights, numbers) + self.level + perceive(self.layers, numbers) / 3
