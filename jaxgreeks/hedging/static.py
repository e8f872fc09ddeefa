"""Hedges that are bought today and held to maturity."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxgreeks._base.arrays import matmul, standard_promotion
from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.assets.market import market_paths
from jaxgreeks.hedging.delta import Hedge
from jaxgreeks.hedging.descent import begin, descend
from jaxgreeks.hedging.limits import read_limits
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import RiskMeasure
from jaxgreeks.hedging.valuation import payoffs
from jaxgreeks.sampling.options import whole_number

_OPTIMISER = optax.adam(optax.exponential_decay(0.05, 1000, 0.1), b2=0.99, eps=1e-12)


class _Outcomes(NamedTuple):
    """Discounted outcomes, with instruments in units that carry the portfolio's own risk."""

    risk: RiskMeasure
    unhedged: Array
    gains: Array
    problem: Problem
    unit: Array
    lower: EitherArray
    upper: EitherArray
    scale: Array  # of the risk, so that the optimiser sees numbers near 1


@eqx.filter_jit
@standard_promotion
def outcomes(problem: Problem, key: Array, paths: int) -> tuple[Array, Array, Array]:
    """Discounted profits of the portfolio and of each instrument, and a natural position size."""
    market = problem.market
    if problem.schedule is None:
        size = problem.network.n_assets
        assets = market_paths(market, size, problem.drift, key, paths, 1)[:, -1]
        held, traded = payoffs(problem._books, problem.network, market, assets)
    else:
        model = problem._evolution()
        last = jax.tree.map(lambda x: x[-1], model.along(model.draw(key, paths, problem.drift)))
        paid = model.payoffs(problem._books, last) / model.law.discount
        held, traded = paid[0], paid[1:].T
    discount = jnp.exp(-market.rate * market.maturity)
    unhedged, gains = discount * held - problem.value, discount * traded - problem.prices
    scatter = jnp.maximum(gains.std(axis=0), 1e-4 * jnp.abs(problem.prices))
    return unhedged, gains, jnp.where(scatter > 0, unhedged.std() / scatter, 0)


def _risk(position: Array, sample: _Outcomes, _: object) -> Array:
    cost = sample.problem._costs(position * sample.unit, sample.problem.prices)
    trading = matmul(sample.gains, position) - cost.sum()
    return sample.risk(sample.unhedged + trading) / sample.scale


def _within_limits(position: Array, sample: _Outcomes) -> Array:
    return jnp.clip(position, sample.lower, sample.upper)


@standard_promotion
def static_hedge(
    problem: Problem,
    risk: RiskMeasure,
    *,
    key: Array,
    paths: int = 16384,
    lower: Numbers = -np.inf,
    upper: Numbers = np.inf,
    optimiser: optax.GradientTransformation | None = None,
    iterations: int = 3000,
) -> Hedge:
    """The buy-and-hold position that minimises ``risk`` of the discounted profit, after costs.

    The reported risks are on the training paths, which are those of :func:`profit_and_loss` with
    the same key and one step. Use another key there for an out-of-sample figure.

    Args:
        lower: The least position: one number, or one for each instrument.
        upper: The greatest position.
        optimiser: Any Optax optimiser; by default Adam with a falling rate. It sees positions in
            units that are as risky as the portfolio, and risk relative to that without a hedge.
    """
    lower, upper = read_limits(problem, lower, upper)
    iterations = whole_number(iterations, "iterations")
    unhedged, gains, unit = outcomes(problem, key, whole_number(paths, "paths"))
    unit = jnp.where(unit > 0, unit, 1)
    before = risk(unhedged)
    scale = jnp.where(before != 0, jnp.abs(before), 1)
    sample = _Outcomes(
        risk, unhedged, gains * unit, problem, unit, lower / unit, upper / unit, scale
    )
    optimiser = _OPTIMISER if optimiser is None else optimiser

    start = begin(_within_limits(jnp.zeros_like(unit), sample), optimiser)
    states = descend(_risk, start, sample, optimiser, key, iterations, False, _within_limits, 500)
    best = min((s.trained for s in (start, *states)), key=lambda p: float(_risk(p, sample, None)))
    return Hedge(jnp.clip(best * unit, lower, upper), before, scale * _risk(best, sample, None))
