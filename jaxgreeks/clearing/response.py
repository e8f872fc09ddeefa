"""The whole Jacobian of the fixed point, ``(I - B)^-1``, for each path of a block.

This is the derivative rule of ``implicit`` applied to all directions at once. Paths differ from a
typical one only in the few firms whose state differs, so the typical inverse is computed once and
each path gets a low-rank (Woodbury) update. ``I - B`` is column diagonally dominant, so the small
eliminations need no pivoting.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import matmul, record, take
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.kernels import Block, Gather
from jaxgreeks.clearing.linear import solve_linear
from jaxgreeks.clearing.system import System

_RANK = 12  # firms in one update
_CHUNK = 16  # paths that take further updates together on a CPU
_ITERATE_FROM = 512  # firms; beyond this, sparse iteration beats dense updates
_SMALL = 128  # firms; up to here, elimination is done before LAPACK has woken its threads
_HEAVY = 0.95  # columns with a larger sum could make the typical matrix ill-conditioned

Response = Float[Array, "paths firms firms"]


@record
class Typical:
    """The inverse for one typical path, and what the updates need of it, for each held claim."""

    slopes: tuple[Float[Array, "firms 1"], ...]
    inverse: Float[Array, "firms firms"]
    columns: tuple[Float[Array, "firms firms"], ...]  # the transposed holdings
    solved: tuple[Float[Array, "firms firms"], ...]  # the transpose of inverse @ holdings


def typical_response(system: System, slopes: Sequence[Float[Array, "firms 1"]]) -> Typical | None:
    """Invert ``I - B`` at ``slopes``; ``None`` if :func:`response` will not need it."""
    n, kernels = system.firms, system.forward.kernels
    if not kernels or (n > _ITERATE_FROM and all(isinstance(k, Gather) for k in kernels)):
        return None
    light = [jnp.where(w > _HEAVY, 0, s) for s, w in zip(slopes, system.share_held, strict=True)]
    matrices = [kernel.todense(n) for kernel in kernels]
    feedback = sum(matrix * slope.T for matrix, slope in zip(matrices, light, strict=True))
    matrix = jnp.eye(n, dtype=system.debt.dtype) - feedback
    inverse = _invert_small(matrix[None])[0] if n <= _SMALL else jnp.linalg.inv(matrix)
    solved = tuple(matmul(inverse, matrix).T for matrix in matrices)
    return Typical(tuple(light), inverse, tuple(matrix.T for matrix in matrices), solved)


def _invert_small(matrix: Float[Array, "paths k k"]) -> Float[Array, "paths k k"]:
    """Gauss-Jordan elimination, vectorised over paths."""
    k = matrix.shape[-1]

    def eliminate(j: Array, a: Array) -> Array:
        pivot = jnp.arange(k) == j
        row = jnp.where(pivot[:, None], 1, a[j]) / a[j, j]
        rest = jnp.where(pivot[None, :, None], 0, a) - a[:, j][:, None] * row
        return jnp.where(pivot[:, None, None], row, rest)

    return jax.lax.fori_loop(0, k, eliminate, matrix.transpose(1, 2, 0)).transpose(2, 0, 1)


_pick = jax.vmap(take)


def _differs(changes: Sequence[Array]) -> Array:
    return jnp.any(jnp.stack(changes) != 0, axis=0)


def _select(
    changes: Sequence[Array], start: Array | int, tables: Sequence[Array]
) -> tuple[Array, Array]:
    """Each path's next few differing firms, and their rows of ``tables`` times the change."""
    seen = jnp.cumsum(_differs(changes), axis=1, dtype=jnp.int32)
    n = seen.shape[1]
    wanted = start + jnp.arange(min(_RANK, n))
    firms = jnp.sum(seen[:, None] <= wanted[:, None], axis=2, dtype=jnp.int32)
    real, firms = firms < n, jnp.minimum(firms, n - 1)
    rows = [
        take(table, firms) * jnp.where(real, _pick(change, firms), 0)[..., None]
        for table, change in zip(tables, changes, strict=True)
    ]
    return firms, sum(rows[1:], rows[0])


def _update(inverse: Array, firms: Array, left: Array, right: Array) -> Response:
    """``inverse + left^T (I - left[firms])^-1 right``; the outer product fuses with the sum."""
    k = firms.shape[1]
    right = matmul(_invert_small(jnp.eye(k, dtype=left.dtype) - _pick(left.mT, firms)), right)
    return sum((left[:, j, :, None] * right[:, j, None] for j in range(k)), inverse)


def _by_updates(typical: Typical, slopes: Sequence[Block]) -> Response:
    changes = [(slope - base).T for slope, base in zip(slopes, typical.slopes, strict=True)]
    firms, solved = _select(changes, 0, typical.solved)
    first = _update(typical.inverse, firms, solved, take(typical.inverse, firms))
    paths, n, _ = first.shape
    if n <= _RANK:
        return first

    # Paths that need further updates take them in chunks, the least typical first.
    needed = -(-_differs(changes).sum(axis=1, dtype=jnp.int32) // _RANK)
    width = math.gcd(paths, _CHUNK) if jax.default_backend() == "cpu" else paths
    chunks = jnp.argsort(-needed).reshape(-1, width)

    def finish(index: Array, inverses: Response) -> Response:
        chosen = chunks[index]
        own = [take(change, chosen) for change in changes]

        def next_update(i: Array, inverse: Response) -> Response:
            firms, columns = _select(own, i * _RANK, typical.columns)
            return _update(inverse, firms, matmul(inverse, columns.mT).mT, _pick(inverse, firms))

        rounds = batch_max(needed[chosen[0]])
        done = jax.lax.fori_loop(1, rounds, next_update, take(inverses, chosen))
        return inverses.at[chosen].set(done, unique_indices=True, mode="promise_in_bounds")

    return jax.lax.fori_loop(0, batch_max(jnp.sum(needed[chunks[:, 0]] > 1)), finish, first)


def response(system: System, typical: Typical | None, slopes: Sequence[Block]) -> Array:
    """``(I - B)^-1`` at the held claims' ``slopes``; the identity if nothing is held."""
    identity = jnp.eye(system.firms, dtype=system.debt.dtype)
    # The inverse is piecewise constant in the assets.
    system, typical, slopes = jax.lax.stop_gradient((system, typical, slopes))
    if not slopes:
        return identity[None]
    if typical is not None:
        return _by_updates(typical, slopes)
    return jax.lax.map(
        lambda path: solve_linear(
            system, [jnp.broadcast_to(s[:, None], identity.shape) for s in path], False, identity
        ),
        [slope.T for slope in slopes],
    )
