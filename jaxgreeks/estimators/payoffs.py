"""The quantities that the pricer averages."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, record
from jaxgreeks.clearing.cascade import Losses
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.system import System


@record
class Payoffs:
    """Amounts at maturity. Every array ends in ``[firms, paths]``."""

    equity: Any  # a block; None in a control, where it follows from the conservation of value
    loss: Array  # nominal less payment, for each rank
    default: Block
    deadweight: Block | None = None

    def __add__(self, other: "Payoffs") -> "Payoffs":
        return jax.tree.map(jnp.add, self, other)

    def __sub__(self, other: "Payoffs") -> "Payoffs":
        return jax.tree.map(jnp.subtract, self, other)

    def __mul__(self, weight: Array | float) -> "Payoffs":
        return jax.tree.map(lambda x: x * weight, self)

    def claims(self) -> list[Block]:
        """What equity and each rank of debt pay, less the nominal."""
        return [self.equity, *(-self.loss[rank] for rank in range(len(self.loss)))]


def realised(system: System, cleared: Settlement) -> Payoffs:
    """The payoffs of cleared paths."""
    # One NaN is enough to fail a mean, and `flag_failure` would cost a reduction in every block.
    default = jnp.where(jnp.isnan(cleared.gross), cleared.gross, ~cleared.solvent)
    deadweight = None if system.recovery is None else cleared.gross - cleared.value
    return Payoffs(cleared.equity, system.debt - cleared.debt, default, deadweight)


def step_in_payoffs(lost: Losses) -> Payoffs:
    """The payoffs before a cascade, less those after it."""
    return Payoffs(lost.equity, -lost.debt, -lost.defaults.astype(lost.costs.dtype), -lost.costs)


def margins(system: System, cleared: Settlement) -> Array:
    """How far each rank is from its first loss, ``[ranks, firms, paths]``; negative after it."""
    *senior, total = system.boundaries()
    return jnp.stack([*(cleared.value - level for level in senior), cleared.gross - total])
