"""The runs whose standard errors are known in advance to be unreliable."""

import numpy as np

from jaxgreeks.clearing.components import find_components
from jaxgreeks.clearing.system import assemble, unpack
from jaxgreeks.estimators.boundaries import VISITS
from jaxgreeks.pricing.request import Request
from jaxgreeks.sampling.draws import REPLICATES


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


def _too_few_visits(request: Request, paths: int) -> str | None:
    network, most = request.network, paths * VISITS // REPLICATES
    if network.recovery_external is None or network.n_firms <= max(most, VISITS):
        return None
    size = int(find_components(assemble(unpack(network)), network.n_assets).size.max())
    if size <= max(most, VISITS):
        return None
    return (
        f"the standard errors of single firms' Greeks are unreliable: with default costs, each of "
        f"{size:,} connected firms has its default boundary visited fewer than {REPLICATES} times. "
        f"Use at least {size * REPLICATES // VISITS:,} paths"
    )


def doubt(request: Request, paths: int) -> str | None:
    """A warning about the errors of Greeks from ``paths`` paths, if one is due."""
    return _too_skewed(request, paths) or _too_few_visits(request, paths)
