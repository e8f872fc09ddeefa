"""How defaults come together: their number, and pairs of them."""

from collections.abc import Callable
from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.estimators.setting import Model
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.expectation import expectation
from jaxgreeks.pricing.simulation import sampler_for
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import SamplingOptions


def _with_complement(
    event: Callable[[Array], Array], model: Model, assets: Block
) -> tuple[Array, Array]:
    cleared = settle(model.system, assets)
    happens = event(~cleared.solvent).astype(assets.dtype)
    return cleared.flag_failure(happens), 1 - happens


def _count_events(model: Model, assets: Block, _: None) -> tuple[Array, Array]:
    counts = jnp.arange(model.system.firms + 1)[:, None]
    return _with_complement(lambda default: jnp.sum(default, axis=0) == counts, model, assets)


def _pair_events(model: Model, assets: Block, _: None) -> tuple[Array, Array]:
    return _with_complement(lambda default: default[:, None] & default, model, assets)


def _normalised(estimate: Estimate) -> Estimate:
    """Importance weights average 1 only in expectation; divide by what they came to."""
    (yes, no), (yes_error, no_error) = estimate.mean, estimate.stderr
    probability = yes / (yes + no)
    return Estimate(probability, (1 - probability) * yes_error + probability * no_error)


def default_distribution(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Estimate:
    """The probability of exactly 0, 1, ..., ``firms`` defaults, differentiable in the market.

    A count that no path reaches has the estimate 0 with a standard error of 0. The sampling
    arguments are those of :func:`jaxgreeks.price`.
    """
    sampler = sampler_for(network, market, options)
    return _normalised(expectation(_count_events, network, market, sampler, rare=True))


def joint_default_probability(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Estimate:
    """The probability that both of two firms default, ``[firms, firms]``.

    It is differentiable in the market. The sampling arguments are those of :func:`jaxgreeks.price`.
    """
    sampler = sampler_for(network, market, options)
    size = 2 * network.n_firms**2
    sampler.check_memory(
        6 * REPLICATES * size,
        f"the joint default probabilities of {network.n_firms:,} firms",
        "Use default_distribution or default_probability",
    )
    estimate = expectation(_pair_events, network, market, sampler, rare=True, numbers_per_path=size)
    return _normalised(estimate)
