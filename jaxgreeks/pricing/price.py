"""Today's prices and default probabilities."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.estimators.block import block_prices, likelihood_ratio_sums
from jaxgreeks.estimators.setting import Model
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Claims
from jaxgreeks.pricing.simulation import Job, sampler_for, simulate
from jaxgreeks.sampling.draws import Batch
from jaxgreeks.sampling.loop import Measure
from jaxgreeks.sampling.options import SamplingOptions

EVENT_DERIVATIVE = (
    "the derivative of a default probability in the network (debts, holdings or recoveries) cannot "
    "be estimated without bias; differentiate in the market only"
)


def clip_value(x: Array, low: float, high: Array | float) -> Array:
    """Keep sampling noise from taking an estimate out of its range. The derivative is unchanged."""
    fixed = jax.lax.stop_gradient
    return fixed(jnp.clip(x, low, high)) + (x - fixed(x))


def bounded_prices(model: Model, equity: Array, debt: Array) -> Claims:
    """Prices from the means of equity, ``[firms]``, and of debt, ``[ranks, firms]``."""
    riskless = model.dynamics.discount * model.system.debt[..., 0]
    equity, debt = clip_value(equity, 0, jnp.inf), clip_value(debt, 0, riskless)
    return Claims(equity, model.by_rank(debt), equity + debt.sum(axis=0))


def _sample_prices(model: Model, batch: Batch, _: None) -> tuple[Any, None]:
    return block_prices(model, batch), None


def _sample_defaults(model: Model, batch: Batch, _: None) -> tuple[Array, None]:
    return likelihood_ratio_sums(model, batch, EVENT_DERIVATIVE).at_maturity.default, None


_PRICE = Job(
    Measure(_sample_prices, errors=False), lambda model, mean, *_: bounded_prices(model, *mean[0])
)
_DEFAULTS = Job(
    Measure(_sample_defaults, errors=False), lambda _, mean, *__: clip_value(mean[0], 0, 1)
)


def price(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> Claims:
    """Today's price of each firm's equity and debt, by Monte Carlo.

    The result is differentiable to any order in the market, and once in the network. Memory does
    not grow with the number of paths, under ``jax.grad`` either.

    Args:
        network: The firms and their holdings.
        market: The law of the external assets.
        key: A JAX random key.
        paths: The number of paths, 4,096 by default. Sobol sampling rounds it up to a multiple of
            64, and adds a quarter as many tail paths if some firm's default is rare.
        normals: Standard normal draws, ``[paths, assets]``, in place of ``key`` and ``paths``. The
            result is the plain average over them, correlated by the lower Cholesky factor.
        sampling: ``"sobol"``, the default, for scrambled Sobol points with control variates and
            importance sampling, or ``"plain"`` for pseudo-random draws and nothing else.
        devices: The devices to shard the paths over; all local ones by default.
    """
    return simulate(_PRICE, network, market, sampler_for(network, market, options))[0]


def default_probability(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Float[Array, " firms"]:
    """Each firm's risk-neutral probability of default, differentiable in the market.

    The sampling arguments are those of :func:`price`.
    """
    return simulate(_DEFAULTS, network, market, sampler_for(network, market, options))[0]
