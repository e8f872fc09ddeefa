"""The standard errors of sums over groups of firms, such as countries.

Firms' errors are correlated, so they do not add. Each replicate's figures are summed by group, and
the scatter of those sums gives the error.
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks.estimators.setting import Setting
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.pricing.greeks import totals_job
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import Job, simulate
from jaxgreeks.risk.transmission import FALL
from jaxgreeks.sampling.options import SamplingOptions


@lru_cache(maxsize=8)
def _job(totals: Job, groups: tuple[int, ...]) -> Job:
    def combine(setting: Setting, sums: Any, count: Array) -> Any:
        fields = totals.combine(setting, sums, count)
        delta, vega = (jnp.reshape(kind[-1], fields.equity.shape) for kind in fields.jacobians)
        each = {
            "equity": fields.equity,
            "debt": fields.value - fields.equity,
            "default_probability": fields.default,
            "total_vega": vega,
            "deadweight_loss": 0 * vega if fields.deadweight is None else fields.deadweight,
            "spillover": FALL * setting.law.spot * (delta - count),
        }
        summed = {
            k: jax.ops.segment_sum(x, np.array(groups), max(groups) + 1) for k, x in each.items()
        }
        return each, summed

    return replace(
        totals, combine=combine, finish=lambda _, __, error, ___: error, fused=None, name=""
    )


def group_errors(
    network: Network,
    market: Market,
    groups: Any,
    stated: dict[str, Any],
    **options: Unpack[SamplingOptions],
) -> dict[str, np.ndarray]:
    """The error of each group's sum, for the figures of ``total_greeks`` that add up.

    Args:
        groups: The number of each firm's group, from 0.
        stated: Each firm's errors, by figure. Where they exceed the scatter, as for events that
            few paths met, the excess is added to the group's variance.
    """
    request = make_request(network, market, options)
    job = _job(totals_job(request), tuple(map(int, groups)))
    each, summed = jax.device_get(simulate(job, request)[0])
    excess = {name: np.maximum(stated[name] ** 2 - each[name] ** 2, 0) for name in each}
    return {name: np.sqrt(summed[name] ** 2 + np.bincount(groups, excess[name])) for name in each}
