"""Repeat a step until every entry has settled."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base import planner
from jaxgreeks._base.arrays import Block, sum_last
from jaxgreeks._base.guards import batch_max

Blocks = tuple[Block, ...]


def _apart(step: Callable[[Blocks], Blocks], state: Blocks, tolerance: Array) -> Blocks:
    """A branch that is always taken keeps XLA from fusing one step into each gather of the next.
    An accelerator would wait for the host at a branch, and it honours a barrier."""
    if not planner.hardware().cpu:
        return jax.lax.optimization_barrier(step(state))
    return jax.lax.cond(
        batch_max(tolerance >= 0), lambda: step(state), lambda: jax.tree.map(jnp.zeros_like, state)
    )


def iterate(
    step: Callable[[Blocks], Blocks],
    state: Blocks,
    floors: Sequence[Array | float],
    tolerance: Array,
    limit: int,
) -> tuple[Blocks, Array]:
    """Step until no entry ``x`` moves by more than ``tolerance * (|x| + floor)``.

    Steps come in pairs, so that two buffers take turns and nothing is copied. NaN counts as
    settled: more steps cannot mend it, and the caller will see it.

    Returns:
        The last state, and whether it still moves after about ``limit`` steps.
    """
    step, pairs = jax.jit(step), planner.steps_between_tests() // 2

    def pair(_: Array, states: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
        old = _apart(step, states[1], tolerance)
        return old, _apart(step, old, tolerance)

    def moving(old: Block, new: Block, floor: Array | float) -> Array:
        allowed = tolerance * (jnp.abs(new) + floor) + float(jnp.finfo(new.dtype).tiny)
        moves = (jnp.abs(new - old) > allowed).astype(new.dtype)
        return sum_last(moves.reshape(math.gcd(new.size, 16), -1)).sum()

    def advance(carry: tuple) -> tuple:
        states = jax.lax.fori_loop(0, pairs, pair, carry[0])
        return states, sum(map(moving, *states, floors)) > 0, carry[2] + 2 * pairs

    start = ((state, state), jnp.array(True), 0)
    states, moves, _ = jax.lax.while_loop(
        lambda c: batch_max(c[1]) & (c[2] < limit), advance, start
    )
    return states[1], moves


def in_tiles(solve: Callable[[Any], tuple[Block, Array]], blocks: Any) -> tuple[Block, Array]:
    """An iteration on a few paths of ``blocks`` at a time, and whether any still moves.

    On a CPU a tile stays in the cache, and stops as soon as its own paths have settled.
    """
    rows, paths = jax.tree.leaves(blocks)[0].shape
    width = planner.paths_in_tile(rows, paths)
    if width == paths:
        return solve(blocks)

    def add_tile(k: Array, state: tuple[Block, Array]) -> tuple[Block, Array]:
        first = jnp.minimum(k * width, paths - width)
        tile = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, width, 1), blocks)
        solved, moves = solve(tile)
        return jax.lax.dynamic_update_slice_in_dim(state[0], solved, first, 1), state[1] | moves

    start = (jnp.zeros_like(jax.tree.leaves(blocks)[0]), jnp.array(False))
    return jax.lax.fori_loop(0, -(-paths // width), add_tile, start)
