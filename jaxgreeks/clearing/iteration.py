"""Repeat a step until every entry has settled."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block
from jaxgreeks._base.guards import batch_max

State = tuple[Block, ...]

_STRIDE = 4  # steps between two tests, since a test costs more than a step


def iterate(
    step: Callable[[State], State],
    state: State,
    floors: Sequence[Array | float],
    tolerance: Array,
    limit: int,
) -> tuple[State, Array]:
    """Step until no entry ``x`` moves by more than ``tolerance * (|x| + floor)``.

    NaN counts as settled: more steps cannot mend it, and the caller will see it.

    Returns:
        The last state, and whether it still moves after about ``limit`` steps.
    """

    def moves(new: Block, old: Block, floor: Array | float) -> Array:
        allowed = tolerance * (jnp.abs(new) + floor) + float(jnp.finfo(new.dtype).tiny)
        return jnp.any(jnp.abs(new - old) > allowed)

    def advance(carry: tuple) -> tuple:
        state, _, steps = carry
        old, new = jax.lax.fori_loop(0, _STRIDE, lambda _, s: (s[1], step(s[1])), (state, state))
        moving = jnp.stack([moves(*parts) for parts in zip(new, old, floors, strict=True)])
        return new, batch_max(moving.any()), steps + _STRIDE

    start = (state, jnp.array(True), 0)
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < limit), advance, start)[:2]
