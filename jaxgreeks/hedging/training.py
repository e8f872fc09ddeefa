"""Train a policy by gradient descent on its risk."""

import os
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxgreeks._base.types import Numbers, Progress
from jaxgreeks.hedging import checkpoint as checkpoints
from jaxgreeks.hedging.descent import begin, descend
from jaxgreeks.hedging.dynamic import NESTED_PATHS, Policy, ready_for, trade_along
from jaxgreeks.hedging.learned_prices import (
    LearnedPrices,
    check_pricers,
    join_pricers,
    split_pricers,
)
from jaxgreeks.hedging.limits import with_leaky_limits
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import RiskMeasure
from jaxgreeks.hedging.trajectories import draw_paths, read_paths
from jaxgreeks.sampling.options import whole_number

_OPTIMISER = optax.adam(lambda step: 0.02 / (1 + step / 200), eps=1e-12)
Trained = TypeVar("Trained", bound=Policy)


def _risk(trained: Policy, data: tuple, key: Array) -> Array:
    problem, risk, paths, pricer, frozen, given = data
    policy = with_leaky_limits(join_pricers(trained, frozen))
    if given is None:
        drawn = ready_for(problem, policy, draw_paths(problem, key, paths, pricer, NESTED_PATHS))
    elif paths < len(given.payoff):
        rows = jax.random.randint(key, (paths,), 0, len(given.payoff))
        drawn = jax.tree.map(lambda x: x[rows], given)
    else:
        drawn = given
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
    assets: Numbers | None = None,
    prices: Numbers | None = None,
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
        assets: Your own paths, as for :func:`backtest`. Each iteration draws ``paths`` of them.
        prices: The instruments' prices on those.

    Returns:
        The trained policy, and the risk at each iteration.
    """
    check_pricers(problem, policy, pricer)
    optimiser = _OPTIMISER if optimiser is None else optimiser
    iterations = whole_number(iterations, "iterations")
    trained, frozen = split_pricers(policy)
    own, given = read_paths(problem, assets, prices), None
    if own is not None:
        given = ready_for(problem, policy, draw_paths(problem, key, own, pricer, NESTED_PATHS))
    data = (problem, risk, whole_number(paths, "paths"), pricer, frozen, given)
    state = begin(trained, optimiser)
    settings = checkpoints.describe(problem, risk, key, paths, learned=pricer is not None, own=own)
    if checkpoint is not None:
        state = checkpoints.resume(checkpoint, state, settings)
    first = state
    for state in descend(_risk, first, data, optimiser, key, iterations, progress):
        if checkpoint is not None:
            checkpoints.save(checkpoint, state, settings)
    return join_pricers(state.trained, frozen), jnp.asarray(state.losses)
