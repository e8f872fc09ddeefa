"""Solve ``(I - B) x = b`` and its transpose for a block of paths, each with its own ``B``."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.sparse.linalg
from jaxtyping import Array

from jaxgreeks._base.arrays import epsilon
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.equation import collect
from jaxgreeks.clearing.iteration import State, in_chunks, iterate, shared_by
from jaxgreeks.clearing.kernels import Block, Kernel, Operator
from jaxgreeks.clearing.system import System

_DIRECT_UP_TO = 1024  # firms; beyond this a factorisation for each path costs too much
_LEEWAY = 10  # values keep one digit more than their derivatives, for users' finite differences


def patience(system: System) -> int:
    """How many plain steps to try before a stronger method: enough to cross a long chain."""
    return 200 + min(system.firms, 1000)


def most_corrections(system: System) -> int:
    """How many Newton corrections to try before giving up. Krylov ones are only approximate."""
    return 50 if system.firms <= _DIRECT_UP_TO else 1000


def polishing_steps(system: System) -> int:
    """How many plain steps follow a correction."""
    return 4 if system.firms <= _DIRECT_UP_TO else patience(system)


def feedback(
    kernels: Sequence[Kernel], slopes: Sequence[Block], transpose: bool, x: Block
) -> Block:
    """``B x``, or ``B^T x`` given the transposed kernels."""
    pairs = zip(kernels, slopes, strict=True)
    terms = [slope * (kernel @ x) if transpose else kernel @ (slope * x) for kernel, slope in pairs]
    return sum(terms[1:], terms[0])


def _operator(system: System, transpose: bool) -> Operator:
    return system.backward if transpose else system.forward


def neumann(
    operator: Operator,
    slopes: Sequence[Block],
    transpose: bool,
    b: Block,
    tolerance: Array,
    steps: int,
) -> tuple[Block, Array]:
    """Sum ``b + B b + B^2 b + ...``. Returns the sum and whether it is still open."""

    def forward(kernels: Sequence[Kernel]) -> tuple[Block, Array]:
        def scaled(x: Block) -> State:
            return tuple(slope * x for slope in slopes)

        def step(paid: State) -> State:
            return scaled(shared_by(len(paid), lambda: collect(kernels, b, paid), tolerance))

        paid, moving = iterate(step, scaled(b), [jnp.abs(b)] * len(slopes), tolerance, steps)
        return collect(kernels, b, paid), moving

    def backward(kernels: Sequence[Kernel]) -> tuple[Block, Array]:
        def step(x: State) -> State:
            return (b + feedback(kernels, slopes, True, x[0]),)

        x, moving = iterate(step, (b,), [jnp.abs(b)], tolerance, steps)
        return x[0], moving

    return operator.run(backward if transpose else forward)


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
    return in_chunks(lambda system, chunk: _solve(system, transpose, *chunk), system, (b, slopes))


def _solve(system: System, transpose: bool, b: Block, slopes: Sequence[Block]) -> Block:
    operator = _operator(system, transpose)
    apply = partial(feedback, operator.kernels, slopes, transpose)
    tolerance = jnp.where(system.tolerance > 2 * epsilon(), _LEEWAY, 2) * system.tolerance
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
        moving = batch_max(jnp.any(jnp.abs(remainder) > tolerance * (size + floor)))
        failed = singular | (moving & (rounds + 1 == limit))
        return jnp.where(failed, jnp.nan, total), remainder, moving, rounds + 1

    def finish(total: Block) -> Block:
        start = (total, b + apply(total) - total, jnp.array(True), 0)
        return jax.lax.while_loop(lambda s: s[2] & (s[3] < limit), refine, start)[0]

    total, moving = neumann(operator, slopes, transpose, b, tolerance, patience(system))
    if not system.thorough:
        return jnp.where(moving, jnp.nan, total)
    return jax.lax.cond(moving, finish, lambda total: total, total)
