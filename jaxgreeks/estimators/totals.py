"""Greeks summed over firms, by reverse mode: one adjoint solve for each kind of claim."""

import jax
import jax.numpy as jnp

from jaxgreeks.estimators.block import Sums, first_order_at
from jaxgreeks.estimators.setting import Model
from jaxgreeks.model.results import Claims
from jaxgreeks.sampling.draws import Batch


def total_gradients(model: Model, batch: Batch) -> tuple[Sums, list[jax.Array], list[jax.Array]]:
    """The block's sums, and each group's total Delta and vega of each claim.

    ``model`` must hold one copy of the parameters for each group.
    """
    estimate = first_order_at(model, batch)

    def claims(spot: jax.Array, volatility: jax.Array) -> tuple[list[jax.Array], Sums]:
        sums = estimate(model.moved(spot=spot, volatility=volatility))
        return [sums.equity, *sums.debt], sums

    outputs, pull, sums = jax.vjp(claims, *model.dynamics.parameters[:2], has_aux=True)
    seeds = [[jnp.full_like(x, i == j) for j, x in enumerate(outputs)] for i in range(len(outputs))]
    delta, vega = zip(*map(pull, seeds), strict=True)
    return sums, list(delta), list(vega)


def as_claims(model: Model, equity: jax.Array, *ranks: jax.Array) -> Claims:
    """Bundle one quantity for equity and for each rank of debt."""
    debt = jnp.stack(ranks) if model.ranked else ranks[0]
    return Claims(equity, debt, sum(ranks, equity))
