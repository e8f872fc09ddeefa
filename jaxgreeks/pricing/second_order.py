"""Gamma, vanna and volga with standard errors: forward mode over the total Greeks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import is_traced, record, to_device
from jaxgreeks._base.types import Numbers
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
from jaxgreeks.pricing.estimator import Counts, Estimator, Needs, Summary
from jaxgreeks.pricing.greeks import NETWORK_DERIVATIVE
from jaxgreeks.pricing.reliability import warn_if_unreliable
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import SamplingOptions

T = TypeVar("T")

_SecondDerivatives = list[Float[Array, "claims assets directions ..."]]  # Gamma, vanna and volga


def _along(
    function: Callable[[Setting, Sample | None], T],
    setting: Setting,
    directions: Array,
    sample: Sample | None = None,
    tangents: Sample | None = None,
) -> tuple[T, T]:
    """``function(setting, sample)``, and its derivatives as spot, and then volatility, moves along
    each of ``directions``. The sample moves by its ``tangents`` meanwhile."""
    steps = jnp.eye(2, dtype=directions.dtype)[:, None, :, None] * directions[:, None]
    start = jnp.stack([setting.law.spot, setting.law.volatility])

    def moved(parameters: Array, sample: Sample | None) -> T:
        return function(setting.with_law(spot=parameters[0], volatility=parameters[1]), sample)

    def one(step: Array, tangent: Sample | None) -> tuple[T, T]:
        return jax.jvp(moved, (start, sample), (step[..., None], tangent))

    return jax.vmap(jax.vmap(one, out_axes=(None, 0)), out_axes=(None, 0))(steps, tangents)


@record
class _Derivatives:
    """A sample and its derivatives, which have the kind and the direction as first axes.

    Attributes:
        directions: Times each group's number of paths, so that they add up like all else here.
    """

    sample: Sample
    tangents: Sample
    directions: Float[Array, "directions assets groups"]

    def along(self, count: Counts) -> Float[Array, "directions assets"]:
        return jax.lax.stop_gradient(self.directions.sum(axis=-1) / jnp.maximum(count.sum(), 1))


def _by_greek(x: Array) -> _SecondDerivatives:
    """From ``[outer kind, directions, inner kind, claims, assets, ...]``."""
    return [jnp.moveaxis(x[outer, :, inner], 0, 2) for outer, inner in ((0, 0), (1, 0), (1, 1))]


@dataclass(frozen=True)
class _SecondOrder(Estimator[Array, _Derivatives, _SecondDerivatives, SecondOrderGreeks]):
    """Each step of the total Greeks, with its derivatives along the extra directions."""

    @property
    def needs(self) -> Needs:
        return Needs(order=2)

    def sample(self, setting: Setting, paths: Paths, extra: Array) -> _Derivatives:
        def first_order(setting: Setting, _: Sample | None) -> Sample:
            return replace(sensitivities.sample(total_gradients, setting, paths), activity=None)

        directions = extra.astype(paths.count.dtype)
        sample, tangents = _along(first_order, fix_network(setting, NETWORK_DERIVATIVE), directions)
        return _Derivatives(sample, tangents, directions[..., None] * paths.count)

    def estimate(self, setting: Setting, sums: _Derivatives, count: Counts) -> _SecondDerivatives:
        def gradients(setting: Setting, sample: Sample | None) -> Array:
            assert sample is not None
            jacobians = sensitivities.corrected(setting, sample, count)[2]
            return setting.law.discount * with_value(jacobians[:, :, 0], 1)

        _, second = _along(gradients, setting, sums.along(count), sums.sample, sums.tangents)
        return _by_greek(second)

    def result(
        self, setting: Setting, summary: Summary[_Derivatives, _SecondDerivatives]
    ) -> SecondOrderGreeks:
        def build(parts: _SecondDerivatives, stderr: SecondOrderGreeks | None) -> SecondOrderGreeks:
            gamma, vanna, volga = (as_claims(setting, x) for x in parts)
            return SecondOrderGreeks(gamma, vanna, volga, cast(SecondOrderGreeks, stderr))

        error = summary.stderr if setting.pilot is None else _widened(setting, summary)
        return build(summary.mean, build(error, None))


def _widened(
    setting: Setting, summary: Summary[_Derivatives, _SecondDerivatives]
) -> _SecondDerivatives:
    """An event that no path met adds its error in a first derivative, times a score."""
    total, count = summary.sums.total, summary.sums.count
    assert total.sample.encounters is not None
    first = unmet(setting, total.sample.encounters, total.sample.jacobians, count, False).jacobians
    score = jnp.linalg.norm(scores(setting)[:, None] * total.along(count), axis=-1)
    bounds = _by_greek(score[..., None, None, None] * with_value(first[:, :, 0], 1))
    share = rounding(setting, count.sum())
    parts = zip(summary.mean, summary.stderr, bounds, strict=True)
    return jax.lax.stop_gradient([jnp.hypot(e, b) + share * jnp.abs(x) for x, e, b in parts])


def second_order_greeks(
    network: Network,
    market: Market,
    *,
    direction: Numbers | None = None,
    **options: Unpack[SamplingOptions],
) -> SecondOrderGreeks:
    """Gamma, vanna and volga of the prices summed over firms, each with a standard error.

    They equal ``jax.hessian`` of :func:`price` with the same sampling arguments. The estimated
    matrices are symmetric only up to their errors.

    Args:
        direction: A vector, ``[assets]``. If given, the result is each matrix times this vector,
            at the cost of a few total Greeks and with no matrix formed.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> found = jg.second_order_greeks(jg.Network([1.0, 1.0]), market, key=key)
        >>> print(found.gamma.equity.diagonal().round(3))  # Black and Scholes' Gamma
        [1.122 1.106]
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
        directions = to_device(np.eye(assets))
    else:
        directions = to_device(per_asset(direction, "direction", network)[None])
    result, paths = simulate(_SecondOrder(), request, directions, numbers_per_path=8 * size)
    if not is_traced(result):
        warn_if_unreliable(request, paths)
    return result if direction is None else jax.tree.map(lambda x: x[..., 0], result)
