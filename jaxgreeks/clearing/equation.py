"""The clearing equation, ``v = a + Ms equity(v) + Md debt(v)``, written to be read.

``v`` is what each firm holds before default costs, ``a`` its external assets. The solvers and the
derivative rule all work from these functions.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxgreeks._base.arrays import epsilon
from jaxgreeks.clearing.kernels import Block, Kernel
from jaxgreeks.clearing.system import System


def exceeds(value: Block, level: Array) -> Bool[Array, "firms paths"]:
    """Whether ``value`` exceeds a level of debt. No debt is always covered."""
    return value > jnp.where(level > 0, level, -jnp.inf)


def _reaches(value: Block, level: Array) -> Bool[Array, "firms paths"]:
    """Whether ``value`` pays ``level`` in full. Rounding must not set off default costs."""
    return value >= level * (1 - 8 * epsilon())


def spared(system: System, value: Block) -> Bool[Array, "firms paths"]:
    """Whether firms that hold ``value`` are spared default costs."""
    margin = 0 if system.tipped is None else jnp.where(system.tipped, epsilon() ** 0.5, 0)
    return _reaches(value, system.total_debt * (1 + margin))


def distributable(system: System, external: Block, value: Block, paid_up: Block | None) -> Block:
    """What is left for the claim holders after default costs (Rogers and Veraart, 2013)."""
    if system.recovery is not None:
        alpha, beta = system.recovery
        whole = spared(system, value)
        if paid_up is not None:
            whole |= spared(system, paid_up)
        value = jnp.where(whole, value, alpha * external + beta * (value - external))
    return value if system.pinned is None else jnp.where(system.pinned, system.total_debt, value)


def waterfall(system: System, funds: Block, paid_up: Block | None = None) -> list[Block]:
    """Split ``funds`` by seniority. Returns equity, then each rank of debt."""
    ranks = []
    left = funds
    for nominal, level in zip(system.debt, system.boundaries(), strict=True):
        covered = exceeds(funds, level)
        full = covered if paid_up is None else covered | _reaches(paid_up, level)
        ranks.append(jnp.where(full, nominal, left))
        left = jnp.where(covered, funds - level, 0)
    return [left, *ranks]


def payouts(
    system: System, external: Block, value: Block, paid_up: Block | None = None
) -> list[Block]:
    """What each claim pays when the firms hold ``value``.

    Debt that firms could pay in full at the values ``paid_up`` stays paid in full. That bounds the
    payouts from above by a convex function, on which Newton's method cannot cycle.
    """
    funds = distributable(system, external, value, paid_up)
    if paid_up is not None:
        paid_up = distributable(system, external, paid_up, None)
    return waterfall(system, funds, paid_up)


def held_only(system: System, claims: Sequence[Block]) -> tuple[Block, ...]:
    """The entries of ``claims`` that other firms hold."""
    return tuple(claims[claim] for claim in system.held)


def collect(kernels: Sequence[Kernel], external: Block, paid: Sequence[Block]) -> Block:
    """External assets plus what firms receive when the held claims pay ``paid``."""
    return sum((kernel @ claim for kernel, claim in zip(kernels, paid, strict=True)), external)


def value_map(system: System, external: Block, value: Block, paid_up: Block | None = None) -> Block:
    """The map whose fixed point clears the network."""
    paid = held_only(system, payouts(system, external, value, paid_up))
    return collect(system.forward.kernels, external, paid)


def slopes(
    system: System, external: Block, value: Block, paid_up: Block | None = None
) -> list[Block]:
    """The derivative of each payout in its own firm's value.

    The Jacobian of :func:`value_map` is ``B = sum(M[claim] @ diag(slope[claim]))``.
    """
    ones = jnp.ones_like(value)
    return jax.jvp(lambda v: payouts(system, external, v, paid_up), (value,), (ones,))[1]
