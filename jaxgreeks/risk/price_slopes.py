"""Derivatives of the prices with standard errors, from the replicates of one run.

Each is the derivative that ``jax.grad`` of ``price`` gives, but taken for each group of paths.
"""

from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import count_numbers
from jaxgreeks.clearing.system import Inputs, assemble, unpack
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.estimator import Estimator, Needs, Summary
from jaxgreeks.pricing.price import block_prices
from jaxgreeks.pricing.request import Request
from jaxgreeks.pricing.simulation import simulate

_Weighted = tuple[Inputs, Float[Array, "claims firms"]]


@dataclass(frozen=True)
class _AlongSpot(Estimator[None, Array, Array, Estimate]):
    @property
    def needs(self) -> Needs:
        return Needs(order=1)

    def sample(self, setting: Setting, paths: Paths, extra: None) -> Array:
        spot = setting.law.spot
        return jax.jvp(lambda x: block_prices(setting.with_law(spot=x), paths), (spot,), (spot,))[1]

    def result(self, setting: Setting, summary: Summary[Array, Array]) -> Estimate:
        return Estimate(summary.mean, summary.stderr)


@dataclass(frozen=True)
class _InHoldings(Estimator[_Weighted, PyTree, PyTree, tuple[PyTree, PyTree]]):
    """Its figures are laid out as the holdings of the inputs are."""

    @property
    def needs(self) -> Needs:
        return Needs(order=1)

    def sample(self, setting: Setting, paths: Paths, extra: _Weighted) -> PyTree:
        inputs, weights = extra

        def weighted(holdings: PyTree, group: Paths) -> Array:
            system = assemble(replace(inputs, holdings=holdings))
            return jnp.sum(weights * block_prices(replace(setting, system=system), group)[..., 0])

        gradients = jax.lax.map(
            lambda group: eqx.filter_grad(weighted)(inputs.holdings, group), paths.by_group()
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), gradients)

    def result(self, setting: Setting, summary: Summary[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
        return summary.mean, summary.stderr


def along_spot(request: Request) -> Estimate:
    """``sum_k spot[k] * d price / d spot[k]``, for equity and each rank, ``[claims, firms]``."""
    return simulate(_AlongSpot(), request, None).result


def in_holdings(request: Request, weights: Float[Array, "claims firms"]) -> Estimate:
    """The gradient of ``sum(weights * prices)``. The mean and its error are both ``Network``s."""

    def arrays(network: Network) -> PyTree:
        return eqx.filter(unpack(network).holdings, eqx.is_inexact_array)

    held, as_network = eqx.filter_vjp(arrays, request.network)  # it only moves entries
    size = 0 if request.sampler.sobol else count_numbers(held)
    extra = unpack(request.network), weights
    mean, stderr = simulate(_InHoldings(), request, extra, numbers_per_path=size).result
    return Estimate(*as_network(mean), *as_network(stderr))
