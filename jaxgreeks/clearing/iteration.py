"""Repeat a step until every entry has settled."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxgreeks.clearing.kernels import Block
from jaxgreeks.clearing.system import System
from jaxgreeks.model.arrays import sum_last
from jaxgreeks.model.guards import batch_max

State = tuple[Block, ...]

_FIRST_STEPS = 4


def shared_by(claims: int, compute: Callable[[], Block], tolerance: Array) -> Block:
    """``compute()``, evaluated once however many claims use it.

    XLA would fuse a copy into each user, and it drops optimisation barriers before it fuses. A
    branch that is always taken keeps it from doing so.
    """
    if claims < 2:
        return compute()
    shape = jax.eval_shape(compute)
    return jax.lax.cond(
        batch_max(tolerance > 0), compute, lambda: jnp.zeros(shape.shape, shape.dtype)
    )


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
    many times over. A test costs more than a step, so the next one falls where the rate of
    convergence so far predicts the end.

    Returns:
        The last state, and whether it still moves after about ``limit`` steps.
    """

    def advance(carry: tuple) -> tuple:
        state, done, steps, earlier = carry
        old, state = jax.lax.fori_loop(0, steps, lambda _, s: (s[1], step(s[1])), (state, state))
        excess = [
            jnp.abs(x - last) / (tolerance * (jnp.abs(x) + floor) + _tiny(x)) - 1
            for x, last, floor in zip(state, old, floors, strict=True)
        ]
        # NaN counts as settled: more steps cannot mend it, and the caller will see it.
        error = sum(sum_last(jnp.where(x > 0, x, 0).ravel()) for x in excess)
        digits = jnp.log1p(jnp.minimum(error, 1e30)).astype(jnp.float32)
        rate = jnp.maximum((earlier - digits) / steps, 1e-3)
        done += steps
        needed = jnp.minimum(1 + digits / rate, jnp.clip(2 * done - _FIRST_STEPS, 1, limit - done))
        return (
            state,
            done,
            batch_max(jnp.where(error > 0, jnp.maximum(needed, 1), 0).astype(jnp.int32)),
            digits,
        )

    start = (state, jnp.int32(0), jnp.int32(_FIRST_STEPS), jnp.float32(0))
    state, _, steps, _ = jax.lax.while_loop(lambda c: (c[2] > 0) & (c[1] < limit), advance, start)
    return state, steps > 0


def in_chunks(solve: Callable[[System, Any], Block], system: System, blocks: Any) -> Block:
    """Apply ``solve`` to a few paths of ``blocks`` at a time.

    On a CPU a chunk stays in cache, and stops as soon as its own paths have settled. For the same
    reasons, a ``vmap`` over chunks that fill the cache becomes a loop.
    """
    rows, paths = jax.tree.leaves(blocks)[0].shape
    if jax.default_backend() != "cpu":
        return solve(system, blocks)
    chunked = partial(_chunked, solve)
    return (sequential_vmap(chunked) if rows * paths >= 2048 else chunked)(system, blocks)


def _chunked(solve: Callable[[System, Any], Block], system: System, blocks: Any) -> Block:
    rows, paths = jax.tree.leaves(blocks)[0].shape
    width = 128 if 64 < rows <= 2048 else 1 << max((2**12 // rows).bit_length() - 1, 4)
    if paths < 2 * width:
        return solve(system, blocks)

    def split(x: Array) -> Array:
        padded = jnp.pad(x, ((0, 0), (0, -paths % width)), mode="edge")
        return padded.reshape(rows, -1, width).swapaxes(0, 1)

    solved = jax.lax.map(partial(solve, system), jax.tree.map(split, blocks))
    return solved.swapaxes(0, 1).reshape(rows, -1)[:, :paths]
