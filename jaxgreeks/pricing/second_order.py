"""Gamma, vanna and volga with standard errors: forward mode over the total Greeks."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import as_floats, broadcast
from jaxgreeks.estimators.block import fix_network
from jaxgreeks.estimators.setting import Model
from jaxgreeks.estimators.totals import as_claims, total_gradients
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.model.results import Claims, SecondOrderGreeks
from jaxgreeks.pricing.greeks import NETWORK_DERIVATIVE
from jaxgreeks.pricing.simulation import Job, sampler_for, simulate
from jaxgreeks.sampling.draws import REPLICATES, Batch
from jaxgreeks.sampling.loop import Measure
from jaxgreeks.sampling.options import SamplingOptions


def _sample(model: Model, batch: Batch, direction: Array | None) -> tuple[Any, None]:
    model = fix_network(model, NETWORK_DERIVATIVE).copies(len(batch.count))
    start = model.dynamics.parameters

    def gradients(spot: Array, volatility: Array) -> tuple[Claims, Claims]:
        _, delta, vega = total_gradients(model.moved(spot=spot, volatility=volatility), batch)
        return as_claims(model, *delta), as_claims(model, *vega)

    def along(direction: Array) -> Any:
        step = jnp.broadcast_to(direction[:, None], start.spot.shape).astype(start.spot.dtype)
        steps = jnp.stack([step, jnp.zeros_like(step)])
        delta, vega = jax.vmap(lambda *s: jax.jvp(gradients, start[:2], s)[1])(steps, steps[::-1])
        pairs = ((delta, 0), (delta, 1), (vega, 1))
        return [jax.tree.map(lambda x, i=i: x[i], greek) for greek, i in pairs]

    if direction is not None:
        return along(direction), None
    columns = jax.vmap(along, out_axes=-2)(jnp.eye(len(start.spot)))
    return columns, None


def _finish(_: Model, mean: Any, error: Any, __: Array) -> SecondOrderGreeks:
    stderr = SecondOrderGreeks(*error[0], stderr=None)  # type: ignore[arg-type, misc]
    return SecondOrderGreeks(*mean[0], stderr=stderr)  # type: ignore[misc]


_JOB = Job(Measure(_sample), _finish, needs_density=lambda _: True)


def second_order_greeks(
    network: Network, market: Market, *, direction: Any = None, **options: Unpack[SamplingOptions]
) -> SecondOrderGreeks:
    """Gamma, vanna and volga of the prices summed over firms, each with a standard error.

    They equal ``jax.hessian`` of :func:`price` with the same sampling arguments. The estimated
    matrices are symmetric only up to their errors.

    Args:
        direction: A vector, ``[assets]``. If given, the result is each matrix times this vector,
            at the cost of a few total Greeks and with no matrix formed.
    """
    sampler = sampler_for(network, market, options)
    assets, size = network.n_assets, 0
    if direction is None:
        size = assets * max(network.n_firms, assets)
        sampler.check_memory(
            60 * REPLICATES * size,
            f"the second-order matrices of {assets:,} assets",
            "Pass a direction for Hessian-vector products",
        )
    else:
        direction = as_floats(by_name(direction, "direction", asset_names(network)), "direction")
        if direction.shape not in ((), (assets,)):
            raise ValueError(f"direction must have shape ({assets},), not {direction.shape}")
        validation.check_range(direction, "direction", validation.asset_label, -float("inf"))
        direction = broadcast(direction, (assets,))
    return simulate(_JOB, network, market, sampler, extra=direction, numbers_per_path=8 * size)[0]
