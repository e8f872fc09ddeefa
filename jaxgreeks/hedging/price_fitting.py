"""Fit a model of prices to the engine's values and Deltas, in place of nested simulation.

This is differential machine learning (Huge and Savine, 2020). Each state is labelled with the
engine's prices and with their derivative along one random move of the assets, which costs little
more than the prices and tests every Delta.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import float_type, standard_promotion
from jaxgreeks._base.types import Progress
from jaxgreeks._base.unstated import UnstatedCount
from jaxgreeks.assets.market import market_paths
from jaxgreeks.hedging.dated_fitting import fit_on_dates
from jaxgreeks.hedging.descent import begin, descend
from jaxgreeks.hedging.learned_prices import DATES, LearnedPrices, unfitted, warn_if_poor
from jaxgreeks.hedging.noisy_labels import check_finite, mean_square
from jaxgreeks.hedging.price_model import PriceModel, rounds_needed
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.valuation import market_at, nested, present_values
from jaxgreeks.sampling.options import whole_number

_MOST_ROUNDS = 40
_USUAL_ITERATIONS = UnstatedCount(1000)
_BATCH = 128
_STATES_AT_ONCE = 128  # also the number of fresh states on which the error is measured


class _States(NamedTuple):
    assets: Float[Array, "states assets"]
    left: Float[Array, " states"]
    move: Float[Array, "states assets"]


@eqx.filter_jit
@standard_promotion
def _draw_states(problem: Problem, key: Array, count: int, widen: bool) -> _States:
    """One date of each of ``count`` paths. To widen, the assets come from a later date."""
    path_key, date_key, move_key = jax.random.split(key, 3)
    market = problem.market

    def one_path(key: Array, date: Array) -> Array:
        elapsed = eqx.tree_at(lambda m: m.maturity, market, market.maturity * date / DATES)
        return market_paths(elapsed, problem.network.n_assets, problem.drift, key, 1, 1)[0, -1]

    date = jax.random.permutation(date_key, jnp.arange(count) * DATES // count).astype(float_type())
    later = 1.3 * date + 2 if widen else date + 1e-6
    assets = jax.vmap(one_path)(jax.random.split(path_key, count), later)
    move = jax.random.normal(move_key, assets.shape, assets.dtype) * assets.std(0, keepdims=True)
    return _States(assets, market.maturity * (1 - date / DATES), move)


@eqx.filter_jit
@standard_promotion
def _label_some(problem: Problem, states: _States, key: Array, paths: int) -> Array:
    def label(state: _States, key: Array) -> Array:
        def prices(assets: Array) -> Array:
            market = market_at(problem.market, assets, state.left)
            options = nested(key, paths)
            books, maturity = problem._books, problem.market.maturity
            return jnp.hstack(present_values(books, problem.network, market, maturity, **options))

        return jnp.stack(jax.jvp(prices, (state.assets,), (state.move,)))

    return jax.lax.map(lambda x: label(*x), (states, jax.random.split(key, len(states.left))))


def _label(
    problem: Problem, states: _States, key: Array, paths: int
) -> Float[Array, "states 2 prices"]:
    """The engine's prices, and their derivatives along each state's move."""
    starts = range(0, len(states.left), _STATES_AT_ONCE)
    parts = (_States(*(x[i : i + _STATES_AT_ONCE] for x in states)) for i in starts)
    keys = jax.random.split(key, len(starts))
    labels = jnp.concatenate(
        [_label_some(problem, *x, paths) for x in zip(parts, keys, strict=True)]
    )
    check_finite(labels)
    return labels


@eqx.filter_jit
@standard_promotion
def _predict(pricer: LearnedPrices, states: _States) -> Float[Array, "states 2 prices"]:
    def one(state: _States) -> Array:
        return jnp.stack(
            jax.jvp(lambda x: pricer._fitted(x, state.left), (state.assets,), (state.move,))
        )

    return jax.vmap(one)(states)


@standard_promotion
def _scales(labels: Array) -> Float[Array, "2 prices"]:
    """The spread of each price and the size of its derivative; a constant gets a small floor."""
    prices, slopes = labels[:, 0], labels[:, 1]
    floor = 1e-5 * jnp.abs(prices).mean(axis=0, keepdims=True)
    scales = jnp.maximum(jnp.stack([prices.std(axis=0), jnp.sqrt((slopes**2).mean(axis=0))]), floor)
    return jnp.where(scales > 0, scales, 1)


@standard_promotion
def _misfit(model: PriceModel, data: tuple, key: Array) -> Array:
    pricer, states, labels, weights = data
    rows = jax.random.randint(key, (_BATCH,), 0, len(labels))
    pricer = eqx.tree_at(lambda p: p._model, pricer, model)
    error = (_predict(pricer, _States(*(x[rows] for x in states))) - labels[rows]) * weights[None]
    # The root for each price, so that one that is hard to fit does not spoil the others.
    return jnp.sqrt(jnp.mean(error**2, axis=(0, 1)) + 1e-8).mean()


@standard_promotion
def _measure(pricer: LearnedPrices, problem: Problem, key: Array, paths: int) -> LearnedPrices:
    """Add the errors on fresh states."""
    state_key, *label_keys = jax.random.split(key, 5)
    states = _draw_states(problem, state_key, 2 * _STATES_AT_ONCE, widen=False)
    labels = jnp.stack([_label(problem, states, k, paths) for k in label_keys])
    misses = _predict(pricer, states)[None] - labels
    errors = jnp.sqrt(mean_square(misses)) / _scales(labels.mean(axis=0))
    return eqx.tree_at(lambda p: (p.price_error, p.delta_error), pricer, tuple(errors))


@standard_promotion
def learn_prices(
    problem: Problem,
    *,
    key: Array,
    states: int = 2048,
    paths: int = 64,
    iterations: int = _USUAL_ITERATIONS,
    width: int = 64,
    depth: int = 2,
    optimiser: optax.GradientTransformation | None = None,
    progress: Progress | bool = True,
) -> LearnedPrices:
    """Fit the prices of the portfolio and the instruments over the assets and the time left.

    The result is exact at maturity. It carries its error against the engine on fresh states, and a
    warning says if a price is off by over 5% of its spread or a Delta by over 25%. Learned prices
    are not exact martingales, so train with them and judge a policy without them.

    Args:
        problem: The hedging task. The prices also serve it with other costs or drift, and without
            a schedule with other dates.
        key: A JAX random key.
        states: How many states the engine prices, rounded up to a multiple of 128. With a schedule
            it prices so many on each trading date.
        paths: The nested paths for each state.
        iterations: Steps of the optimiser. With a schedule the default is 2,000, or for up to eight
            firms 5,000.
        width: The units in each hidden layer of the model's perceptron.
        depth: Its number of hidden layers.
        optimiser: Any Optax optimiser; by default AdamW with a falling rate.
        progress: Whether to report to standard error, or a function of the iterations done and
            planned.
    """
    if problem.schedule is not None and isinstance(iterations, UnstatedCount):
        iterations *= 5 if problem.network.n_firms <= 8 else 2  # steps are cheap for few firms
    count = -(-whole_number(states, "states") // _STATES_AT_ONCE) * _STATES_AT_ONCE
    paths, iterations = whole_number(paths, "paths"), whole_number(iterations, "iterations")
    width, depth = whole_number(width, "width"), whole_number(depth, "depth")
    if optimiser is None:
        rate = optax.warmup_cosine_decay_schedule(0, 0.01, iterations // 20, iterations, 1e-5)
        optimiser = optax.adamw(rate, b2=0.99, weight_decay=0.02)
    if problem.schedule is not None:
        untrained = unfitted(problem, 0, width, depth, jax.random.fold_in(key, 0))
        pricer = fit_on_dates(
            untrained, problem, key, count, paths, iterations, optimiser, progress
        )
        warn_if_poor(pricer)
        return pricer
    state_key, label_key, model_key, fit_key, test_key = jax.random.split(key, 5)

    drawn = _draw_states(problem, state_key, count, widen=True)
    labels = _label(problem, drawn, label_key, paths)
    scales = _scales(labels)
    rounds = int(rounds_needed(problem.network, drawn.assets, _MOST_ROUNDS)) or 1
    pricer = unfitted(problem, rounds, width, depth, model_key)
    moments = jnp.stack([labels[:, 0].mean(axis=0), scales[0]])
    pricer = eqx.tree_at(lambda p: p._moments, pricer, moments)

    data = (pricer, drawn, labels, jnp.array([[1], [0.3]]) / scales)
    start = begin(pricer._model, optimiser)
    *_, last = descend(
        _misfit, start, data, optimiser, fit_key, iterations, progress, name="misfit"
    )
    pricer = _measure(
        eqx.tree_at(lambda p: p._model, pricer, last.trained), problem, test_key, paths
    )
    warn_if_poor(pricer)
    return pricer
