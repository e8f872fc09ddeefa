"""First-order Greeks with standard errors: autodiff of the prices, for each group of paths."""

from dataclasses import dataclass
from typing import Unpack, cast

import jax
import numpy as np

from jaxgreeks._base.arrays import is_traced
from jaxgreeks._base.types import Progress
from jaxgreeks.estimators import fused, sensitivities
from jaxgreeks.estimators.derivatives import fix_network
from jaxgreeks.estimators.jacobians import full_jacobians
from jaxgreeks.estimators.sensitivities import Sample
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.totals import total_gradients
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing import assembly
from jaxgreeks.pricing.assembly import GreekFigures
from jaxgreeks.pricing.estimator import Counts, Estimator, Needs, Summary
from jaxgreeks.pricing.reliability import warn_if_unreliable
from jaxgreeks.pricing.request import Request, make_request, make_target
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.draws import REPLICATES, Drawn
from jaxgreeks.sampling.moments import Moments
from jaxgreeks.sampling.options import SamplingOptions

NETWORK_DERIVATIVE = (
    "Greeks cannot be differentiated in the network (debts, holdings or recoveries) without bias. "
    "Differentiate price in the network; that gradient can then be differentiated in the market"
)
_MAX_PATHS = 2**20


@dataclass(frozen=True)
class ControlledGreeks(Estimator[None, Sample, GreekFigures, Greeks]):
    """Sums and their derivatives for each group, which the controls then correct.

    Attributes:
        full: Whether to keep each firm's Greeks, and not only their sum over the firms.
    """

    full: bool

    @property
    def needs(self) -> Needs:
        return Needs(order=1, in_place=self.full, fused=not self.full, stored=True)

    def sample(self, setting: Setting, paths: Paths, extra: None) -> Sample:
        differentiate = full_jacobians if self.full else total_gradients
        return sensitivities.sample(differentiate, fix_network(setting, NETWORK_DERIVATIVE), paths)

    def fused_sample(self, setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments[Sample]:
        return fused.total_sample(setting, drawn, tail_ratio)

    def estimate(self, setting: Setting, sums: Sample, count: Counts) -> GreekFigures:
        return assembly.of_sample(setting, sums, count)

    def result(self, setting: Setting, summary: Summary[Sample, GreekFigures]) -> Greeks:
        stderr = summary.stderr
        if setting.pilot is not None:
            stderr = assembly.widened(self.full, setting, summary)
        return assembly.as_greeks(self.full, setting, summary.mean, stderr)


@dataclass(frozen=True)
class PlainGreeks(Estimator[None, GreekFigures, GreekFigures, Greeks]):
    """The figures of each plain path. Nothing corrects them, so the sample gives them directly."""

    full: bool

    @property
    def needs(self) -> Needs:
        return Needs(order=1, in_place=self.full, fused=not self.full, stored=True)

    def sample(self, setting: Setting, paths: Paths, extra: None) -> GreekFigures:
        figures = assembly.of_plain_matrices if self.full else assembly.of_plain_totals
        return figures(fix_network(setting, NETWORK_DERIVATIVE), paths)

    def fused_sample(
        self, setting: Setting, drawn: Drawn, tail_ratio: int
    ) -> Moments[GreekFigures]:
        return assembly.fused_plain_totals(setting, drawn, tail_ratio)

    def result(self, setting: Setting, summary: Summary[GreekFigures, GreekFigures]) -> Greeks:
        return assembly.as_greeks(self.full, setting, summary.mean, summary.stderr)


GreeksEstimator = ControlledGreeks | PlainGreeks


def _largest_error(result: Greeks) -> float:
    """The standard error that ``target_error`` bounds; all three parts are free of units."""
    price, error = jax.device_get((result.price, result.stderr))
    size = np.where(price.value > 0, price.value, np.inf)
    parts = [x / size for x in jax.tree.leaves(error.price)]
    parts += [*jax.tree.leaves(error.delta), error.default_probability]
    return float(max(np.max(part) for part in parts))


def _run(
    estimator: GreeksEstimator,
    request: Request,
    numbers_per_path: int,
    target_error: float | None,
    max_paths: int,
    progress: Progress | None,
) -> Greeks:
    target = make_target(target_error, max_paths, request.sampler, _largest_error)
    result, paths = simulate(
        cast(Estimator[None, object, object, Greeks], estimator),  # their sums differ, not results
        request,
        None,
        numbers_per_path=numbers_per_path,
        target=target,
        progress=progress,
    )
    if not is_traced(result.default_probability):
        warn_if_unreliable(request, paths, result)
    # The result is ours alone so far, and rebuilding a module would take a tenth of a short run.
    object.__setattr__(result, "paths", paths)
    return result


def totals_estimator(request: Request) -> GreeksEstimator:
    """That of :func:`total_greeks`."""
    return ControlledGreeks(full=False) if request.sampler.sobol else PlainGreeks(full=False)


def matrices_estimator(request: Request) -> tuple[GreeksEstimator, int]:
    """That of :func:`greeks`, and the numbers that it keeps for each path."""
    network, sampler = request.network, request.sampler
    n, assets = network.n_firms, network.n_assets
    matrices = 2 * (2 + network.debt.size // n)  # Delta and vega of equity, each rank and value
    sampler.check_memory(
        (REPLICATES if sampler.sobol else 4) * (3 * matrices * n * assets + n * n),
        f"the full Delta and vega matrices of {n:,} firms and {assets:,} assets",
        "Use total_greeks for the sums over firms, or jax.grad of price for one portfolio",
    )
    size = n * max(n, assets)
    # The steps at default add to several claims at once, so their squares cannot be pooled.
    if sampler.sobol or network.recovery_external is not None:
        return ControlledGreeks(full=True), size
    return PlainGreeks(full=True), size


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

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> found = jg.greeks(network, market, key=key)
        >>> print(found.delta.debt.round(2))  # of each firm's debt, in each firm's assets
        [[0.2  0.05]
         [0.03 0.23]]
    """
    request = make_request(network, market, options)
    estimator, size = matrices_estimator(request)
    return _run(estimator, request, size, target_error, max_paths, progress)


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

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> print(jg.total_greeks(network, market, key=key).delta.value.round(2))
        [1.07 1.13]
    """
    request = make_request(network, market, options)
    return _run(totals_estimator(request), request, 0, target_error, max_paths, progress)
