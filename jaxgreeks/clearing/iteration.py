"""Repeat a step until every entry has settled."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks.clearing.kernels import Block
from jaxgreeks.model.arrays import sum_last
from jaxgreeks.model.guards import batch_max

State = tuple[Block, ...]


def _tiny(x: Array) -> float:
    return float(jnp.finfo(x.dtype).tiny)


def iterate(
    step: Callable[[State], State],
    state: State,
    floors: Sequence[Array | float],
    tolerance: Array,
    limit: int,
) -> tuple[State, Array]:
    """Step until no entry ``x`` moves by more than ``tolerance * (|x| + floor)``.

    Each loop body holds a single step, since XLA would fuse consecutive gathers and recompute them
    many times over. A test costs more than a step, so tests thin out while the error is large.

    Returns:
        The last state, and whether it still moves after about ``limit`` steps.
    """

    def advance(carry: tuple) -> tuple:
        state, done, steps = carry
        old, state = jax.lax.fori_loop(0, steps, lambda _, s: (s[1], step(s[1])), (state, state))
        excess = [
            jnp.abs(x - last) / (tolerance * (jnp.abs(x) + floor) + _tiny(x)) - 1
            for x, last, floor in zip(state, old, floors, strict=True)
        ]
        # NaN counts as settled: more steps cannot mend it, and the caller will see it.
        error = sum(sum_last(jnp.where(x > 0, x, 0).ravel()) for x in excess)
        halvings = jnp.where(error > 0, jnp.log2(2 + jnp.minimum(error, 1e9)), 0).astype(jnp.int32)
        done += steps
        return state, done, batch_max(jnp.minimum(halvings, done))

    start = (state, jnp.int32(0), jnp.int32(4))
    state, _, steps = jax.lax.while_loop(lambda c: (c[2] > 0) & (c[1] < limit), advance, start)
    return state, steps > 0


def in_chunks(solve: Callable[[Any], Block], blocks: Any) -> Block:
    """Apply ``solve`` to a few paths of ``blocks`` at a time.

    On a CPU a chunk stays in cache, and stops as soon as its own paths have settled.
    """
    rows, paths = jax.tree.leaves(blocks)[0].shape
    width = 128 if 64 < rows <= 2048 else 1 << max((2**12 // rows).bit_length() - 1, 4)
    if paths < 2 * width or jax.default_backend() != "cpu":
        return solve(blocks)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (0, -paths % width)), mode="edge")
        return padded.reshape(rows, -1, width).swapaxes(0, 1)

    solved = jax.lax.map(solve, jax.tree.map(split, blocks))
    return solved.swapaxes(0, 1).reshape(rows, -1)[:, :paths]
