"""The clearing equation, ``v = a + Ms equity(v) + Md debt(v)``, written to be read.

``v`` is what each firm holds before default costs, ``a`` its external assets. The solvers and the
derivative rule all work from these functions.
"""

from collections.abc import Sequence
from itertools import accumulate

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxgreeks._base.arrays import Block, epsilon
from jaxgreeks.clearing.system import System


def exceeds(value: Block, level: Array) -> Bool[Array, "firms paths"]:
    """Whether ``value`` exceeds a level of debt. No debt is always covered."""
    return value > jnp.where(level > 0, level, -jnp.inf)


def _reaches(value: Block, level: Array) -> Bool[Array, "firms paths"]:
    """Whether ``value`` pays ``level`` in full. Rounding must not set off default costs."""
    return value >= level * (1 - 8 * epsilon())


def pays_in_full(system: System, value: Block) -> Bool[Array, "firms paths"]:
    """Whether firms that hold ``value`` pay all their debt, and so bear no default costs."""
    return _reaches(value, system.total_debt)


def solvency_margin(system: System, value: Block) -> Block:
    """How much firms that hold ``value`` can lose and still pay in full; negative if they fail."""
    return value - system.total_debt * (1 - 8 * epsilon())


def distributable(
    system: System, external: Block, value: Block, ceiling: Block | None = None
) -> Block:
    """What is left for the claim holders after default costs (Rogers and Veraart, 2013)."""
    if system.recovery is None:
        return value
    alpha, beta = system.recovery
    whole = pays_in_full(system, value if ceiling is None else jnp.maximum(value, ceiling))
    return jnp.where(whole, value, alpha * external + beta * (value - external))


def waterfall(
    debt: Array | Sequence[Array], funds: Block, ceiling: Block | None = None
) -> list[Block]:
    """Split ``funds`` among the ranks of ``debt``. Returns equity, then each rank, senior first.

    A rank that funds of ``ceiling`` would pay in full is paid in full.
    """
    ranks = []
    left = funds
    for nominal, level in zip(debt, accumulate(debt), strict=True):
        covered = exceeds(funds, level)
        full = covered if ceiling is None else covered | _reaches(ceiling, level)
        ranks.append(jnp.where(full, nominal, left))
        left = jnp.where(covered, funds - level, 0)
    return [left, *ranks]


def payouts(
    system: System, external: Block, value: Block, ceiling: Block | None = None
) -> list[Block]:
    """What each claim pays when the firms hold ``value``.

    Debt that firms could pay in full at the values ``ceiling`` stays paid in full. That bounds the
    payouts from above by a convex function, on which Newton's method cannot cycle.
    """
    funds = distributable(system, external, value, ceiling)
    if ceiling is not None:
        ceiling = distributable(system, external, ceiling)
    return waterfall(system.debt, funds, ceiling)


def value_map(system: System, external: Block, value: Block, ceiling: Block | None = None) -> Block:
    """The map whose fixed point clears the network."""
    return external + system.income(payouts(system, external, value, ceiling))


def slopes(
    system: System, external: Block, value: Block, ceiling: Block | None = None
) -> list[Block]:
    """The derivative of each payout in its own firm's value.

    The Jacobian of :func:`value_map` is ``B = sum(M[claim] @ diag(slope[claim]))``.
    """
    ones = jnp.ones_like(value)
    return jax.jvp(lambda v: payouts(system, external, v, ceiling), (value,), (ones,))[1]
