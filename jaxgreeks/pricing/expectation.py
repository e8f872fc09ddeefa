"""The mean of any function of the assets at maturity, on the pricer's paths."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

from jaxgreeks.clearing.kernels import Block
from jaxgreeks.estimators.block import fix_network
from jaxgreeks.estimators.setting import Model
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.simulation import Job, simulate
from jaxgreeks.sampling.draws import Batch
from jaxgreeks.sampling.loop import Measure
from jaxgreeks.sampling.options import Sampler

Payoff = Callable[[Model, Block, Any], Any]

_NETWORK_DERIVATIVE = (
    "this measure jumps at default, so its derivative in the network (debts, holdings or "
    "recoveries) cannot be estimated without bias; differentiate in the market only"
)


@cache
def _job(payoff: Payoff, rare: bool) -> Job:
    def sample(model: Model, batch: Batch, extra: Any) -> tuple[Any, None]:
        model, dynamics = fix_network(model, _NETWORK_DERIVATIVE), model.dynamics
        assets = jax.lax.stop_gradient(dynamics.assets(dynamics.factor.colour(batch.normals)))
        held = batch.held(dynamics)
        weight = held.tail_weight if rare else held.weight
        return jax.tree.map(lambda x: batch.fold(x * weight), payoff(model, assets, extra)), None

    return Job(Measure(sample), lambda _, mean, error, __: Estimate(mean[0], error[0]))


def expectation(
    payoff: Payoff,
    network: Network,
    market: Market,
    sampler: Sampler,
    *,
    extra: Any = None,
    rare: bool = False,
    numbers_per_path: int = 0,
) -> Estimate:
    """Average ``payoff``, with derivatives in the market by the likelihood ratio.

    Args:
        payoff: Maps the model, the assets ``[assets, paths]`` and ``extra`` to a pytree of arrays
            whose last axis is the path. It keys the compilation, so define it at module level.
        rare: Whether to importance-sample. Right for payoffs that vanish without a default.
        numbers_per_path: The size of the payoff on one path, if that is more than a vector.
    """
    job = _job(payoff, rare)
    return simulate(job, network, market, sampler, extra=extra, numbers_per_path=numbers_per_path)[
        0
    ]
