"""The matrices of ``clearing.response`` in JAX: one inverse for each path, and their sums."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base import planner
from jaxgreeks._base.arrays import epsilon, matmul, take
from jaxgreeks._base.guards import batch_max

Squares = Float[Array, "paths n n"]

_SMALL = 12  # rows; matrix products gain nothing below this
_HALVED_UP_TO = 256  # rows; beyond, a library's factorisation is as fast, and compiles sooner
_HEAVY = 0.95  # columns with a larger sum could make a typical matrix ill-conditioned
_FUSED = 16  # up to this many paths are summed in one pass over memory


def _gauss_jordan(matrices: Squares) -> Squares:
    """With the paths in the vector lanes. A pivot of 0 means that there is no inverse."""
    size = matrices.shape[-1]

    def eliminate(j: Array, a: Array) -> Array:
        pivot = jnp.arange(size) == j
        row = jnp.where(pivot[:, None], 1, a[j]) / jnp.where(
            a[j, j] > 4 * epsilon(), a[j, j], jnp.nan
        )
        rest = jnp.where(pivot[:, None], 0, a) - a[:, j][:, None] * row
        return jnp.where(pivot[:, None, None], row, rest)

    return jax.lax.fori_loop(0, size, eliminate, matrices.transpose(1, 2, 0)).transpose(2, 0, 1)


@jax.jit
def invert(matrices: Squares) -> Squares:
    """The inverses of matrices ``I - B``, by halves and Schur complements.

    They are diagonally dominant by columns, so they need no pivoting, and zeros stay exact.
    """
    size, half = matrices.shape[-1], matrices.shape[-1] // 2
    if size > _HALVED_UP_TO:
        return jnp.linalg.inv(matrices)
    if size <= _SMALL:
        return _gauss_jordan(matrices)
    (a, b), (c, d) = (jnp.split(rows, [half], 2) for rows in jnp.split(matrices, [half], 1))
    first = invert(a)
    right, below = matmul(first, b), matmul(c, first)
    last = invert(d - matmul(c, right))
    corner = matmul(right, last)
    return jnp.block([[first + matmul(corner, below), -corner], [-matmul(last, below), last]])


def by_updates(
    holdings: list[Array], gets: Float[Array, "paths held firms"]
) -> Callable[[Array], Squares]:
    """The map from some rows of ``gets`` to ``(I - sum(holdings * gets))^-1``.

    Most firms have the same marginal claim on most paths. So it starts from the inverse ``Z`` for
    those, and changes the columns ``J`` that differ by ``C``, a few at a time (Woodbury)::

        Z + Z C (I - (Z C)[J])^-1 Z[J]
    """
    n, rank, pick = gets.shape[2], min(_SMALL, gets.shape[2]), jax.vmap(take)
    columns = jnp.stack(holdings).mT
    typical = ((gets.mean(axis=0) > 0.5) & (columns.sum(axis=2) < _HEAVY)).astype(gets.dtype)
    start = invert(jnp.eye(n) - jnp.sum(columns * typical[..., None], axis=0).T[None])[0]
    solved = matmul(columns, start.T)

    def update(z: Array, firms: Array, left: Array, right: Array) -> Squares:
        right = matmul(invert(jnp.eye(rank) - pick(left.mT, firms)), right)
        return sum((left[:, j, :, None] * right[:, j, None] for j in range(rank)), z)

    def inverses(gets: Array) -> Squares:
        changes = (gets - typical).swapaxes(0, 1)
        differs = jnp.any(changes != 0, axis=0).astype(gets.dtype)
        seen = matmul(differs, jnp.tri(n, dtype=gets.dtype).T)

        def select(k: Array | int, tables: Array) -> tuple[Array, Array]:
            """Each path's next firms that differ, and their rows of ``tables`` times the change."""
            firms = jnp.sum(seen[:, None] <= k * rank + jnp.arange(rank)[:, None], 2, jnp.int32)
            real, firms = firms < n, jnp.minimum(firms, n - 1)
            pairs = zip(tables, changes, strict=True)
            rows = [take(x, firms) * (real * pick(by, firms))[..., None] for x, by in pairs]
            return firms, sum(rows[1:], rows[0])

        def next_update(k: Array, z: Squares) -> Squares:
            firms, changed = select(k, columns)
            return update(z, firms, matmul(z, changed.mT).mT, pick(z, firms))

        firms, left = select(0, solved)
        rounds = batch_max(jnp.ceil(seen.max() / rank).astype(jnp.int32))
        return jax.lax.fori_loop(
            1, rounds, next_update, update(start, firms, left, take(start, firms))
        )

    return inverses


def sum_entries(
    groups: int,
    funds: Callable[[Any], Float[Array, "paths firms assets"]],
    state: Any,
    gets: Float[Array, "paths claims firms"],
    growth: Float[Array, "paths kinds assets"],
    moves: Float[Array, "paths assets directions"] | None,
) -> list[Array]:
    """Each group's sum of ``gets[c, i] * Z[i, j] * growth[k, j]``, with ``Z = funds(state)``.

    If there are ``moves``, also the sum of squares, and ``Z @ moves`` on each path. Only a few
    paths have their ``Z`` at a time.
    """
    paths, firms = len(gets), gets.shape[2]
    size = groups * firms * max(firms, growth.shape[2])
    points = planner.solves_at_once(size, -(-paths // groups))
    width = points * groups

    def in_steps(x: Array) -> Array:
        padding = [(0, -paths % width)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, padding).reshape(-(-paths // width), width, *x.shape[1:])

    def entries(gets: Array, z: Array, growth: Array) -> Array:
        return gets[..., None, :, :, None] * growth[..., None, None, :] * z[..., None, None, :, :]

    def add(sums: list[Array], step: Any) -> tuple[list[Array], Array | None]:
        state, gets, growth, moves = step
        z = funds(state)
        parts = [x.reshape(points, groups, *x.shape[1:]) for x in (gets, z, growth)]
        if points <= _FUSED:
            terms = [entries(*(x[point] for x in parts)) for point in range(points)]
            sums = [sum((term**k for term in terms), total) for k, total in enumerate(sums, 1)]
        else:
            sums = [total + jnp.sum(entries(*parts) ** k, 0) for k, total in enumerate(sums, 1)]
        return sums, None if moves is None else matmul(z, moves)

    zero = jnp.zeros((groups, growth.shape[1], *gets.shape[1:], growth.shape[2]), growth.dtype)
    steps = jax.tree.map(in_steps, (state, gets, growth, moves))
    sums, moved = jax.lax.scan(add, [zero] * (1 if moves is None else 2), steps)
    return sums if moved is None else [*sums, moved.reshape(-1, *moved.shape[2:])[:paths].T]
