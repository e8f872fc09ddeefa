"""How defaults come together: their number, and pairs of them."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, standard_promotion
from jaxgreeks.clearing.clear import settle
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.expectation import expectation
from jaxgreeks.pricing.request import Request, make_request
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import SamplingOptions


def _with_complement(
    event: Callable[[Array], Array], setting: Setting, assets: Block
) -> tuple[Array, Array]:
    cleared = settle(setting.system, assets)
    happens = event(~cleared.solvent).astype(assets.dtype)
    return cleared.flag_failure(happens), 1 - happens


def _count_events(setting: Setting, assets: Block, _: None) -> tuple[Array, Array]:
    counts = jnp.arange(setting.system.firms + 1)[:, None]
    return _with_complement(lambda default: jnp.sum(default, axis=0) == counts, setting, assets)


def _pair_events(setting: Setting, assets: Block, _: None) -> tuple[Array, Array]:
    return _with_complement(lambda default: default[:, None] & default, setting, assets)


@standard_promotion
def _normalised(estimate: Estimate, possible: Array, request: Request) -> Estimate:
    """Importance weights average 1 only in expectation; divide by what they came to."""
    (yes, no), (yes_error, no_error) = estimate.mean, estimate.stderr
    probability = yes / (yes + no)
    error = jax.lax.stop_gradient((1 - probability) * yes_error + probability * no_error)
    unmet = possible & ((yes == 0) | (no == 0))
    return Estimate(probability, jnp.where(unmet, 1 / request.sampler.paths, error))


def _in_debt(network: Network) -> Array:
    return jnp.atleast_2d(network.debt).any(axis=0)


def default_distribution(
    network: Network, market: Market, *, drift: Any = None, **options: Unpack[SamplingOptions]
) -> Estimate:
    """The probability of exactly 0, 1, ..., ``firms`` defaults, differentiable in the market.

    A possible count that no path reaches has the estimate 0 and the error ``1 / paths``. The
    sampling arguments are those of :func:`jaxgreeks.price`.

    Args:
        drift: As in :func:`jaxgreeks.default_probability`; without it, the measure is risk-neutral.
    """
    request = make_request(network, market, options, drift)
    debtors = _in_debt(network).sum()
    possible = (jnp.arange(network.n_firms + 1) <= debtors) & (debtors > 0)
    return _normalised(expectation(_count_events, request, rare=True), possible, request)


def joint_default_probability(
    network: Network, market: Market, *, drift: Any = None, **options: Unpack[SamplingOptions]
) -> Estimate:
    """The probability that both of two firms default, ``[firms, firms]``.

    It is differentiable in the market. The sampling arguments are those of :func:`jaxgreeks.price`.

    Args:
        drift: As in :func:`jaxgreeks.default_probability`; without it, the measure is risk-neutral.
    """
    request = make_request(network, market, options, drift)
    size = 2 * network.n_firms**2
    request.sampler.check_memory(
        6 * REPLICATES * size,
        f"the joint default probabilities of {network.n_firms:,} firms",
        "Use default_distribution or default_probability",
    )
    estimate = expectation(_pair_events, request, rare=True, numbers_per_path=size)
    return _normalised(estimate, _in_debt(network)[:, None] & _in_debt(network)[None], request)
