"""Train a policy by gradient descent on its risk."""

import os
from typing import TypeVar

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxgreeks._base.types import Progress
from jaxgreeks.hedging import checkpoint as checkpoints
from jaxgreeks.hedging.descent import begin, descend
from jaxgreeks.hedging.dynamic import NESTED_PATHS, Policy, draw_paths, trade_along
from jaxgreeks.hedging.learned_prices import (
    LearnedPrices,
    check_pricers,
    join_pricers,
    split_pricers,
)
from jaxgreeks.hedging.limits import with_leaky_limits
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import RiskMeasure
from jaxgreeks.sampling.options import whole_number

_OPTIMISER = optax.adam(lambda step: 0.02 / (1 + step / 200), eps=1e-12)
Trained = TypeVar("Trained", bound=Policy)


def _risk(trained: Policy, data: tuple, key: Array) -> Array:
    problem, risk, paths, pricer, frozen = data
    policy = with_leaky_limits(join_pricers(trained, frozen))
    drawn = draw_paths(problem, key, paths, pricer, NESTED_PATHS)
    return risk(trade_along(problem, policy, drawn).profit)


def train(
    problem: Problem,
    policy: Trained,
    risk: RiskMeasure,
    *,
    key: Array,
    iterations: int = 2000,
    paths: int = 512,
    optimiser: optax.GradientTransformation | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | bool = True,
    pricer: LearnedPrices | None = None,
) -> tuple[Trained, Float[Array, " iterations"]]:
    """Fit the arrays of ``policy`` to minimise ``risk``, on new paths at each iteration.

    Args:
        problem: The hedging task.
        policy: A pytree that is a policy. Learned prices inside it are not trained.
        risk: A function of the paths' profits.
        key: A JAX random key.
        iterations: Steps of the optimiser.
        paths: New paths for each of them.
        optimiser: Any Optax optimiser; by default Adam with a falling rate.
        checkpoint: A file that is saved every 100 iterations. If it exists, training resumes from
            it and ends where an unbroken run would; :func:`load_policy` reads it.
        progress: Whether to report to standard error, or a function of the iterations done and
            planned.
        pricer: Learned prices at which equity and debt trade, in place of nested simulation.

    Returns:
        The trained policy, and the risk at each iteration.
    """
    check_pricers(problem, policy, pricer)
    optimiser = _OPTIMISER if optimiser is None else optimiser
    iterations = whole_number(iterations, "iterations")
    trained, frozen = split_pricers(policy)
    data = (problem, risk, whole_number(paths, "paths"), pricer, frozen)
    state = begin(trained, optimiser)
    settings = checkpoints.describe(problem, risk, key, paths, learned=pricer is not None)
    if checkpoint is not None:
        state = checkpoints.resume(checkpoint, state, settings)
    first = state
    for state in descend(_risk, first, data, optimiser, key, iterations, progress):
        if checkpoint is not None:
            checkpoints.save(checkpoint, state, settings)
    return join_pricers(state.trained, frozen), jnp.asarray(state.losses)
