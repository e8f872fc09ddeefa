"""Greeks summed over firms, by reverse mode: one adjoint solve for each kind of claim."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.derivatives import pathwise_sums
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.setting import Paths, Setting


def claim_gradients(
    setting: Setting, paths: Paths
) -> tuple[Payoffs, Settlement, list[list[Float[Array, "assets groups"]]]]:
    """The block's sums, and each group's gradients of each claim's total: in spot, then volatility.

    Every path has a copy of the market, so the gradient in that copy is the path's own.
    """

    def claims(spot: Array, volatility: Array) -> tuple[list[Array], Any]:
        moved = setting.with_law(spot=spot, volatility=volatility)
        payoffs, cleared = pathwise_sums(moved, setting.law, paths)
        return payoffs.claims(), (payoffs, cleared)

    copies = setting.law.copies(len(paths.weight))
    totals, pull, (payoffs, cleared) = jax.vjp(claims, copies.spot, copies.volatility, has_aux=True)
    seeds = [[jnp.full_like(x, i == j) for j, x in enumerate(totals)] for i in range(len(totals))]
    by_claim = [paths.fold(pull(seed)) for seed in seeds]
    return payoffs, cleared, [list(kind) for kind in zip(*by_claim, strict=True)]


def total_gradients(
    setting: Setting, paths: Paths
) -> tuple[Payoffs, Settlement, Float[Array, "2 claims 1 assets groups"]]:
    """The same, as Jacobians with one row."""
    payoffs, cleared, gradients = claim_gradients(setting, paths)
    return payoffs, cleared, jnp.array(gradients)[:, :, None]
