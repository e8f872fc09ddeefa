"""Greeks summed over firms, by reverse mode: one adjoint solve for each kind of claim."""

import jax
import jax.numpy as jnp

from jaxgreeks.model.results import Claims
from jaxgreeks.pricing.draws import Batch
from jaxgreeks.pricing.dynamics import Parameters
from jaxgreeks.pricing.estimator import Sums, first_order_at
from jaxgreeks.pricing.model import Model


def total_gradients(model: Model, batch: Batch) -> tuple[Sums, Parameters]:
    """The block's sums, and the gradient of their totals for each group, as ``Claims``.

    ``model`` must hold one copy of the parameters for each group.
    """
    estimate = first_order_at(model, batch)

    def claims(parameters: Parameters) -> tuple[list[jax.Array], Sums]:
        sums = estimate(model.with_parameters(parameters))
        return [sums.equity, *sums.debt], sums

    outputs, pull, sums = jax.vjp(claims, model.dynamics.parameters, has_aux=True)
    seeds = [[jnp.full_like(x, x is chosen) for x in outputs] for chosen in outputs]
    gradients = [pull(seed)[0] for seed in seeds]
    return sums, jax.tree.map(lambda *parts: as_claims(model, *parts), *gradients)


def as_claims(model: Model, equity: jax.Array, *ranks: jax.Array, axis: int = 0) -> Claims:
    """Bundle one quantity for equity and for each rank of debt."""
    debt = jnp.stack(ranks, axis) if model.ranked else ranks[0]
    return Claims(equity, debt, sum(ranks, equity))
