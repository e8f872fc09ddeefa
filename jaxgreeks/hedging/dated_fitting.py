"""Fit a :class:`DatedModel` to nested simulation from the trading dates of many paths.

With early failure a Delta is far noisier than a price, so the fit is to prices alone. Deltas are
tested on fresh states, as differences on common paths.
"""

from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import matmul, standard_promotion
from jaxgreeks._base.types import Progress
from jaxgreeks.hedging.dated_model import PER_FIRM, DatedModel, Description, describe
from jaxgreeks.hedging.descent import begin, descend
from jaxgreeks.hedging.learned_prices import LearnedPrices
from jaxgreeks.hedging.noisy_labels import check_finite, mean_square
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.timeline import Situation

_TOGETHER = 32  # states whose nested paths make one block
_BATCH = 256
_RIDGE = 1e-4  # of each number's mean square, so that one that few states have gets no wild weight
_SHRINK, _SWEEPS = 2, 100  # the noise that a firm's weights must explain twice over; the passes
_FEWEST = 16_384  # states in all, for each 2,048 that are asked for; few dates get more each
_FALL = 0.5  # in half of the states, all assets fall by about so many further deviations
_WIDER = 1.1  # the volatilities of the states, over the market's
_BLOCKS_AT_ONCE = 8
_TESTED, _LABELS = 2048, 4  # fresh states, and the independent labels of each
_BUMP = 0.15  # of each asset's standard deviation until maturity


class _Situations(NamedTuple):
    """Blocks of situations on a first axis, and how many dates have passed in each."""

    now: Situation
    done: Int[Array, " blocks"]


