"""Greeks summed over firms, by reverse mode: one adjoint solve for each kind of claim."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.derivatives import pathwise_sums
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.setting import Paths, Setting


def total_gradients(
    setting: Setting, paths: Paths
) -> tuple[Payoffs, Settlement, Float[Array, "2 claims 1 assets groups"]]:
    """The block's sums, and each group's gradients of each claim's total in spot and volatility."""

    def claims(spot: Array, volatility: Array) -> tuple[list[Array], Any]:
        moved = setting.with_law(spot=spot, volatility=volatility)
        payoffs, cleared = pathwise_sums(moved, setting.law, paths)
        return payoffs.claims(), (payoffs, cleared)

    copies = setting.law.copies(len(paths.weight))
    totals, pull, (payoffs, cleared) = jax.vjp(claims, copies.spot, copies.volatility, has_aux=True)
    seeds = [[jnp.full_like(x, i == j) for j, x in enumerate(totals)] for i in range(len(totals))]
    by_kind = zip(*(paths.fold(pull(seed)) for seed in seeds), strict=True)
    gradients = jnp.stack([gradient for kind in by_kind for gradient in kind])
    return payoffs, cleared, gradients.reshape(2, len(seeds), 1, *gradients.shape[1:])
