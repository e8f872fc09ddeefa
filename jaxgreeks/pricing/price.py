"""Today's prices and default probabilities: means of what clearing pays on each path."""

from dataclasses import dataclass, replace
from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.types import Numbers
from jaxgreeks.estimators import fused
from jaxgreeks.estimators.derivatives import default_sums, price_sums
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import Sums, corrected_sums, present_values
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Claims
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.pricing.estimator import Counts, Estimator, Needs, Summary
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.pricing.term_structure import dated_price
from jaxgreeks.sampling.draws import Drawn
from jaxgreeks.sampling.moments import Moments
from jaxgreeks.sampling.options import SamplingOptions


def clip_value(x: Array, low: float, high: Array | float) -> Array:
    """Keep sampling noise from taking an estimate out of its range. The derivative is unchanged."""
    fixed = jax.lax.stop_gradient
    return fixed(jnp.clip(x, low, high)) + (x - fixed(x))


def bounded_prices(setting: Setting, prices: Float[Array, "claims firms"]) -> Claims:
    """The prices of equity and of each rank of debt, within their possible range."""
    riskless = setting.law.discount * setting.system.debt[..., 0]
    equity, debt = clip_value(prices[0], 0, jnp.inf), clip_value(prices[1:], 0, riskless)
    return Claims(equity, setting.by_rank(debt), equity + debt.sum(axis=0))


@dataclass(frozen=True)
class Prices(Estimator[None, Sums, Array, Claims]):
    """The discounted means of equity and of each rank of debt, ``[claims, firms]``."""

    @property
    def needs(self) -> Needs:
        return Needs(errors=False, fused=True, stored=True)

    def sample(self, setting: Setting, paths: Paths, extra: None) -> Sums:
        return price_sums(setting, paths)

    def fused_sample(self, setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments[Sums]:
        return fused.price_sums(setting, drawn, tail_ratio)

    def estimate(self, setting: Setting, sums: Sums, count: Counts) -> Array:
        return jnp.stack(present_values(setting, corrected_sums(setting, sums, count), count))

    def result(self, setting: Setting, summary: Summary[Sums, Array]) -> Claims:
        return bounded_prices(setting, summary.mean)


@dataclass(frozen=True)
class DefaultProbabilities(Estimator[None, Sums, Array, Array]):
    """The same sums, with the derivatives that a step needs."""

    @property
    def needs(self) -> Needs:
        return Needs(errors=False, fused=True, stored=True)

    def sample(self, setting: Setting, paths: Paths, extra: None) -> Sums:
        return default_sums(setting, paths)

    def fused_sample(self, setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments[Sums]:
        return fused.price_sums(setting, drawn, tail_ratio)

    def estimate(self, setting: Setting, sums: Sums, count: Counts) -> Array:
        # The controls have no part in a derivative in the network.
        fixed = replace(setting, system=jax.lax.stop_gradient(setting.system))
        return corrected_sums(fixed, sums, count).default

    def result(self, setting: Setting, summary: Summary[Sums, Array]) -> Array:
        return clip_value(summary.mean, 0, 1)


def block_prices(setting: Setting, paths: Paths) -> Float[Array, "claims firms groups"]:
    """What a block adds to each group's sum of prices. Its derivatives are those of ``price``."""
    return Prices().estimate(setting, price_sums(setting, paths), paths.count)


def price(
    network: Network,
    market: Market,
    *,
    schedule: Schedule | None = None,
    **options: Unpack[SamplingOptions],
) -> Claims:
    """Today's price of each firm's equity and debt, by Monte Carlo.

    The result is differentiable to any order in the market, and once in the network. Memory does
    not grow with the number of paths, under ``jax.grad`` either.

    Args:
        network: The firms and their holdings.
        market: The law of the external assets.
        schedule: Dates on which firms can fail early, as in :func:`term_structure`. The result then
            has no derivative in the network, the rate or the maturity.

    Keyword Args:
        key: A JAX random key.
        paths: The number of paths, 4,096 by default. Sobol sampling rounds it up to a multiple of
            64, and adds tail paths if some firm's default is rare.
        normals: Standard normal draws, ``[paths, assets]``, in place of ``key`` and ``paths``. The
            result is the plain average over them, correlated by the lower Cholesky factor.
            They cannot be used with jumps.
        sampling: ``"sobol"``, the default, for scrambled Sobol points with control variates and
            importance sampling, or ``"plain"`` for pseudo-random draws and nothing else.
        devices: The devices that share the paths, or the members of a batch. By default, all local
            ones; under ``jit``, those of the caller's program. ``jax.devices()`` spreads one run
            over several processes.
        throw: If false, bad values give NaN in place of an error, and in a batch only for their
            own member. The program then holds no host callback, so it can enter JAX's persistent
            cache. Wrong shapes and types still raise.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> alone = jg.Network(debt=[1.0, 1.0])  # without holdings, this is Merton's model
        >>> print(jg.price(alone, market, key=key).equity.round(2))
        [0.03 0.11]
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> print(jg.price(network, market, key=key).equity.round(2))
        [0.21 0.25]
    """
    if schedule is not None:
        return dated_price(network, market, schedule, options)
    return simulate(Prices(), make_request(network, market, options), None).result


def default_probability(
    network: Network,
    market: Market,
    *,
    drift: Numbers | None = None,
    **options: Unpack[SamplingOptions],
) -> Float[Array, " firms"]:
    """Each firm's probability of default at maturity.

    It is differentiable as :func:`price` is, and takes the same sampling arguments.

    Args:
        drift: For real-world probabilities, the yearly rate at which the external assets grow on
            average: one number, or ``[assets]``. Without it they are risk-neutral.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> print(jg.default_probability(network, market, key=key).round(2))
        [0.3  0.34]
    """
    request = make_request(network, market, options, drift)
    return simulate(DefaultProbabilities(), request, None).result
