"""Rebalance along simulated paths, and train a policy on the result."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxgreeks.hedging import checkpoint as checkpoints
from jaxgreeks.hedging.books import only_assets
from jaxgreeks.hedging.descent import begin, descend
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import Profits, RiskMeasure
from jaxgreeks.hedging.valuation import asset_paths, payoffs, present_value
from jaxgreeks.model.market import Market
from jaxgreeks.pricing.request import Progress
from jaxgreeks.sampling.options import whole_number

_NESTED_PATHS = 64
_PATHS_AT_ONCE = 512
_OPTIMISER = optax.adam(lambda step: 0.02 / (1 + step / 200), eps=1e-12)


class State(eqx.Module):
    """What a policy sees on one path at one trading date.

    Attributes:
        market: The market then: its spot is the assets' value and its maturity the time left.
        holdings: The instruments held before this trade.
        key: A random key for this path and date, for a policy that simulates.
    """

    market: Market
    holdings: Float[Array, " instruments"]
    key: Array


Policy = Callable[[Problem, State], Float[Array, " instruments"]]


def _trading_profit(
    problem: Problem, policy: Policy, assets: Array, final: Array, key: Array
) -> Float[Array, ""]:
    """The discounted gain of a self-financing account on one path.

    Discounting every cash flow is the same as paying interest on the account's cash.
    """
    today, steps = problem.market, problem.steps

    def trade(account: tuple[Array, Array], step: Array) -> tuple[tuple[Array, Array], None]:
        holdings, cash = account
        time = today.maturity * step / steps
        market = eqx.tree_at(
            lambda m: (m.spot, m.maturity), today, (assets[step], today.maturity - time)
        )
        policy_key, price_key = jax.random.split(jax.random.fold_in(key, step))
        prices = problem.prices
        if steps > 1 or only_assets(problem.instruments):
            later = present_value(
                problem.instruments, problem.network, market, **nested(price_key, _NESTED_PATHS)
            )
            prices = jnp.where(step == 0, prices, jnp.exp(-today.rate * time) * later)
        wanted = jnp.asarray(policy(problem, State(market, holdings, policy_key)), holdings.dtype)
        if wanted.shape != holdings.shape:
            raise ValueError(
                f"the policy gave shape {wanted.shape}, but there are {len(holdings)} instruments"
            )
        bought = (wanted - holdings) * prices
        return (wanted, cash - jnp.sum(bought + problem.cost * jnp.abs(bought))), None

    empty = jnp.zeros_like(problem.prices), jnp.zeros_like(problem.value)
    (holdings, cash), _ = jax.lax.scan(trade, empty, jnp.arange(steps))
    return cash + jnp.sum(holdings * final)


def nested(key: Array, paths: int) -> dict[str, Any]:
    """Sampling arguments for a small simulation inside a path, too small to shard."""
    return {"key": key, "paths": paths, "devices": jax.local_devices()[:1]}


@eqx.filter_jit
def _profits(problem: Problem, policy: Policy, key: Array, paths: int) -> Profits:
    network, market = problem.network, problem.market
    assets = asset_paths(network, market, problem.drift, key, paths, problem.steps)
    discount = jnp.exp(-market.rate * market.maturity)
    held, traded = payoffs((problem.portfolio, problem.instruments), network, assets[:, -1])
    trading = jax.lax.map(
        lambda path: _trading_profit(problem, policy, *path),
        (assets, discount * traded, jax.random.split(jax.random.fold_in(key, 1), paths)),
        batch_size=min(paths, _PATHS_AT_ONCE),
    )
    return discount * held - problem.value + trading


def profit_and_loss(problem: Problem, policy: Policy, *, key: Array, paths: int = 4096) -> Profits:
    """The discounted profit of the hedged portfolio on each of ``paths`` independent paths.

    The portfolio is bought at today's price and settled by network clearing. The same key gives
    the same asset paths for every policy.

    Args:
        policy: Any function of the problem and a :class:`State` that gives the new holdings.
    """
    profit = _profits(problem, policy, key, whole_number(paths, "paths"))
    if not isinstance(profit, jax.core.Tracer) and not jnp.isfinite(profit).all():
        raise RuntimeError("the policy or the portfolio gave NaN or infinity on some paths")
    return profit


def _training_risk(policy: Policy, data: tuple[Problem, RiskMeasure, int], key: Array) -> Array:
    problem, risk, paths = data
    return risk(_profits(problem, policy, key, paths))


def train(
    problem: Problem,
    policy: Any,
    risk: RiskMeasure,
    *,
    key: Array,
    iterations: int = 2000,
    paths: int = 512,
    optimiser: optax.GradientTransformation | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Progress | bool = True,
) -> tuple[Any, Float[Array, " iterations"]]:
    """Fit the arrays of ``policy`` to minimise ``risk``, on new paths at each iteration.

    Args:
        optimiser: Any Optax optimiser; by default Adam with a falling rate.
        checkpoint: A file that is saved every 100 iterations. If it exists, training resumes from
            it and ends where an unbroken run would; :func:`load_policy` reads it.
        progress: Whether to report to standard error, or a function of the iterations done and
            planned.

    Returns:
        The trained policy, and the risk at each iteration.
    """
    optimiser = _OPTIMISER if optimiser is None else optimiser
    iterations = whole_number(iterations, "iterations")
    data = (problem, risk, whole_number(paths, "paths"))
    state = begin(policy, optimiser)
    settings = checkpoints.describe(problem, risk, key, paths)
    if checkpoint is not None:
        state = checkpoints.resume(checkpoint, state, settings)
    first = state
    for state in descend(_training_risk, first, data, optimiser, key, iterations, progress):
        if checkpoint is not None:
            checkpoints.save(checkpoint, state, settings)
    return state.trained, jnp.asarray(state.losses)
