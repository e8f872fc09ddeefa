"""Derivatives of the prices with standard errors, from the replicates of one run.

Each is the derivative that ``jax.grad`` of ``price`` gives, but taken for each group of paths.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import count_numbers
from jaxgreeks.clearing.system import Inputs, assemble, unpack
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.price import block_prices
from jaxgreeks.pricing.request import Request
from jaxgreeks.pricing.simulation import Job, simulate


def _estimate(_: Setting, mean: Any, error: Any, __: Any) -> Estimate:
    return Estimate(mean, error)


def _along_spot(setting: Setting, paths: Paths, _: None) -> Float[Array, "claims firms groups"]:
    spot = setting.law.spot
    return jax.jvp(lambda x: block_prices(setting.with_law(spot=x), paths), (spot,), (spot,))[1]


def _in_holdings(setting: Setting, paths: Paths, extra: tuple[Inputs, Array]) -> Any:
    inputs, weights = extra

    def weighted(holdings: Any, group: Paths) -> Array:
        system = assemble(replace(inputs, holdings=holdings))
        return jnp.sum(weights * block_prices(replace(setting, system=system), group)[..., 0])

    def by_group(x: Array) -> Array:  # in a block, the group runs fastest
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, len(paths.count)), -1, 0)

    gradients = jax.lax.map(
        lambda group: eqx.filter_grad(weighted)(inputs.holdings, group),
        jax.tree.map(by_group, paths),
    )
    return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), gradients)


_ALONG_SPOT, _IN_HOLDINGS = (
    Job(sample, _estimate, order=1) for sample in (_along_spot, _in_holdings)
)


def along_spot(request: Request) -> Estimate:
    """``sum_k spot[k] * d price / d spot[k]``, for equity and each rank, ``[claims, firms]``."""
    return simulate(_ALONG_SPOT, request)[0]


def in_holdings(request: Request, weights: Float[Array, "claims firms"]) -> Estimate:
    """The gradient of ``sum(weights * prices)``. The mean and its error are both ``Network``s."""

    def arrays(network: Any) -> Any:
        return eqx.filter(unpack(network).holdings, eqx.is_inexact_array)

    held, as_network = eqx.filter_vjp(arrays, request.network)  # it only moves entries
    size = 0 if request.sampler.sobol else count_numbers(held)
    extra = unpack(request.network), weights
    found = simulate(_IN_HOLDINGS, request, extra=extra, numbers_per_path=size)[0]
    return Estimate(*as_network(found.mean), *as_network(found.stderr))
