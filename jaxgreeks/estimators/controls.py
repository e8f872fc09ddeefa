"""Control variates from stand-alone Merton claims.

A firm whose income from other firms were fixed would be a Merton firm, with known prices. Two
controls follow. The first fixes that income at its value after one round of defaults, which does
not depend on the firm's own asset, and integrates the own asset out given all the others. The
second compares the result with the Merton claim at the median income. What is left to sample is
contagion of the second round and beyond.
"""

from itertools import pairwise

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks.assets.law import Dynamics, repeat_to
from jaxgreeks.clearing.equation import collect, held_only, waterfall
from jaxgreeks.clearing.kernels import Block, Dense
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.payoffs import Payoffs


def _lower_tail(x: Array) -> Array:
    return jax.lax.erfc(x * -(0.5**0.5)) / 2


def _put(forward: Array, deviation: Array | None, strike: Array) -> tuple[Array, Array]:
    """The mean of ``max(strike - A, 0)`` and the probability that it is positive."""
    below = (strike > 0) & (forward <= strike)
    certain = jnp.where(below, strike - forward, 0), below.astype(forward.dtype)
    if deviation is None:
        return certain
    random = (strike > 0) & (forward > 0) & (deviation > 0)
    width = jnp.where(deviation > 0, deviation, 1)
    d = jnp.log(jnp.where(random, strike, 1) / jnp.where(random, forward, 1)) / width + width / 2
    probability = _lower_tail(d)
    put = strike * probability - forward * _lower_tail(d - width)
    return jnp.where(random, put, certain[0]), jnp.where(random, probability, certain[1])


def merton(system: System, forward: Array, deviation: Array | None, income: Array) -> Payoffs:
    """Mean payoffs of firms with lognormal assets, a fixed ``income`` and no default costs.

    Without a ``deviation``, the assets are worth ``forward`` for sure.
    """
    puts = [_put(forward, deviation, level - income) for level in system.boundaries()]
    shortfall = [put for put, _ in puts]
    loss = jnp.stack([shortfall[0], *(b - a for a, b in pairwise(shortfall))])
    equity = forward - (system.total_debt - income) + shortfall[-1]
    default = puts[-1][1]
    deadweight = None if system.recovery is None else jnp.zeros_like(default)
    return Payoffs(equity, loss, default, deadweight)


def jump_at_default(system: System, income: Array) -> Payoffs:
    """How much default costs change a stand-alone firm's payoffs at its boundary."""
    assert system.recovery is not None
    alpha, beta = system.recovery
    edge = jnp.maximum(system.total_debt - income, 0)
    funds = jnp.minimum(alpha * edge + beta * income, system.total_debt)
    loss = system.debt - jnp.stack(waterfall(system, funds)[1:])
    return Payoffs(jnp.zeros_like(funds), loss, jnp.zeros_like(funds), loss.sum(axis=0))


def stand_alone_payouts(system: System, assets: Block, median_income: Array) -> tuple[Block, ...]:
    """What the held claims would pay if every firm had its median income."""
    return held_only(system, waterfall(system, assets + median_income))


def first_round_income(system: System, assets: Block, median_income: Array) -> Block:
    """Income from other firms after one round of defaults. No firm's own asset enters it."""
    paid = stand_alone_payouts(system, assets, median_income)
    # Diagonals are zero, but a derivative in them must not let the own asset in either.
    pairs = zip(system.forward.kernels, paid, strict=True)
    own = [jnp.diagonal(k.matrix)[:, None] * claim for k, claim in pairs if isinstance(k, Dense)]
    return collect(system.forward.kernels, -sum(own, jnp.zeros_like(assets)), paid)


def given_others(dynamics: Dynamics, x: Block) -> tuple[Array, Array]:
    """The forward and deviation of each asset, given the draws of all the others."""
    forward, deviation = (repeat_to(y, x.shape[-1]) for y in (dynamics.forward, dynamics.deviation))
    mean, width = dynamics.factor.given_others(x)
    return forward * jnp.exp(deviation * (mean - deviation * (1 - width**2) / 2)), deviation * width


def sampled_control(
    system: System, dynamics: Dynamics, x: Block, income: Block, median_income: Array
) -> Payoffs:
    """A control whose mean is :func:`control_mean`. Each firm's entry uses only its own row."""
    law = given_others(dynamics, x)
    return merton(system, dynamics.assets(x), None, income) - (
        merton(system, *law, income) - merton(system, *law, median_income)
    )


def control_mean(system: System, dynamics: Dynamics, median_income: Array) -> Payoffs:
    """The stand-alone Merton claims at the median income."""
    return merton(system, dynamics.forward, dynamics.deviation, median_income)
