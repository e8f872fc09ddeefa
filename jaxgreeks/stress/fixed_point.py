"""A fixed point of any map, differentiated by the implicit function theorem.

At ``x = F(x, p)``, a change of ``p`` gives ``dx = (I - J)^-1 dF``, with ``J`` the Jacobian of ``F``
in ``x``. The inverse is the series ``I + J + J^2 + ...``, the later rounds of a small extra loss,
which converges wherever the fixed point is stable. No iteration is ever differentiated.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxgreeks._base.arrays import epsilon, float_type, standard_promotion
from jaxgreeks.clearing.iteration import iterate

Iterate = tuple[Array, ...]
Map = Callable[[Iterate], Iterate]

MOST_STEPS = 1_000_000


def _tolerance() -> Array:
    return jnp.asarray(max(1e-13, 8 * epsilon()), float_type())


@standard_promotion
def _sum_rounds(residual: Callable[[Array], Array], first: Array) -> Array:
    """Solve ``residual(x) = first`` for ``residual = I - J``; NaN if the series diverges."""

    # The latest term is carried by itself, so that it can fall below the rounding of the total.
    def add_round(state: Iterate) -> Iterate:
        total, term = state
        term = term - residual(term)
        return total + term, term

    scales: list[Array | float] = [jnp.abs(first), jnp.inf]
    found = iterate(add_round, (first, first), scales, _tolerance(), MOST_STEPS)
    total = found.state[0]
    return jnp.where(found.moving | jnp.isinf(total), jnp.nan, total)


@standard_promotion
def _solve_tangent(residual: Map, push: Iterate) -> Iterate:
    """As one vector, since JAX cannot transpose a solve of which some part is a constant."""
    flat, unravel = ravel_pytree(push)
    return unravel(
        jax.lax.custom_linear_solve(
            lambda x: ravel_pytree(residual(unravel(x)))[0], flat, _sum_rounds, _sum_rounds
        )
    )


def fixed_point(
    step: Map, start: Iterate, scales: Sequence[Array | float]
) -> tuple[Iterate, Array]:
    """Repeat ``step`` from ``start`` until no entry moves, relative to itself plus its scale.

    Returns:
        The last state, differentiable in all that ``step`` closes over, and whether it still moves.
    """

    def solve(_: Map, start: Iterate) -> tuple[Iterate, Array]:
        found = iterate(step, start, scales, _tolerance(), MOST_STEPS)
        return found.state, found.moving.astype(float_type())

    state, moving = jax.lax.custom_root(
        lambda x: jax.tree.map(jnp.subtract, x, step(x)),
        start,
        solve,
        _solve_tangent,
        has_aux=True,
    )
    return state, moving > 0
