"""Gamma, vanna and volga with standard errors: forward mode over the total Greeks."""

from dataclasses import replace
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import is_traced, record
from jaxgreeks.estimators import sensitivities
from jaxgreeks.estimators.derivatives import fix_network
from jaxgreeks.estimators.jacobians import with_value
from jaxgreeks.estimators.rare_events import scores, unmet
from jaxgreeks.estimators.sensitivities import Sample
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.totals import total_gradients
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network, per_asset
from jaxgreeks.model.results import SecondOrderGreeks
from jaxgreeks.pricing.assembly import as_claims, rounding
from jaxgreeks.pricing.greeks import NETWORK_DERIVATIVE
from jaxgreeks.pricing.reliability import warn_if_unreliable
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import Job, simulate
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.moments import Moments
from jaxgreeks.sampling.options import SamplingOptions


def _along(function: Any, setting: Setting, directions: Array, *more: Any) -> Any:
    """The derivatives of ``function(setting, ...)`` as spot, and then volatility, moves along each
    of ``directions``. ``more`` is a pair: a further argument, and its derivatives."""
    steps = jnp.eye(2, dtype=directions.dtype)[:, None, :, None] * directions[:, None]
    start = jnp.stack([setting.law.spot, setting.law.volatility])

    def moved(parameters: Array, *arguments: Any) -> Any:
        return function(setting.with_law(spot=parameters[0], volatility=parameters[1]), *arguments)

    def one(step: Array, *tangents: Any) -> Any:
        return jax.jvp(moved, (start, *more[:1]), (step[..., None], *tangents))

    return jax.vmap(jax.vmap(one, out_axes=(None, 0)), out_axes=(None, 0))(steps, *more[1:])


@record
class _Derivatives:
    """A sample and its derivatives, which have the kind and the direction as first axes."""

    sample: Sample
    tangents: Sample
    directions: Float[Array, "directions assets groups"]  # times each group's number of paths


def _sample(setting: Setting, paths: Paths, directions: Array) -> _Derivatives:
    def sample(setting: Setting) -> Sample:
        return replace(sensitivities.sample(total_gradients, setting, paths), activity=None)

    directions = directions.astype(paths.count.dtype)
    both = _along(sample, fix_network(setting, NETWORK_DERIVATIVE), directions)
    return _Derivatives(*both, directions[..., None] * paths.count)  # type: ignore[call-arg]


def _directions(total: _Derivatives, count: Array) -> Array:
    return total.directions.sum(axis=-1) / jnp.maximum(count.sum(), 1)


def _second_derivatives(x: Array) -> list[Array]:
    """From ``[outer kind, directions, inner kind, claims, assets, ...]``, the three Greeks as
    ``[claims, assets, directions, ...]``."""
    return [jnp.moveaxis(x[outer, :, inner], 0, 2) for outer, inner in ((0, 0), (1, 0), (1, 1))]


def _combine(setting: Setting, total: _Derivatives, count: Array) -> list[Array]:
    def gradients(setting: Setting, sample: Sample) -> Array:
        jacobians = sensitivities.corrected(setting, sample, count)[2]
        return setting.law.discount * with_value(jacobians[:, :, 0], 1)

    directions = jax.lax.stop_gradient(_directions(total, count))
    return _second_derivatives(
        _along(gradients, setting, directions, total.sample, total.tangents)[1]
    )


def _finish(
    setting: Setting, mean: list[Array], error: list[Array], sums: Moments
) -> SecondOrderGreeks:
    if setting.pilot is not None:
        sample, directions = sums.total.sample, _directions(sums.total, sums.count)
        first = unmet(setting, sample.encounters, sample.jacobians, sums.count, False).jacobians
        score = jnp.linalg.norm(scores(setting)[:, None] * directions, axis=-1)
        bounds = _second_derivatives(score[..., None, None, None] * with_value(first[:, :, 0], 1))
        share = rounding(setting, sums.count.sum())
        parts = zip(mean, error, bounds, strict=True)
        error = jax.lax.stop_gradient([jnp.hypot(e, b) + share * jnp.abs(x) for x, e, b in parts])
    stderr = SecondOrderGreeks(*(as_claims(setting, x) for x in error), None)  # type: ignore[arg-type, call-arg]
    return SecondOrderGreeks(*(as_claims(setting, x) for x in mean), stderr)  # type: ignore[arg-type, call-arg]


_JOB = Job(_sample, _finish, _combine, order=2)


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
    request = make_request(network, market, options)
    assets, size = network.n_assets, 0
    if direction is None:
        size = assets * max(network.n_firms, assets)
        request.sampler.check_memory(
            60 * REPLICATES * size,
            f"the second-order matrices of {assets:,} assets",
            "Pass a direction for Hessian-vector products",
        )
    else:
        direction = per_asset(direction, "direction", network)
    directions = np.eye(assets) if direction is None else direction[None]
    result, paths = simulate(_JOB, request, extra=directions, numbers_per_path=8 * size)
    if not is_traced(result):
        warn_if_unreliable(request, paths)
    return result if direction is None else jax.tree.map(lambda x: x[..., 0], result)
