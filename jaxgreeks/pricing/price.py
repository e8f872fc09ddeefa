"""Today's prices and default probabilities: means of what clearing pays on each path."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.estimators import fused
from jaxgreeks.estimators.derivatives import fix_network, likelihood_ratio_sums, price_sums
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import Sums, estimate, present_values
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Claims
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import Job, simulate
from jaxgreeks.pricing.term_structure import dated_price
from jaxgreeks.sampling.options import SamplingOptions

_EVENT_DERIVATIVE = (
    "the derivative of a default probability in the network (debts, holdings or recoveries) cannot "
    "be estimated without bias; differentiate in the market only"
)


def clip_value(x: Array, low: float, high: Array | float) -> Array:
    """Keep sampling noise from taking an estimate out of its range. The derivative is unchanged."""
    fixed = jax.lax.stop_gradient
    return fixed(jnp.clip(x, low, high)) + (x - fixed(x))


def bounded_prices(setting: Setting, prices: Float[Array, "claims firms"]) -> Claims:
    """The prices of equity and of each rank of debt, within their possible range."""
    riskless = setting.law.discount * setting.system.debt[..., 0]
    equity, debt = clip_value(prices[0], 0, jnp.inf), clip_value(prices[1:], 0, riskless)
    return Claims(equity, setting.by_rank(debt), equity + debt.sum(axis=0))


def _prices(setting: Setting, sums: Sums, count: Array) -> Array:
    return jnp.stack(present_values(setting, estimate(setting, sums, count), count))


def block_prices(setting: Setting, paths: Paths) -> Float[Array, "claims firms groups"]:
    """What a block adds to each group's sum of prices. Its derivatives are those of ``price``."""
    return _prices(setting, price_sums(setting, paths), paths.count)


_PRICE = Job(
    sample=lambda setting, paths, _: price_sums(setting, paths),
    combine=_prices,
    finish=lambda setting, mean, *_: bounded_prices(setting, mean),
    fused=fused.price_sums,
    errors=False,
    name="prices",
)
_DEFAULTS = Job(
    sample=lambda setting, paths, _: likelihood_ratio_sums(
        fix_network(setting, _EVENT_DERIVATIVE), paths
    ),
    combine=lambda setting, sums, count: estimate(setting, sums, count).default,
    finish=lambda _, mean, *__: clip_value(mean, 0, 1),
    fused=fused.price_sums,
    errors=False,
    name="default probabilities",
)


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
    """
    if schedule is not None:
        return dated_price(network, market, schedule, options)
    return simulate(_PRICE, make_request(network, market, options))[0]


def default_probability(
    network: Network, market: Market, *, drift: Any = None, **options: Unpack[SamplingOptions]
) -> Float[Array, " firms"]:
    """Each firm's probability of default at maturity, differentiable in the market.

    The sampling arguments are those of :func:`price`.

    Args:
        drift: For real-world probabilities, the yearly rate at which the external assets grow on
            average: one number, or ``[assets]``. Without it they are risk-neutral.
    """
    return simulate(_DEFAULTS, make_request(network, market, options, drift))[0]
