"""The mean of any function of the assets at maturity, on the pricer's paths."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxgreeks._base.arrays import Block
from jaxgreeks.estimators.derivatives import fix_network
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.shifts import Shifts
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.request import Request
from jaxgreeks.pricing.simulation import Job, simulate

Payoff = Callable[[Setting, Block, Any], Any]
Aim = Callable[[Setting, Any], Shifts]

_NETWORK_DERIVATIVE = (
    "this measure jumps at default, so its derivative in the network (debts, holdings or "
    "recoveries) cannot be estimated without bias; differentiate in the market only"
)


@cache
def _job(payoff: Payoff, rare: bool, aim: Aim | None) -> Job:
    def sample(setting: Setting, paths: Paths, extra: Any) -> Any:
        setting, law = fix_network(setting, _NETWORK_DERIVATIVE), setting.law
        values = payoff(setting, jax.lax.stop_gradient(law.assets(paths.shocks)), extra)
        return paths.fold(values, paths.held(law).weight_under(law))

    return Job(
        sample,
        lambda _, mean, error, __: Estimate(mean, error),
        targeted=rare,
        aim=aim,
        controlled=False,
    )


def expectation(
    payoff: Payoff,
    request: Request,
    *,
    extra: Any = None,
    rare: bool = False,
    aim: Aim | None = None,
    numbers_per_path: int = 0,
) -> Estimate:
    """Average ``payoff``, with derivatives in the market by the likelihood ratio.

    Args:
        payoff: Maps the setting, the assets ``[assets, paths]`` and ``extra`` to a pytree of arrays
            whose last axis is the path. It keys the compilation, so define it at module level.
        rare: Whether to importance-sample. Right for payoffs that vanish without a default.
        aim: Then, where to sample in place of the likeliest defaults; see ``Job``.
        numbers_per_path: The size of the payoff on one path, if that is more than a vector.
    """
    job = _job(payoff, rare, aim)
    return simulate(job, request, extra=extra, numbers_per_path=numbers_per_path)[0]