@eqx.filter_jit
@standard_promotion
def _draw_states(problem: Problem, key: Array, count: int, widen: bool) -> _Situations:
    """About ``count``, as many on each trading date. To widen, even today's assets differ."""
    model, keys = problem._evolution(), jax.random.split(key, 3)
    blocks = -(-count // (problem.steps * _TOGETHER))
    law = replace(model.law, volatility=model.law.volatility * (_WIDER if widen else 1))
    # Each date has paths of its own, so that the states are independent.
    levels = replace(model, law=law).draw(
        keys[0], problem.steps * blocks * _TOGETHER, problem.drift
    )
    if widen:
        levels *= jnp.exp(law.deviation / 4 * jax.random.normal(keys[1], levels.shape[1:]))
        # Cascades make the largest moves in prices, and need more states than they would get.
        fall = _FALL * jnp.maximum(jax.random.normal(keys[2], levels.shape[2:]), 0)
        levels *= jnp.exp(
            -law.deviation * fall * (model.times / law.maturity)[:, None, None] ** 0.5
        )
    done = np.array(model.timeline.trading[:-1], np.int32)

    def in_blocks(x: Array) -> Array:
        own = x.reshape(*x.shape[:2], len(done), blocks, _TOGETHER)[done, :, np.arange(len(done))]
        return own.swapaxes(1, 2).reshape(len(done) * blocks, -1, _TOGETHER)

    return _Situations(jax.tree.map(in_blocks, model.along(levels)), jnp.repeat(done, blocks))


@eqx.filter_jit
@standard_promotion
def _label_some(problem: Problem, states: _Situations, key: Array, paths: int) -> Array:
    model, keys = problem._evolution(), jax.random.split(key, len(states.done))
    found = jax.lax.map(
        lambda x: model.values(problem._books, x[0].now, x[0].done, x[1], paths), (states, keys)
    )
    return found.swapaxes(1, 2).reshape(-1, found.shape[1])


def _label(
    problem: Problem, states: _Situations, key: Array, paths: int
) -> Float[Array, "states prices"]:
    """The engine's prices, from one compiled program for any number of states."""
    count = len(states.done)
    parts = np.resize(np.arange(count), (-(-count // _BLOCKS_AT_ONCE), _BLOCKS_AT_ONCE))
    states, keys = jax.device_get(states), jax.random.split(key, len(parts))
    labels = [
        _label_some(problem, jax.tree.map(itemgetter(part), states), key, paths)
        for part, key in zip(parts, keys, strict=True)
    ]
    return jnp.asarray(np.vstack(labels)[: count * _TOGETHER])


def _one_by_one(states: _Situations) -> _Situations:
    """Each state as a block of its own."""
    now = jax.tree.map(lambda x: x.swapaxes(1, 2).reshape(-1, x.shape[1], 1), states.now)
    return _Situations(now, jnp.repeat(states.done, _TOGETHER))


@eqx.filter_jit
@standard_promotion
def _predict(pricer: LearnedPrices, states: _Situations) -> Float[Array, "states prices"]:
    return jax.lax.map(lambda x: pricer._in_situation(*x), states, batch_size=_BATCH)


@eqx.filter_jit
def _describe(problem: Problem, states: _Situations) -> Description:
    model = problem._evolution()
    return jax.lax.map(lambda x: describe(model, *x), _one_by_one(states), batch_size=_BATCH)


@standard_promotion
def _misfit(model: DatedModel, data: tuple[Description, Array], key: Array) -> Array:
    seen, labels = data
    rows = jax.random.randint(key, (_BATCH,), 0, len(labels))
    found = jax.vmap(model)(jax.tree.map(lambda x: x[rows], seen))
    # The root for each price, so that one that is hard to fit does not spoil the others.
    return jnp.sqrt(jnp.mean((found - labels[rows]) ** 2, axis=0) + 1e-8).mean()


@eqx.filter_jit
@standard_promotion
def _with_best_weights(model: DatedModel, seen: Description, labels: Array) -> DatedModel:
    """The linear part by least squares, since gradient steps are slow to find the large weights of
    a rare failure. Most prices depend on few firms, and the others' weights would fit only noise.
    So each firm's are shrunk in turn, by James and Stein's rule."""
    numbers, found = jax.lax.map(lambda x: (model.linear_in(x), model(x)), seen, batch_size=_BATCH)
    rest, centre = labels - found + matmul(numbers, model.weights.T), numbers.mean(axis=0)
    square, cross = (
        matmul((numbers - centre).T, numbers - centre),
        matmul((numbers - centre).T, rest),
    )
    square += jnp.diag(_RIDGE * square.diagonal() + 1e-3)
    best = jnp.linalg.solve(square, cross)
    noise = _SHRINK * PER_FIRM * jnp.var(rest - matmul(numbers, best), axis=0) + 1e-30
    firms = len(model.traits)

    def refit(rows: Array, weights: Array, noise: Array) -> Array:
        own = cross[rows] - matmul(square[rows], weights.at[rows].set(0))
        alone = jnp.linalg.solve(square[rows][:, rows], own)
        explained = jnp.sum(alone * own, axis=0)
        return weights.at[rows].set(alone * (1 - noise / jnp.maximum(explained, noise)))

    def sweep(_: Array, weights: Array) -> Array:
        weights = jax.lax.fori_loop(
            0, firms, lambda i, w: refit(i * PER_FIRM + jnp.arange(PER_FIRM), w, noise), weights
        )
        return refit(jnp.arange(firms * PER_FIRM, len(square)), weights, noise)

    weights = jax.lax.fori_loop(0, _SWEEPS, sweep, best)
    level = model.level + rest.mean(axis=0) - matmul(centre, weights)
    return eqx.tree_at(lambda x: (x.weights, x.level), model, (weights.T, level))


def _spread(prices: Array) -> Array:
    """Their standard deviation over the states; a constant gets a small floor."""
    spread = jnp.maximum(prices.std(axis=0), 1e-5 * jnp.abs(prices).mean(axis=0))
    return jnp.where(spread > 0, spread, 1)


@standard_promotion
def _measure(pricer: LearnedPrices, problem: Problem, key: Array, paths: int) -> LearnedPrices:
    state_key, move_key, *label_keys = jax.random.split(key, 2 + _LABELS)
    model, states = problem._evolution(), _draw_states(problem, state_key, _TESTED, widen=False)
    left = (model.law.maturity - model.times[states.done])[:, None, None]
    move = (
        _BUMP
        * model.law.volatility
        * left**0.5
        * jax.random.normal(move_key, states.now.levels.shape)
    )
    ends = [
        states._replace(now=jax.vmap(model.moved)(states.now, states.now.levels * jnp.exp(x)))
        for x in (move, -move)
    ]
    labels = jnp.array([[_label(problem, x, k, paths) for k in label_keys] for x in ends])
    misses = jnp.array([_predict(pricer, _one_by_one(x)) for x in ends])[:, None] - labels
    spread = _spread(labels.mean(axis=(0, 1)))
    slope = jnp.maximum(mean_square(labels[0] - labels[1]) ** 0.5, 1e-3 * spread)
    errors = (
        mean_square(misses.mean(axis=0)) ** 0.5 / spread,
        mean_square(misses[0] - misses[1]) ** 0.5 / slope,
    )
    return eqx.tree_at(lambda p: (p.price_error, p.delta_error), pricer, errors)


@standard_promotion
def fit_on_dates(
    pricer: LearnedPrices,
    problem: Problem,
    key: Array,
    count: int,
    paths: int,
    iterations: int,
    optimiser: optax.GradientTransformation,
    progress: Progress | bool,
) -> LearnedPrices:
    """Train ``pricer`` on ``count`` states of each date, and measure its errors."""
    state_key, label_key, fit_key, test_key = jax.random.split(key, 4)
    total = max(count * problem.steps, count * _FEWEST // 2048)
    states = _draw_states(problem, state_key, total, widen=True)
    labels = _label(problem, states, label_key, paths)
    check_finite(labels)
    moments = jnp.stack([labels.mean(axis=0), _spread(labels)])
    pricer = eqx.tree_at(lambda p: p._moments, pricer, moments)
    data = (_describe(problem, states), (labels - moments[0]) / moments[1])
    assert isinstance(pricer._model, DatedModel)
    start = begin(_with_best_weights(pricer._model, *data), optimiser)
    *_, last = descend(
        _misfit, start, data, optimiser, fit_key, iterations, progress, name="misfit"
    )
    pricer = eqx.tree_at(lambda p: p._model, pricer, _with_best_weights(last.trained, *data))
    return _measure(pricer, problem, test_key, paths)
