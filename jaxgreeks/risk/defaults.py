"""How defaults come together: their number, and pairs of them."""

from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, standard_promotion
from jaxgreeks._base.types import Numbers
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.expectation import Expectation
from jaxgreeks.pricing.request import Request, make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import SamplingOptions

_Sides = tuple[Array, Array]  # of an event, and of its complement


@dataclass(frozen=True)
class _DefaultEvents(Expectation[None, _Sides]):
    """Each number of defaults, or with ``pairs`` the default of both of two firms."""

    pairs: bool = False

    def payoff(self, setting: Setting, assets: Block, cleared: Settlement, extra: None) -> _Sides:
        default = ~cleared.solvent
        if self.pairs:
            event = default[:, None] & default
        else:
            event = jnp.sum(default, axis=0) == jnp.arange(setting.system.firms + 1)[:, None]
        happens = event.astype(assets.dtype)
        return cleared.flag_failure(happens), 1 - happens


@standard_promotion
def _normalised(found: tuple[_Sides, _Sides], possible: Array, request: Request) -> Estimate:
    """Importance weights average 1 only in expectation; divide by what they came to."""
    (yes, no), (yes_error, no_error) = found
    probability = yes / (yes + no)
    error = jax.lax.stop_gradient((1 - probability) * yes_error + probability * no_error)
    unmet = possible & ((yes == 0) | (no == 0))
    return Estimate(probability, jnp.where(unmet, 1 / request.sampler.paths, error))


def _in_debt(network: Network) -> Array:
    return jnp.atleast_2d(network.debt).any(axis=0)


def default_distribution(
    network: Network,
    market: Market,
    *,
    drift: Numbers | None = None,
    **options: Unpack[SamplingOptions],
) -> Estimate:
    """The probability of exactly 0, 1, ..., ``firms`` defaults.

    A possible count that no path reaches has the estimate 0 and the error ``1 / paths``. It is
    differentiable as :func:`jaxgreeks.price` is, and takes the same sampling arguments.

    Args:
        drift: As in :func:`jaxgreeks.default_probability`; without it, the measure is risk-neutral.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> print(jg.risk.default_distribution(network, market, key=key).mean.round(1))
        [0.5 0.4 0.1]
    """
    request = make_request(network, market, options, drift)
    debtors = _in_debt(network).sum()
    possible = (jnp.arange(network.n_firms + 1) <= debtors) & (debtors > 0)
    return _normalised(simulate(_DefaultEvents(), request, None).result, possible, request)


def joint_default_probability(
    network: Network,
    market: Market,
    *,
    drift: Numbers | None = None,
    **options: Unpack[SamplingOptions],
) -> Estimate:
    """The probability that both of two firms default, ``[firms, firms]``.

    It is differentiable as :func:`jaxgreeks.price` is, and takes the same sampling arguments.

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
    found = simulate(_DefaultEvents(pairs=True), request, None, numbers_per_path=size).result
    return _normalised(found, _in_debt(network)[:, None] & _in_debt(network)[None], request)
