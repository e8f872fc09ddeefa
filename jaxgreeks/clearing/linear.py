"""Solve ``(I - B) x = b`` and its transpose for a block of paths, each with its own ``B``."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.sparse.linalg
from jaxtyping import Array

from jaxgreeks.clearing.kernels import Block, Kernel, Operator
from jaxgreeks.clearing.system import System
from jaxgreeks.model.arrays import epsilon
from jaxgreeks.model.guards import batch_max

CHECK_EVERY = 4  # a convergence test costs about as much as a step
_DIRECT_UP_TO = 1024  # firms; beyond this a factorisation for each path costs too much


def patience(system: System) -> int:
    """How many plain steps to try before a stronger method: enough to cross a long chain."""
    return 200 + min(system.firms, 1000)


def most_corrections(system: System) -> int:
    """How many Newton corrections to try before giving up. Krylov ones are only approximate."""
    return 50 if system.firms <= _DIRECT_UP_TO else 1000


def feedback(
    kernels: Sequence[Kernel], slopes: Sequence[Block], transpose: bool, x: Block
) -> Block:
    """``B x``, or ``B^T x`` given the transposed kernels."""
    pairs = zip(kernels, slopes, strict=True)
    terms = [slope * (kernel @ x) if transpose else kernel @ (slope * x) for kernel, slope in pairs]
    return sum(terms[1:], terms[0])


def _operator(system: System, transpose: bool) -> Operator:
    return system.backward if transpose else system.forward


def sum_series(
    system: System,
    operator: Operator,
    slopes: Sequence[Block],
    transpose: bool,
    total: Block,
    term: Block,
    steps: int,
) -> tuple[Block, Block, Array]:
    """Add ``B term + B^2 term + ...`` to ``total``.

    The terms fall to zero with no rounding floor, so each firm converges on its own scale.

    Returns:
        The sum, the last term added, and whether the series is still open.
    """

    def loop(kernels: Sequence[Kernel]) -> tuple[Block, Block, Array]:
        def step(_: Array, state: tuple[Block, Block]) -> tuple[Block, Block]:
            term = feedback(kernels, slopes, transpose, state[1])
            return state[0] + term, term

        def advance(state: tuple) -> tuple:
            total, term = jax.lax.fori_loop(0, CHECK_EVERY, step, state[:2])
            unsettled = jnp.any(jnp.abs(term) > system.tolerance * jnp.abs(total))
            return total, term, batch_max(unsettled), state[3] + CHECK_EVERY

        start = (total, term, jnp.array(True), 0)
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < steps), advance, start)[:3]

    return operator.run(loop)


def correct(
    system: System, slopes: Sequence[Block], transpose: bool, b: Block, damping: float = 0.0
) -> Block:
    """Solve one path at a time: by LU, or approximately by GMRES on a large network."""
    n = system.firms

    def by_factorisation(path: tuple) -> Array:
        slope, b = path
        kernels = system.forward.kernels
        terms = (kernel.todense(n) * s for kernel, s in zip(kernels, slope, strict=True))
        factors = jax.scipy.linalg.lu_factor((1 + damping) * jnp.eye(n, dtype=b.dtype) - sum(terms))
        return jax.scipy.linalg.lu_solve(factors, b, trans=int(transpose))

    def by_gmres(path: tuple) -> Array:
        slope, b = jax.tree.map(lambda x: x[:, None], path)
        apply = partial(feedback, _operator(system, transpose).kernels, slope, transpose)
        size = jnp.maximum(jnp.abs(b).max(), jnp.finfo(b.dtype).tiny)
        x, _ = jax.scipy.sparse.linalg.gmres(
            lambda x: x - apply(x), b / size, tol=epsilon() ** 0.5, restart=30, maxiter=4
        )
        return jnp.nan_to_num(x[:, 0], posinf=0, neginf=0) * size

    solve = by_factorisation if n <= _DIRECT_UP_TO else by_gmres
    return jax.lax.map(solve, ([slope.T for slope in slopes], b.T)).T


def solve_linear(system: System, slopes: Sequence[Block], transpose: bool, b: Block) -> Block:
    """The solution of ``(I - B) x = b``, or NaN if there is none.

    The Neumann series comes first. What it leaves when column sums near 1 is solved directly.
    """
    operator = _operator(system, transpose)
    apply = partial(feedback, operator.kernels, slopes, transpose)
    series = partial(sum_series, system, operator.general(), slopes, transpose)

    def refine(state: tuple) -> tuple:
        total, term, _, rounds = state
        residual = apply(term)
        step = correct(system, slopes, transpose, residual)
        term = residual - step + apply(step)
        steps = CHECK_EVERY if system.firms <= _DIRECT_UP_TO else patience(system)
        total, term, unsettled = series(total + step + term, term, steps)
        # Growth of 1 / epsilon means that I - B is singular to working precision.
        singular = jnp.abs(total).max(axis=0) * epsilon() > jnp.abs(b).sum(axis=0)
        failed = singular | (unsettled & (rounds + 1 == most_corrections(system)))
        return jnp.where(failed, jnp.nan, total), term, unsettled, rounds + 1

    first = sum_series(system, operator, slopes, transpose, b, b, patience(system))
    limit = most_corrections(system)
    return jax.lax.while_loop(lambda s: s[2] & (s[3] < limit), refine, (*first, 0))[0]
