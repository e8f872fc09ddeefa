"""Find the greatest clearing values for a block of paths.

Picard iteration from above settles ordinary networks in a few steps. It needs about ``1 / (1 - w)``
steps for each e-fold when column sums ``w`` near 1, so Newton's method takes over when it is slow.
The map is piecewise linear, so Newton is exact once it has found the firms in default.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, epsilon
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.equation import payouts, slopes, value_map
from jaxgreeks.clearing.iteration import Blocks, ByPath, finish_unsettled, in_tiles, iterate
from jaxgreeks.clearing.portable.gathers import with_gathers
from jaxgreeks.clearing.portable.linear import (
    correct,
    feedback,
    most_corrections,
    polishing_steps,
    step_limit,
)
from jaxgreeks.clearing.system import System


def _debt_ahead(system: System) -> list[Array]:
    """For each claim, the debt that ranks before it."""
    levels = system.boundaries()
    return [levels[-1], jnp.zeros_like(levels[0]), *levels[:-1]]


def _picard(
    system: System,
    external: Block,
    value: Block,
    steps: int,
    ceiling: Block | None = None,
    rounding: Block | float = 0.0,
) -> tuple[Block, ByPath]:
    """Steps from ``value``. Returns the last values and the paths that still move."""

    def receive(paid: Blocks) -> Block:
        return sum((m @ x for m, x in zip(system.holdings, paid, strict=True)), external)

    def pay(value: Block) -> Blocks:
        return system.held_only(payouts(system, external, value, ceiling))

    # A claim converges on the scale of its firm: its payout plus the debt that ranks before it.
    floors = [ahead + rounding for ahead in system.held_only(_debt_ahead(system))]
    tolerance = system.tolerances[0]
    found = iterate(lambda paid: pay(receive(paid)), pay(value), floors, tolerance, steps)
    return receive(found.state), found.moving_paths()


def _polish(
    system: System, external: Block, value: Block, steps: int, ceiling: Block | None = None
) -> tuple[Block, Array]:
    """Picard steps that stop at rounding error.

    A thin junior or equity payout is rounded on the scale of the debt ahead of it. Its holders
    inherit that scale, however small they are, and pass it on.
    """
    slope = slopes(system, external, value, ceiling)
    first = system.income([s * ahead for s, ahead in zip(slope, _debt_ahead(system), strict=True)])
    inherited = jax.lax.fori_loop(
        0, 4, lambda _, x: first + feedback(system, system.held_only(slope), False, x), first
    )
    looser = replace(system, tolerances=4 * system.tolerances)
    value, moving = _picard(looser, external, value, steps, ceiling, inherited)
    return value, moving.any()


def _newton(system: System, external: Block, ceiling: Block, value: Block) -> Block:
    """Descend from ``ceiling``, an upper bound, to the greatest fixed point.

    Each round freezes the debt that is paid in full at the ceiling. What remains is convex, so
    Newton's method solves it, and its solution is a lower ceiling. Debt only ever leaves the frozen
    set, so the rounds end.
    """
    steps = step_limit(system)
    corrections = most_corrections(system)

    def descend(outer: tuple) -> tuple:
        ceiling, value, _, rounds = outer

        def improve(inner: tuple) -> tuple:
            value, _, count = inner
            slope = system.held_only(slopes(system, external, value, ceiling))
            residual = value_map(system, external, value, ceiling) - value
            # On a singular piece the damped step is long but finite, and lands on the next piece.
            step = correct(system, slope, False, residual, damping=4 * epsilon())
            value = jnp.maximum(value + step, 0)
            return *_polish(system, external, value, polishing_steps(system), ceiling), count + 1

        start = (value, jnp.array(True), 0)
        value, stuck, _ = jax.lax.while_loop(
            lambda s: batch_max(s[1]) & (s[2] < corrections), improve, start
        )
        value = jnp.where(stuck, jnp.nan, value)
        value, moving = _polish(system, external, value, steps)
        return value, value, moving, rounds + 1

    limit = 2 + system.debt.size
    start = (ceiling, value, jnp.array(True), 0)
    _, value, moving, _ = jax.lax.while_loop(
        lambda s: batch_max(s[2]) & (s[3] < limit), descend, start
    )
    # Without a solution the values run away until each step looks small beside them.
    scale = jnp.sum(external + system.total_debt, axis=0)
    return jnp.where(moving | (jnp.max(value, axis=0) * 100 * epsilon() > scale), jnp.nan, value)


def solve(system: System, external: Block) -> Block:
    """The greatest fixed point of the clearing equation, or NaN if the solve fails."""
    steps = step_limit(system)

    def descend(system: System, external: Block) -> tuple[Block, ByPath]:
        slow = jnp.array(False)
        value = jnp.broadcast_to(system.total_debt, external.shape)
        if system.equity_is_held and system.recovery is not None:
            # Default costs allow several solutions, so the descent must start above all of them.
            value, slow = _picard(system, external, value, steps, jnp.full_like(value, jnp.inf))
        value, moving = _picard(system, external, value, steps)
        return value, slow | moving

    def finish(value: Block, external: Block) -> Block:
        ceiling = jnp.full_like(value, jnp.inf) if system.equity_is_held else value
        return _newton(system, external, ceiling, value)

    value, unsettled = with_gathers(lambda s: in_tiles(partial(descend, s), external), system)
    return finish_unsettled(finish, value, unsettled, external)
