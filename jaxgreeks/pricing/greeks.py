"""First-order Greeks with standard errors: autodiff of the prices, for each group of paths."""

from functools import partial
from typing import Any, Unpack

import jax
import numpy as np

from jaxgreeks._base.arrays import is_traced
from jaxgreeks.estimators import fused, sensitivities
from jaxgreeks.estimators.derivatives import fix_network
from jaxgreeks.estimators.jacobians import full_jacobians
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.totals import total_gradients
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing import assembly
from jaxgreeks.pricing.reliability import warn_if_unreliable
from jaxgreeks.pricing.request import Progress, Request, make_request, make_target
from jaxgreeks.pricing.simulation import Job, simulate
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import SamplingOptions

NETWORK_DERIVATIVE = (
    "Greeks cannot be differentiated in the network (debts, holdings or recoveries) without bias. "
    "Differentiate price in the network; that gradient can then be differentiated in the market"
)
_MAX_PATHS = 2**20


def _job(name: str, sample: Any, full: bool, **parts: Any) -> Job:
    def in_fixed_network(setting: Setting, paths: Paths, _: None) -> Any:
        return sample(fix_network(setting, NETWORK_DERIVATIVE), paths)

    return Job(in_fixed_network, partial(assembly.as_greeks, full), order=1, name=name, **parts)


_TOTALS = _job(
    "totals",
    partial(sensitivities.sample, total_gradients),
    False,
    combine=assembly.of_sample,
    fused=fused.total_sample,
)
_FULL = _job(
    "matrices",
    partial(sensitivities.sample, full_jacobians),
    True,
    combine=assembly.of_sample,
    in_place=True,
)
_PLAIN_TOTALS = _job(
    "plain totals", assembly.of_plain_totals, False, fused=assembly.fused_plain_totals
)
_POOLED = _job("pooled matrices", assembly.of_plain_matrices, True, in_place=True)


def _largest_error(result: Greeks) -> float:
    """The standard error that ``target_error`` bounds; all three parts are free of units."""
    price, error = jax.device_get((result.price, result.stderr))
    size = np.where(price.value > 0, price.value, np.inf)
    parts = [x / size for x in jax.tree.leaves(error.price)]
    parts += [*jax.tree.leaves(error.delta), error.default_probability]
    return float(max(np.max(part) for part in parts))


def _run(
    job: Job,
    request: Request,
    numbers_per_path: int,
    target_error: float | None,
    max_paths: int,
    progress: Progress | None,
) -> Greeks:
    target = make_target(target_error, max_paths, request.sampler, _largest_error)
    result, paths = simulate(
        job, request, numbers_per_path=numbers_per_path, target=target, progress=progress
    )
    if not is_traced(result.default_probability):
        warn_if_unreliable(request, paths, result)
    # The result is ours alone so far, and rebuilding a module would take a tenth of a short run.
    object.__setattr__(result, "paths", paths)
    return result


def totals_job(request: Request) -> Job:
    """The job of :func:`total_greeks`."""
    return _TOTALS if request.sampler.sobol else _PLAIN_TOTALS


def matrices_job(request: Request) -> tuple[Job, int]:
    """The job of :func:`greeks`, and the numbers that it keeps for each path."""
    network = request.network
    n, assets = network.n_firms, network.n_assets
    sampler, matrices = request.sampler, 2 * (2 + network.debt.size // n)
    sampler.check_memory(
        (REPLICATES if sampler.sobol else 4) * (3 * matrices * n * assets + n * n),
        f"the full Delta and vega matrices of {n:,} firms and {assets:,} assets",
        "Use total_greeks for the sums over firms, or jax.grad of price for one portfolio",
    )
    pooled = not sampler.sobol and network.recovery_external is None
    size = n * max(n, assets)
    return _POOLED if pooled else _FULL, size


def greeks(
    network: Network,
    market: Market,
    *,
    target_error: float | None = None,
    max_paths: int = _MAX_PATHS,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> Greeks:
    """Prices and every first-order Greek of every firm, each with a standard error.

    Delta and vega are matrices, ``[firms, assets]``. The sampling arguments are those of
    :func:`price`, and with the same ones the result equals ``jax.jacfwd`` of :func:`price`.

    Args:
        target_error: Double the paths until this bounds the standard error of every Delta, every
            default probability, and every price as a share of its firm's value. Not available
            under ``jit``, ``vmap`` or ``grad``.
        max_paths: Where that stops, with a ``RuntimeWarning`` if the target is not met.
        progress: Called with the paths done and the paths planned as the run goes on.
    """
    request = make_request(network, market, options)
    job, size = matrices_job(request)
    return _run(job, request, size, target_error, max_paths, progress)


def total_greeks(
    network: Network,
    market: Market,
    *,
    target_error: float | None = None,
    max_paths: int = _MAX_PATHS,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> Greeks:
    """Prices of every firm, and the Greeks summed over firms, each with a standard error.

    Delta and vega are ``[assets]``; rho and theta are numbers. The cost is that of a few prices,
    whatever the number of firms. The arguments are those of :func:`greeks`.
    """
    request = make_request(network, market, options)
    return _run(totals_job(request), request, 0, target_error, max_paths, progress)
