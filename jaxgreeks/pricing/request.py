"""The arguments that all Monte Carlo functions share, checked against each other."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxgreeks._base.arrays import float_type, record, standard_promotion
from jaxgreeks._base.types import Numbers
from jaxgreeks.assets.market import correlation_matrix, count_dimensions
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned, refuse_jumps
from jaxgreeks.model.network import Network, asset_names, per_asset
from jaxgreeks.sampling.options import Sampler, SamplingOptions, make_sampler, whole_number

T = TypeVar("T")


@record
class Request:
    """A network, a market in the order of its assets, and the paths to draw."""

    network: Network
    market: Market
    sampler: Sampler


@dataclass(frozen=True)
class Target(Generic[T]):
    """Draw until ``error(result)`` is at most ``level``, or ``max_paths`` are drawn."""

    level: float
    max_paths: int
    error: Callable[[T], float] = field(compare=False)


@standard_promotion
def with_drift(market: Market, network: Network, drift: Numbers | None) -> Market:
    """A market whose assets end as they would if they grew at ``drift`` and not at the rate."""
    if drift is None:
        return market
    growth = jnp.asarray(per_asset(drift, "drift", network), float_type())
    spot = market.spot * jnp.exp((growth - market.rate) * market.maturity)
    return eqx.tree_at(lambda m: m.spot, market, spot)


def make_request(
    network: Network, market: Market, options: SamplingOptions, drift: Numbers | None = None
) -> Request:
    """Check that the arguments of a Monte Carlo function fit together."""
    market, assets = with_drift(aligned(market, network), network, drift), network.n_assets
    rows = max(network.n_firms, assets)
    if options.get("normals") is None:
        return Request(
            network, market, make_sampler(count_dimensions(market, assets), rows, options)
        )
    refuse_jumps(market, "a run on given normals", "pass a key, so that they can be drawn")
    normals = by_name(options["normals"], "normals", asset_names(network))
    sampler = make_sampler(assets, rows, options | {"normals": normals})
    if isinstance(market.correlation, Factors):
        what = f"the Cholesky factor of {assets:,} assets, which given normals need,"
        sampler.check_memory(8 * assets**2, what, "Pass a key in their place")
        matrix = correlation_matrix(market.correlation)
        market = eqx.tree_at(lambda m: m.correlation, market, matrix)
    return Request(network, market, sampler)


def make_target(
    level: float | None, max_paths: int, sampler: Sampler, error: Callable[[T], float]
) -> Target[T] | None:
    """Check the ``target_error`` and ``max_paths`` arguments."""
    if level is None:
        return None
    if not 0 < level < np.inf:
        raise ValueError(f"target_error is {level}; it must be a positive number")
    if sampler.key is None:
        raise ValueError("target_error needs a key to draw more paths; it cannot extend normals")
    if whole_number(max_paths, "max_paths") < 2:
        raise ValueError("standard errors need max_paths of at least 2")
    return Target(level, max_paths, error)
