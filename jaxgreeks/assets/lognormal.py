"""The put on a lognormal asset (Black, 1976), with its derivatives to any order.

With ``d = log(strike / forward) / deviation + deviation / 2``::

    put = strike * Phi(d) - forward * Phi(d - deviation),    P(asset <= strike) = Phi(d)

Where the forward, the strike or the deviation is not positive, the asset is taken as certain.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgreeks._base import native
from jaxgreeks._base.arrays import Block, standard_promotion

_CERTAIN = 40.0  # standard deviations, beyond which Phi is 0 or 1


class Put(NamedTuple):
    """The mean of ``max(strike - asset, 0)``, and the probability that it is positive."""

    value: Block
    probability: Block


def normal_cdf(x: Array) -> Array:
    """``Phi(x)``, accurate in the lower tail."""
    return jax.lax.erfc(x * -(0.5**0.5)) / 2


def normal_density(x: Array) -> Array:
    """``phi(x)``."""
    return jnp.exp(-x * x / 2) * (2 * np.pi) ** -0.5


def certain_put(asset: Array, strike: Array) -> Put:
    """The same for an asset whose value is known."""
    below = (strike > 0) & (asset <= strike)
    return Put(jnp.where(below, strike - asset, 0), below.astype(asset.dtype))


def distance_to_default(forward: Any, deviation: Any, strike: Any) -> Any:
    """``-d``, which is Black and Scholes' ``d2``. NumPy arrays stay in NumPy, and in float64."""
    xp = jnp if any(isinstance(x, jax.Array) for x in (forward, deviation, strike)) else np
    random = (strike > 0) & (forward > 0) & (deviation > 0)
    certain = xp.where((strike > 0) & (forward <= strike), -_CERTAIN, _CERTAIN)
    forward, deviation, strike = (xp.where(random, x, 1) for x in (forward, deviation, strike))
    return xp.where(random, xp.log(forward / strike) / deviation - deviation / 2, certain)


def below(
    forward: Any, deviation: Any, strike: Any, cdf: Callable[[Any], Any] = normal_cdf
) -> tuple[Any, Any, Any]:
    """That distance, ``P(asset <= strike)`` and ``E[asset; asset <= strike] / forward``."""
    distance = distance_to_default(forward, deviation, strike)
    return distance, cdf(-distance), cdf(-distance - deviation)


def _positive(x: Array) -> Array:
    return jnp.where(x > 0, x, 1)


def _tails_in_jax(arguments: PyTree, _: object) -> list[Array]:
    forward, deviation, strike = arguments
    distance, probability, share = below(forward, deviation, strike)
    d = jnp.where((strike > 0) & (forward > 0) & (deviation > 0), -distance, 0)
    return [probability, share, normal_density(distance), d]


def _tails_on_kernel(arguments: PyTree, _: object) -> list[Array]:
    shape = np.broadcast_shapes(*(x.shape for x in arguments))
    rows = [jnp.broadcast_to(x, (shape[0], x.shape[1])) for x in arguments]
    return native.call("lognormal_tails", [jax.ShapeDtypeStruct(shape, rows[0].dtype)] * 4, *rows)


@jax.custom_jvp
def _tails(forward: Block, deviation: Block, strike: Block) -> tuple[Block, ...]:
    """The put, ``Phi(d)``, ``Phi(d - deviation)``, ``phi(d)`` and ``d``."""
    tails = native.either(_tails_on_kernel, _tails_in_jax, (forward, deviation, strike))
    return strike * tails[0] - forward * tails[1], *tails


@_tails.defjvp
@standard_promotion
def _tails_rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[PyTree, PyTree]:
    (forward, deviation, strike), (d_forward, d_deviation, d_strike) = primals, tangents
    _, probability, share, density, d = result = _tails(*primals)
    forward, deviation = _positive(forward), _positive(deviation)
    log_ratio = d_strike / _positive(strike) - d_forward / forward
    d_d = (log_ratio + (deviation - d) * d_deviation) / deviation
    return result, (
        probability * d_strike - share * d_forward + strike * density * d_deviation,
        density * d_d,
        density * strike / forward * (d_d - d_deviation),
        -d * density * d_d,
        d_d,
    )


def lognormal_put(forward: Block, deviation: Block, strike: Block) -> Put:
    """The put. Each argument is a block, or one column for all paths."""
    return Put(*_tails(forward, deviation, strike)[:2])


def given_above(
    forward: Block, deviation: Block, level: Block, above: Array
) -> tuple[Block, Block]:
    """``1 / P(asset > level)``, and the hazard rate: the density at ``level`` times that.

    Both are 0 except where the asset is ``above`` the level. So their means over the asset are 1
    and the density.
    """
    # With the forward and the level swapped, the second tail is this one, with all its digits.
    _, _, survival, height, _ = _tails(level, deviation, forward)
    survival = jnp.where(level > 0, survival, 1)
    # Its derivative divides by its square, which must not underflow.
    above &= survival > jnp.finfo(survival.dtype).tiny ** 0.45
    weight = jnp.where(above, 1 / jnp.where(above, survival, 1), 0)
    level = _positive(level)
    return weight, weight * height * (forward / level) / (_positive(deviation) * level)
