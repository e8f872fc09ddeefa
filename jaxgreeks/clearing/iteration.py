"""Repeat a step until every entry has settled."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxgreeks._base import planner
from jaxgreeks._base.arrays import Block, sum_last
from jaxgreeks._base.guards import batch_max

T = TypeVar("T")
Blocks = tuple[Block, ...]
ByPath = Bool[Array, " paths"]

_GATHERED = 16  # unsettled paths in a tile


def _apart(step: Callable[[Blocks], Blocks], state: Blocks, tolerance: Array) -> Blocks:
    """A branch that is always taken keeps XLA from fusing one step into each gather of the next.
    An accelerator would wait for the host at a branch, and it honours a barrier."""
    if not planner.hardware().cpu:
        return jax.lax.optimization_barrier(step(state))
    return jax.lax.cond(
        batch_max(tolerance >= 0), lambda: step(state), lambda: jax.tree.map(jnp.zeros_like, state)
    )


def _moves(old: Block, new: Block, floor: Array | float, tolerance: Array) -> Array:
    allowed = tolerance * (jnp.abs(new) + floor) + float(jnp.finfo(new.dtype).tiny)
    return jnp.abs(new - old) > allowed


class Iteration(NamedTuple):
    """The last two states of :func:`iterate`, and whether they differ by more than it allows."""

    previous: Blocks
    state: Blocks
    moving: Bool[Array, ""]
    floors: Sequence[Array | float]
    tolerance: Array

    def moving_paths(self) -> ByPath:
        """Which paths do. That is one more pass over the block, so it is made only if any does."""

        def by_path() -> ByPath:
            parts = zip(self.previous, self.state, self.floors, strict=True)
            return jnp.vstack([_moves(*part, self.tolerance) for part in parts]).any(axis=0)

        none = jnp.zeros(self.state[0].shape[1], bool)
        return jax.lax.cond(batch_max(self.moving), by_path, lambda: none)


def iterate(
    step: Callable[[Blocks], Blocks],
    state: Blocks,
    floors: Sequence[Array | float],
    tolerance: Array,
    limit: int,
) -> Iteration:
    """Step until no entry ``x`` moves by more than ``tolerance * (|x| + floor)``.

    Steps come in pairs, so that two buffers take turns and nothing is copied. NaN counts as
    settled: more steps cannot mend it, and the caller will see it. It gives up after about
    ``limit`` steps.
    """
    step, pairs = jax.jit(step), planner.steps_between_tests() // 2

    def pair(_: Array, states: tuple[Blocks, Blocks]) -> tuple[Blocks, Blocks]:
        old = _apart(step, states[1], tolerance)
        return old, _apart(step, old, tolerance)

    def count_moves(old: Block, new: Block, floor: Array | float) -> Array:
        moves = _moves(old, new, floor, tolerance).astype(new.dtype)
        return sum_last(moves.reshape(math.gcd(new.size, 16), -1)).sum()

    def advance(carry: tuple) -> tuple:
        states = jax.lax.fori_loop(0, pairs, pair, carry[0])
        return states, sum(map(count_moves, *states, floors)) > 0, carry[2] + 2 * pairs

    start = ((state, state), jnp.array(True), 0)
    states, moves, _ = jax.lax.while_loop(
        lambda c: batch_max(c[1]) & (c[2] < limit), advance, start
    )
    return Iteration(*states, moves, floors, tolerance)


def in_tiles(solve: Callable[[T], tuple[Block, ByPath]], blocks: T) -> tuple[Block, ByPath]:
    """An iteration on a few paths of ``blocks`` at a time, and the paths that still move.

    On a CPU a tile stays in the cache, and stops as soon as its own paths have settled.
    """
    rows, paths = jax.tree.leaves(blocks)[0].shape
    width = planner.paths_in_tile(rows, paths)
    if width == paths:
        return solve(blocks)

    def add_tile(k: Array, state: tuple[Block, ByPath]) -> tuple[Block, ByPath]:
        first = jnp.minimum(k * width, paths - width)
        tile = jax.tree.map(lambda x: jax.lax.dynamic_slice_in_dim(x, first, width, 1), blocks)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=-1)
        return jax.tree.map(put, state, solve(tile))

    start = (jnp.zeros_like(jax.tree.leaves(blocks)[0]), jnp.zeros(paths, bool))
    return jax.lax.fori_loop(0, -(-paths // width), add_tile, start)


def finish_unsettled(
    solve: Callable[[Block, T], Block], state: Block, unsettled: ByPath, blocks: T
) -> Block:
    """``state``, with ``solve(state, blocks)`` in its ``unsettled`` paths.

    Those are gathered into tiles first, since ``solve`` factorises a matrix for each path that it
    is given. An accelerator waits for the host in each tile, so it gets wider ones.
    """
    paths = len(unsettled)
    width = min(paths, _GATHERED if planner.hardware().cpu else max(_GATHERED, paths // 64))

    def finish() -> Block:
        (order,) = jnp.nonzero(unsettled, size=paths + -paths % width, fill_value=paths)

        def add_tile(k: Array, state: Block) -> Block:
            chosen = jax.lax.dynamic_slice_in_dim(order, k * width, width)
            # A place beyond the block reads its last path, and is dropped when it is written.
            tile = jax.tree.map(lambda x: x.at[:, chosen].get(mode="clip"), (state, blocks))
            return state.at[:, chosen].set(solve(*tile), mode="drop")

        return jax.lax.fori_loop(0, -(-batch_max(unsettled.sum()) // width), add_tile, state)

    return jax.lax.cond(batch_max(unsettled.any()), finish, lambda: state)
