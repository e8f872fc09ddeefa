"""What a contract pays on a block of paths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block
from jaxgreeks.clearing.clear import Settlement, as_clearing
from jaxgreeks.contracts.tracing import Contract
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.model.results import Clearing, DatedClearing

Payoffs = Float[Array, "payoffs paths"]


def share_lost(cleared: Clearing, debt: Array) -> Float[Array, " firms"]:
    """The share of each firm's ``debt`` that is not paid."""
    owed, paid = (jnp.atleast_2d(x).sum(axis=0) for x in (debt, cleared.debt))
    return (owed - paid) / jnp.where(owed > 0, owed, 1)


def at_maturity(cleared: Clearing, debt: Array, maturity: Array, rate: Array) -> DatedClearing:
    """One path on which firms that owe ``debt`` can fail only at maturity."""
    maturity, rate = (jnp.asarray(x, cleared.debt.dtype) for x in (maturity, rate))
    return DatedClearing(
        cleared.equity,
        cleared.debt,
        cleared.value,
        cleared.solvent,
        cleared.deadweight_loss,
        default_time=jnp.where(cleared.solvent, jnp.inf, maturity),
        loss_given_default=share_lost(cleared, debt),
        dates=maturity[None],
        rate=rate,
    )


def paid_at_maturity(
    contract: Contract,
    setting: Setting,
    assets: Block,
    cleared: Settlement,
    maturity: Array | None = None,
) -> Payoffs:
    """The payoffs on cleared paths.

    Args:
        maturity: On the contract's own clock, if that began before today.
    """
    law, debt = setting.law, setting.system.debt[..., 0]
    maturity = law.maturity if maturity is None else maturity

    def on_path(assets: Array, cleared: Settlement) -> Array:
        seen = at_maturity(as_clearing(cleared, None, setting.ranked), debt, maturity, law.rate)
        return contract(assets, seen)

    return jax.vmap(on_path, in_axes=-1, out_axes=-1)(assets, cleared)
