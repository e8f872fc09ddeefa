"""Find the greatest clearing values for a block of paths.

Picard iteration from above settles ordinary networks in a few steps. It needs about ``1 / (1 - w)``
steps for each e-fold when column sums ``w`` near 1, so Newton's method takes over when it is slow.
The map is piecewise linear, so Newton is exact once it has found the firms in default.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import epsilon
from jaxgreeks.clearing.equation import collect, held_only, payouts, slopes, value_map
from jaxgreeks.clearing.iteration import State, in_chunks, iterate, shared_by
from jaxgreeks.clearing.kernels import Block, Kernel, Operator
from jaxgreeks.clearing.linear import correct, feedback, most_corrections, patience, polishing_steps
from jaxgreeks.clearing.system import System


def _debt_ahead(system: System) -> tuple[Array, ...]:
    """For each held claim, the debt that ranks before it."""
    levels = system.boundaries()
    return held_only(system, [levels[-1], jnp.zeros_like(levels[0]), *levels[:-1]])


def relax(
    system: System,
    operator: Operator,
    external: Block,
    value: Block,
    steps: int,
    paid_up: Block | None = None,
    leeway: float = 1.0,
    inherited: Block | float = 0.0,
) -> tuple[Block, Array]:
    """Picard steps from ``value``. Returns the last values and whether they still move."""
    # A claim converges on the scale of its firm: its payout plus the debt that ranks before it.
    floors = [ahead + inherited for ahead in _debt_ahead(system)]
    tolerance = leeway * system.tolerance

    def pay(value: Block) -> State:
        return held_only(system, payouts(system, external, value, paid_up))

    def loop(kernels: Sequence[Kernel]) -> tuple[Block, Array]:
        # The payouts are the state, so that a step is one fused pass over the block.
        def step(paid: State) -> State:
            return pay(shared_by(len(paid), lambda: collect(kernels, external, paid), tolerance))

        paid, moving = iterate(step, pay(value), floors, tolerance, steps)
        return collect(kernels, external, paid), moving

    return operator.run(loop)


def all_debt_paid(system: System, external: Block) -> Block:
    """Values at which every firm pays its debt and no more: where the iteration starts."""
    return jnp.broadcast_to(system.total_debt, external.shape)


def _polish(
    system: System, external: Block, value: Block, steps: int, paid_up: Block | None = None
) -> tuple[Block, Array]:
    """Picard steps that stop at rounding error.

    A thin junior or equity payout is rounded on the scale of the debt ahead of it. Its holders
    inherit that scale, however small they are, and pass it on.
    """
    operator = system.forward.general()
    slope = held_only(system, slopes(system, external, value, paid_up))
    thin = [s * ahead for s, ahead in zip(slope, _debt_ahead(system), strict=True)]
    first = collect(operator.kernels, jnp.zeros_like(value), thin)
    inherited = jax.lax.fori_loop(
        0, 4, lambda _, x: first + feedback(operator.kernels, slope, False, x), first
    )
    return relax(system, operator, external, value, steps, paid_up, 4, inherited)


def _newton(system: System, external: Block, ceiling: Block, value: Block) -> Block:
    """Descend from ``ceiling``, an upper bound, to the greatest fixed point.

    Each round freezes the debt that is paid in full at the ceiling. What remains is convex, so
    Newton's method solves it, and its solution is a lower ceiling. Debt only ever leaves the frozen
    set, so the rounds end.
    """
    steps = patience(system)
    corrections = most_corrections(system)

    def descend(outer: tuple) -> tuple:
        ceiling, value, _, rounds = outer

        def improve(inner: tuple) -> tuple:
            value, _, count = inner
            slope = held_only(system, slopes(system, external, value, ceiling))
            residual = value_map(system, external, value, ceiling) - value
            # On a singular piece the damped step is long but finite, and lands on the next piece.
            step = correct(system, slope, False, residual, damping=4 * epsilon())
            value = jnp.maximum(value + step, 0)
            return *_polish(system, external, value, polishing_steps(system), ceiling), count + 1

        start = (value, jnp.array(True), 0)
        value, stuck, _ = jax.lax.while_loop(lambda s: s[1] & (s[2] < corrections), improve, start)
        value = jnp.where(stuck, jnp.nan, value)
        value, moving = _polish(system, external, value, steps)
        return value, value, moving, rounds + 1

    limit = 2 + system.debt.size
    start = (ceiling, value, jnp.array(True), 0)
    _, value, moving, _ = jax.lax.while_loop(lambda s: s[2] & (s[3] < limit), descend, start)
    # Without a solution the values run away until each step looks small beside them.
    scale = jnp.sum(external + system.total_debt, axis=0)
    return jnp.where(moving | (jnp.max(value, axis=0) * 100 * epsilon() > scale), jnp.nan, value)


def solve_values(system: System, external: Block) -> Block:
    """The greatest fixed point of the clearing equation, or NaN if the solve fails."""
    return in_chunks(
        lambda system, chunk: _solve(replace(system, pinned=chunk[1], tipped=chunk[2]), chunk[0]),
        system,
        (external, system.pinned, system.tipped),
    )


def _solve(system: System, external: Block) -> Block:
    value = all_debt_paid(system, external)
    no_ceiling = jnp.full_like(external, jnp.inf)
    equity_is_held = 0 in system.held
    steps = patience(system)
    slow = jnp.array(False)
    if equity_is_held and system.recovery is not None:
        # Default costs allow several solutions, so the descent must start above all of them.
        value, slow = relax(system, system.forward, external, value, steps, no_ceiling)
    value, moving = relax(system, system.forward, external, value, steps)
    if not system.thorough:
        return jnp.where(slow | moving, jnp.nan, value)
    return jax.lax.cond(
        slow | moving,
        lambda: _newton(system, external, no_ceiling if equity_is_held else value, value),
        lambda: value,
    )
