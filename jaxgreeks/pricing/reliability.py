"""Warnings that a run had too few paths for its standard errors to hold."""

import math

import numpy as np

from jaxgreeks._base.messages import caution
from jaxgreeks.clearing.components import find_components
from jaxgreeks.clearing.system import assemble, unpack
from jaxgreeks.estimators.visits import EVENLY, VISITS
from jaxgreeks.model.network import asset_names
from jaxgreeks.model.results import Greeks
from jaxgreeks.model.validation import firm_label, named_asset_label
from jaxgreeks.pricing.request import Request
from jaxgreeks.sampling.draws import REPLICATES

_MATERIAL = 0.005  # of what a move in all assets does to the firm, or for totals to the system


def _too_few_events(request: Request, paths: int, result: Greeks) -> str | None:
    """The effective count of paths behind a Delta of value, which no path makes negative, is about
    ``(estimate / error)^2``. Where a material entry has a count below 1, its neighbours come from
    the same rare events, and some of those were missed altogether."""
    spot = np.asarray(request.market.spot)
    move = spot * np.abs(np.atleast_2d(result.delta.value))
    error = spot * np.atleast_2d(result.stderr.delta.value)
    excess = np.where(error > move, error - _MATERIAL * move.sum(axis=1, keepdims=True), 0)
    if not excess.max() > 0:
        return None
    network, (firm, asset) = request.network, np.unravel_index(excess.argmax(), excess.shape)
    whose = firm_label(network.names)(int(firm)) if result.delta.value.ndim == 2 else "the system"
    which = named_asset_label(asset_names(network))(int(asset))
    return (
        f"some standard errors are unreliable: a few rare paths carry the Delta of {whose} in "
        f"{which}, and like entries may have met none. Use more paths, such as {16 * paths:,}, "
        "before you rely on small entries"
    )


def _too_skewed(request: Request, paths: int) -> str | None:
    """Cochran's rule: a sample mean is near normal from 25 times the squared skewness."""
    if request.sampler.sobol or request.sampler.key is None:
        return None
    market = request.market
    variance = min(
        float(np.max(np.asarray(market.volatility)) ** 2 * np.asarray(market.maturity)), 50
    )
    needed = 25 * (np.exp(variance) + 2) ** 2 * np.expm1(variance)
    if variance <= 1 or paths >= needed:
        return None
    return (
        f"the standard errors of equity are unreliable: with a volatility of {variance**0.5:.0%} "
        f"over the maturity, plain sampling needs about {needed:.1g} paths to see the upper tail. "
        "The default sampling does not have this limit"
    )


def _too_few_visits(request: Request, paths: int, visits: int) -> str | None:
    network, most = request.network, int(paths * visits * EVENLY) // REPLICATES
    if network.recovery_external is None or network.n_firms <= max(most, visits):
        return None
    size = int(find_components(assemble(unpack(network)), network.n_assets).size.max())
    if size <= max(most, visits):
        return None
    needed = math.ceil(size * REPLICATES / (visits * EVENLY))
    return (
        f"the standard errors of single firms' Greeks are unreliable: with default costs, each of "
        f"{size:,} connected firms may have its default boundary visited fewer than "
        f"{REPLICATES} times. Use at least {needed:,} paths"
    )


def warn_if_unreliable(
    request: Request, paths: int, result: Greeks | None = None, visits: int = VISITS
) -> None:
    """Two shortages leave no trace in a result, so they are told from the request."""
    message = _too_skewed(request, paths) or _too_few_visits(request, paths, visits)
    if message is None and result is not None:
        message = _too_few_events(request, paths, result)
    if message is not None:
        caution(message)
