"""The slopes of the equations, and one step of Newton's method within bounds.

Equity has the engine's own Delta and vega. The slopes of its risk and of default would need second
derivatives of the engine, or noisy ones. They are taken by autodiff from a firm that stands alone
with the same value and risk: that changes the speed, but not the solution. Without holdings they
are exact.
"""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import matmul, standard_promotion
from jaxgreeks._base.bisection import bisect
from jaxgreeks.calibration.observation import Observation, on_its_own, risk
from jaxgreeks.calibration.solution import SHORT, TINY
from jaxgreeks.calibration.task import Task

_FARTHEST = 10.0  # the log of the factor on a firm's value, at which it defaults as in the engine
_HALVINGS = 18
_LEAST_SLOPE = 1e-5


@eqx.filter_jit
@standard_promotion
def linearise(task: Task, unknowns: Array, seen: Observation) -> tuple[Array, Array]:
    """The slopes of the equations, ``[3 firms, 3 firms]``, and how far each unknown may step."""
    (spot, volatility), expected = jnp.exp(unknowns[:2]), unknowns[2]
    equity, value = seen.levels[0], jnp.maximum(seen.value, TINY)
    _, equity_shares = risk(seen.delta[0], spot * volatility, task.terms)
    value_risk, value_shares = risk(seen.delta[1], spot * volatility, task.terms)
    width = value_risk / value * jnp.sqrt(task.terms.maturity)
    firms = task.alone().diluted(cast(np.ndarray, jnp.minimum(spot / value, 1)))
    here = jnp.stack([jnp.log(value), jnp.log(width), expected])

    def figures(at: Array) -> Array:
        return on_its_own(task, firms, at)

    def slopes(at: Array) -> Float[Array, "figures unknowns firms 1"]:
        moves = jnp.broadcast_to(jnp.eye(3, dtype=at.dtype)[..., None], (3, *at.shape))
        return jax.vmap(lambda move: jax.jvp(figures, (at,), (move,))[1], out_axes=1)(moves)[
            ..., None
        ]

    # The first axes are equity and value, and then the firms; the last is spots, then volatilities.
    d_equity, d_value = jnp.concatenate([seen.delta * spot, seen.vega * volatility], axis=-1)
    d_equity, d_value = d_equity / equity[:, None], d_value / value[:, None]
    d_width = jnp.tile(value_shares, 2) - d_value
    of_equity, of_delta, of_default = slopes(here)
    d_risk = jnp.tile(equity_shares, 2) + of_delta[0] * d_value + of_delta[1] * d_width
    if task.linked and task.quote is not None:
        default = jnp.log(jnp.fmax(seen.levels[2], SHORT * task.quote).clip(1e-12, 1 - 1e-6))
        ends = (here[0] - _FARTHEST, here[0] + _FARTHEST)
        alike, _ = bisect(lambda x: figures(here.at[0].set(x))[2] < default, *ends, _HALVINGS)
        of_default = slopes(here.at[0].set(alike))[2]
    d_default = of_default[0] * d_value + of_default[1] * d_width

    rows = [
        [d_equity, jnp.diag(of_equity[2, :, 0] / equity)],
        [d_default if task.implied else d_risk, jnp.diagflat(of_delta[2])],
        [d_default, jnp.diagflat(jnp.maximum(of_default[2], _LEAST_SLOPE))],
    ]
    reach = jnp.minimum(jnp.maximum(2 * width * value, equity) / spot, 1)
    return jnp.nan_to_num(jnp.block(rows)), jnp.stack([reach, 1 + 0 * reach, 0.05 + expected])


def restricted(jacobian: Array, free: Array) -> Array:
    """The matrix of the ``free`` unknowns and their equations; the identity for the others."""
    return jnp.where(free[:, None] & free, jacobian, jnp.eye(len(free), dtype=jacobian.dtype))


@jax.jit
@standard_promotion
def bounded_step(jacobian: Array, residual: Array, low: Array, high: Array) -> Array:
    """A Newton step within bounds. An unknown that meets one gives up its own equation.

    So a firm that cannot be fitted does not drag the others from their targets.
    """
    # Nothing may depend on an unknown, as on the volatility of a firm that cannot default.
    jacobian += jnp.diag(jnp.where(jnp.abs(jacobian.diagonal()) < TINY**0.5, TINY**0.5, 0))

    def attempt(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, free, _ = state
        right = jnp.where(free, -residual - matmul(jacobian, jnp.where(free, 0, step)), step)
        step = jnp.nan_to_num(jnp.linalg.solve(restricted(jacobian, free), right))
        excess = jnp.where(free, jnp.maximum(step - high, low - step), 0)
        worst = (excess > 0) & (excess >= excess.max() / 2)
        return jnp.where(worst, jnp.clip(step, low, high), step), free & ~worst, worst.any()

    start = (jnp.zeros_like(residual), low < high, jnp.array(True))
    return jax.lax.while_loop(lambda state: state[2], attempt, start)[0]
