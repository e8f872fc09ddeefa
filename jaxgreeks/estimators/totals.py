"""Greeks summed over firms, by reverse mode: one adjoint solve for each kind of claim."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.estimators.boundaries import find_boundaries, total_boundary_term
from jaxgreeks.estimators.payoffs import realised
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import ClearedBlock, clear_paths, payoff_sums


def claim_gradients(
    setting: Setting, paths: Paths
) -> tuple[ClearedBlock, list[list[Float[Array, "assets groups"]]]]:
    """The block, and each group's gradients of each claim's total: in spot, then volatility.

    Every path has a copy of the market, so the gradient in that copy is the path's own.
    """
    weight = paths.weight_under(setting.law)

    def claims(spot: Array, volatility: Array) -> tuple[list[Array], ClearedBlock]:
        moved = setting.with_law(spot=spot, volatility=volatility)
        settlement, boundaries = clear_paths(moved, paths), None
        terms = [weight * claim for claim in realised(setting.system, settlement).claims()]
        if setting.system.recovery is not None:
            boundaries = find_boundaries(setting, setting.law, paths, settlement)
            steps = total_boundary_term(moved, paths, settlement, boundaries)
            terms = [term + step for term, step in zip(terms, steps, strict=True)]
        return terms, ClearedBlock(settlement, payoff_sums(setting, paths, settlement), boundaries)

    copies = setting.law.copies(len(paths.weight))
    terms, pull, cleared = jax.vjp(claims, copies.spot, copies.volatility, has_aux=True)
    seeds = [[jnp.full_like(x, i == j) for j, x in enumerate(terms)] for i in range(len(terms))]
    by_claim = [paths.fold(pull(seed)) for seed in seeds]
    return cleared, [list(kind) for kind in zip(*by_claim, strict=True)]


def total_gradients(
    setting: Setting, paths: Paths
) -> tuple[ClearedBlock, Float[Array, "2 claims 1 assets groups"]]:
    """The same, as Jacobians with one row."""
    cleared, gradients = claim_gradients(setting, paths)
    return cleared, jnp.array(gradients)[:, :, None]
