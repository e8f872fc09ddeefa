"""The standard errors of sums over groups of firms, such as countries.

Firms' errors are correlated, so they do not add. Each replicate's figures are summed by group, and
the scatter of those sums gives the error.
"""

from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing.assembly import GreekFigures
from jaxgreeks.pricing.estimator import Counts, Estimator, Needs, Summary
from jaxgreeks.pricing.greeks import totals_estimator
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.risk.transmission import spillover_of
from jaxgreeks.sampling.options import SamplingOptions

_ByName = dict[str, Array]
_Both = tuple[_ByName, _ByName]  # for each firm, and for each group


@dataclass(frozen=True)
class _GroupErrors(Estimator[None, PyTree, _Both, _Both]):
    """The scatter of the figures of ``totals``, for each firm and summed by ``groups``."""

    totals: Estimator[None, PyTree, GreekFigures, Greeks]
    groups: tuple[int, ...]

    @property
    def needs(self) -> Needs:
        return Needs(order=1)

    def sample(self, setting: Setting, paths: Paths, extra: None) -> PyTree:
        return self.totals.sample(setting, paths, extra)

    def estimate(self, setting: Setting, sums: PyTree, count: Counts) -> _Both:
        figures = self.totals.estimate(setting, sums, count)
        delta, vega = (jnp.reshape(kind[-1], figures.equity.shape) for kind in figures.jacobians)
        each = {
            "equity": figures.equity,
            "debt": figures.value - figures.equity,
            "default_probability": figures.default,
            "total_vega": vega,
            "deadweight_loss": 0 * vega if figures.deadweight is None else figures.deadweight,
            "spillover": spillover_of(setting.law.spot, delta, count),
        }
        groups, size = np.array(self.groups), max(self.groups) + 1
        return each, {name: jax.ops.segment_sum(x, groups, size) for name, x in each.items()}

    def result(self, setting: Setting, summary: Summary[PyTree, _Both]) -> _Both:
        return summary.stderr


def group_errors(
    network: Network,
    market: Market,
    groups: np.ndarray,
    stated: dict[str, np.ndarray],
    **options: Unpack[SamplingOptions],
) -> dict[str, np.ndarray]:
    """The error of each group's sum, for the figures of ``total_greeks`` that add up.

    Args:
        groups: The number of each firm's group, from 0.
        stated: Each firm's errors, by figure. Where they exceed the scatter, as for events that
            few paths met, the excess is added to the group's variance.
    """
    request = make_request(network, market, options)
    estimator = _GroupErrors(totals_estimator(request), tuple(map(int, groups)))
    each, summed = jax.device_get(simulate(estimator, request, None).result)
    excess = {name: np.maximum(stated[name] ** 2 - each[name] ** 2, 0) for name in each}
    return {name: np.sqrt(summed[name] ** 2 + np.bincount(groups, excess[name])) for name in each}
