"""Solve ``(I - B) x = b`` and its transpose for a block of paths, each with its own ``B``."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base import planner
from jaxgreeks._base.arrays import Block, epsilon
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.iteration import Blocks, ByPath, finish_unsettled, in_tiles, iterate
from jaxgreeks.clearing.portable.gathers import with_gathers
from jaxgreeks.clearing.system import System

_DIRECT_UP_TO = 1024  # firms; beyond this a factorisation for each path costs too much
_KRYLOV_SIZE = 30


def step_limit(system: System) -> int:
    """How many plain steps to try before a stronger method: enough to cross a long chain."""
    return 200 + min(system.firms, 1000)


def most_corrections(system: System) -> int:
    """How many Newton corrections to try before giving up. Krylov ones are only approximate."""
    return 50 if system.firms <= _DIRECT_UP_TO else 1000


def polishing_steps(system: System) -> int:
    """How many plain steps follow a correction."""
    return 4 if system.firms <= _DIRECT_UP_TO else step_limit(system)


def feedback(system: System, slopes: Sequence[Block], transpose: bool, x: Block) -> Block:
    """``B x`` or ``B^T x``, given the slopes of the held claims."""
    pairs = zip(system.transposed if transpose else system.holdings, slopes, strict=True)
    terms = [slope * (matrix @ x) if transpose else matrix @ (slope * x) for matrix, slope in pairs]
    return sum(terms[1:], terms[0])


def correct(
    system: System, slopes: Sequence[Block], transpose: bool, b: Block, damping: float = 0.0
) -> Block:
    """Solve many paths at a time: by LU, or approximately by GMRES on a large network."""
    import jax.scipy.linalg  # here, since a run on the native kernel never needs them
    import jax.scipy.sparse.linalg

    n = system.firms

    def by_factorisation(path: tuple) -> Array:
        slope, b = path
        terms = (matrix.todense(n) * s for matrix, s in zip(system.holdings, slope, strict=True))
        factors = jax.scipy.linalg.lu_factor((1 + damping) * jnp.eye(n, dtype=b.dtype) - sum(terms))
        return jax.scipy.linalg.lu_solve(factors, b, trans=int(transpose))

    def by_gmres(path: tuple) -> Array:
        slope, b = jax.tree.map(lambda x: x[:, None], path)
        apply = partial(feedback, system, slope, transpose)
        size = jnp.maximum(jnp.abs(b).max(), jnp.finfo(b.dtype).tiny)
        x, _ = jax.scipy.sparse.linalg.gmres(
            lambda x: x - apply(x), b / size, tol=epsilon() ** 0.5, restart=_KRYLOV_SIZE, maxiter=4
        )
        return jnp.nan_to_num(x[:, 0], posinf=0, neginf=0) * size

    direct, paths = n <= _DIRECT_UP_TO, b.shape[1]
    width = planner.solves_at_once(n * n if direct else _KRYLOV_SIZE * n, paths)
    by_path = jax.tree.map(
        lambda x: jnp.pad(x.T, ((0, -paths % width), (0, 0))).reshape(-1, width, n),
        (list(slopes), b),
    )
    solved = jax.lax.map(jax.vmap(by_factorisation if direct else by_gmres), by_path)
    return solved.reshape(-1, n)[:paths].T


def _solve_directly(
    system: System, transpose: bool, total: Block, equations: tuple[Block, Sequence[Block]]
) -> Block:
    """Correct ``total`` until it solves the equations with this right side and these slopes."""
    b, slopes = equations
    apply, tolerance = partial(feedback, system, slopes, transpose), system.tolerances[1]
    limit = most_corrections(system)

    # The remainder is carried by itself, so that it can fall below the rounding of the total.
    def refine(state: tuple) -> tuple:
        total, remainder, _, rounds = state
        step = correct(system, slopes, transpose, remainder)
        total, remainder = jax.lax.fori_loop(
            0,
            polishing_steps(system),
            lambda _, pair: (pair[0] + pair[1], apply(pair[1])),
            (total + step, remainder - step + apply(step)),
        )
        size = jnp.abs(total)
        # Growth of 1 / epsilon means that I - B is singular to working precision.
        singular = size.max(axis=0) * epsilon() > jnp.abs(b).sum(axis=0)
        floor = jnp.abs(b) + epsilon() * size.max(axis=0)
        moving = jnp.any(jnp.abs(remainder) > tolerance * (size + floor))
        failed = singular | (moving & (rounds + 1 == limit))
        return jnp.where(failed, jnp.nan, total), remainder, moving, rounds + 1

    start = (total, b + apply(total) - total, jnp.array(True), 0)
    return jax.lax.while_loop(lambda s: batch_max(s[2]) & (s[3] < limit), refine, start)[0]


def solve(system: System, slopes: Sequence[Block], transpose: bool, b: Block) -> Block:
    """The solution of ``(I - B) x = b``, or NaN if there is none.

    The series ``b + B b + B^2 b + ...`` comes first. What it leaves when column sums near 1 is
    solved directly.
    """

    def series(system: System, tile: tuple[Block, Sequence[Block]]) -> tuple[Block, ByPath]:
        b, slopes = tile

        def step(x: Blocks) -> Blocks:
            return (b + feedback(system, slopes, transpose, x[0]),)

        found = iterate(step, (b,), [jnp.abs(b)], system.tolerances[1], step_limit(system))
        return found.state[0], found.moving_paths()

    total, moving = with_gathers(
        lambda system: in_tiles(partial(series, system), (b, slopes)), system, transpose
    )
    directly = partial(_solve_directly, system, transpose)
    return finish_unsettled(directly, total, moving, (b, slopes))
