"""Repeat a step until every entry has settled."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxgreeks._base.arrays import sum_last
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.clearing.system import System

State = tuple[Block, ...]
T = TypeVar("T")

_FIRST_PAIRS = 2


def apart(compute: Callable[[], T], tolerance: Array) -> T:
    """``compute()``, in kernels of its own.

    XLA would fuse a copy into each user, and it drops optimisation barriers before it fuses. A
    branch that is always taken keeps it from doing so.
    """
    shapes = jax.eval_shape(compute)
    return jax.lax.cond(
        batch_max(tolerance > 0), compute, lambda: jax.tree.map(jnp.zeros_like, shapes)
    )


def shared_by(claims: int, compute: Callable[[], Block], tolerance: Array) -> Block:
    """``compute()``, evaluated once however many claims use it."""
    return compute() if claims < 2 else apart(compute, tolerance)


def _excess(new: Block, old: Block, floor: Array | float, tolerance: Array) -> Array:
    """The sum of the moves beyond their tolerance, in units of it."""
    allowed = tolerance * (jnp.abs(new) + floor) + float(jnp.finfo(new.dtype).tiny)
    excess = jnp.abs(new - old) / allowed - 1
    # NaN counts as settled: more steps cannot mend it, and the caller will see it.
    return sum_last(jnp.where(excess > 0, excess, 0).reshape(math.gcd(new.size, 16), -1)).sum()


def iterate(
    step: Callable[[State], State],
    state: State,
    floors: Sequence[Array | float],
    tolerance: Array,
    limit: int,
) -> tuple[State, Array]:
    """Step until no entry ``x`` moves by more than ``tolerance * (|x| + floor)``.

    Steps come in pairs, so that two buffers take turns and nothing is copied. A test costs more
    than a step, so the next one falls where the rate of convergence so far predicts the end.

    Returns:
        The last state, and whether it still moves after about ``limit`` steps.
    """
    step, most = jax.jit(step), limit // 2

    def pair(_: Array, states: tuple[State, State]) -> tuple[State, State]:
        # Both steps stand apart, so that they compile and round alike and can agree exactly.
        old = apart(lambda: step(states[1]), tolerance)
        return old, apart(lambda: step(old), tolerance)

    def advance(carry: tuple) -> tuple:
        states, (pairs, done, earlier) = carry
        pairs, done = batch_max(pairs), batch_max(done)
        old, new = states = jax.lax.fori_loop(0, pairs.astype(jnp.int32), pair, states)
        error = sum(_excess(*parts, tolerance) for parts in zip(new, old, floors, strict=True))
        digits = jnp.log1p(jnp.minimum(error, 1e30)).astype(jnp.float32)
        rate = jnp.maximum((earlier - digits) / pairs, 1e-3)
        done += pairs
        needed = jnp.minimum(jnp.ceil(digits / rate), jnp.minimum(6 * done, most - done))
        pairs = batch_max(jnp.where(error > 0, jnp.maximum(needed, 1), 0))
        return states, jnp.stack([pairs, done, digits])

    # At the start, every entry is taken to be wrong by its own size.
    digits = jnp.log(state[0].size / tolerance)
    start = (state, state), jnp.array([_FIRST_PAIRS, 0, digits], jnp.float32)
    states, counts = jax.lax.while_loop(
        lambda c: batch_max((c[1][0] > 0) & (c[1][1] < most)), advance, start
    )
    return states[1], batch_max(counts[0] > 0)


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
