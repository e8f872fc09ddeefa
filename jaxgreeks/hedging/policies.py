"""Policies: functions of the problem and the state that give the instruments to hold."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import as_floats, matmul, standard_promotion, to_device
from jaxgreeks.assets.lognormal import lognormal_put
from jaxgreeks.assets.market import make_law
from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.system import assemble, unpack
from jaxgreeks.estimators.controls import merton
from jaxgreeks.hedging.books import Book, book_labels, is_linear
from jaxgreeks.hedging.delta import deltas_from, minimum_variance
from jaxgreeks.hedging.dynamic import Policy, State, answer, decide, memory_of
from jaxgreeks.hedging.learned_prices import LearnedPrices, check_pricers, on_trading_date
from jaxgreeks.hedging.perceptron import perceive
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.static import outcomes
from jaxgreeks.hedging.timeline import Situation
from jaxgreeks.hedging.valuation import nested, spots
from jaxgreeks.model.labels import Names, labels_of, order_of
from jaxgreeks.model.market import Market
from jaxgreeks.model.results import Claims
from jaxgreeks.model.validation import check_range, instrument_label

Units = Float[Array, " instruments"]


class NoHedge(eqx.Module):
    """Hold nothing."""

    def __call__(self, problem: Problem, state: State) -> Units:
        return jnp.zeros_like(state.holdings)


def _by_instrument(values: Array, labels: Names | None, problem: Problem, argument: str) -> Array:
    """``values`` in the order of the instruments, if they were given with ``labels``."""
    order = order_of(labels, book_labels(problem.instruments), argument)
    return values if order is None else values[order]


class BuyAndHold(eqx.Module):
    """Buy ``holdings`` today and keep them."""

    holdings: Units
    _labels: Names | None = eqx.field(default=None, static=True, init=False)

    def __init__(self, holdings: Any) -> None:
        self.holdings, self._labels = jnp.asarray(holdings), labels_of(holdings)

    def __call__(self, problem: Problem, state: State) -> Units:
        return _by_instrument(self.holdings, self._labels, problem, "holdings")


class MertonDelta(eqx.Module):
    """The Delta hedge of someone blind to the network.

    Each firm is a Merton firm without default costs, whose loans to other firms are riskless and
    whose shares in them keep today's book value. A basket of shared assets counts as lognormal,
    with the weighted mean of their volatilities. It is blind to jumps too.
    """

    @standard_promotion
    def __call__(self, problem: Problem, state: State) -> Units:
        network = problem.network
        system = replace(assemble(unpack(network)), recovery=None)
        equity = settle(system, spots(network, problem.market)[:, None]).equity
        income = system.income([equity, *system.debt])

        def value(book: Book, market: Market) -> Array:
            if not is_linear(book):
                raise ValueError("MertonDelta needs a Portfolio and Instruments, not functions")
            law, _ = make_law(market, network.n_assets)
            forward = system.external(law.forward)
            exposed = system.external(law.forward * law.deviation)
            deviation = jax.lax.stop_gradient(exposed / jnp.where(forward > 0, forward, 1))
            mean = merton(system, lambda strike: lognormal_put(forward, deviation, strike), income)
            equity = law.discount * (forward + income - system.total_debt + mean.loss.sum(0))[:, 0]
            debt = law.discount * (system.debt - mean.loss).reshape(network.debt.shape)
            return book(market.spot, Claims(equity, debt, equity + jnp.atleast_2d(debt).sum(0)))

        deltas = deltas_from(value, problem, state.market)
        return minimum_variance(problem, state.market, deltas).holdings


def _learned_deltas(
    pricer: LearnedPrices, problem: Problem, market: Market, situation: Situation | None = None
) -> Array:
    def prices(assets: Array) -> Array:
        return on_trading_date(pricer, problem, assets, market.maturity, situation)

    return jax.jacrev(prices)(spots(problem.network, market))


def _nested_deltas(problem: Problem, state: State, paths: int) -> Array:
    """With a schedule."""
    model, now = problem._evolution(), state._situation
    assert now is not None
    done = model.dates_done(state.market.maturity)

    def values(levels: Array) -> Array:
        moved = replace(now, levels=levels[:, None])
        return model.values(problem._books, moved, done, state.key, paths)[:, 0]

    return jax.jacfwd(values)(now.levels[:, 0])


class NetworkDelta(eqx.Module):
    """The hedge of :func:`delta_hedge` at every date.

    Attributes:
        paths: The nested paths from which the engine finds the Deltas.
        pricer: Learned prices, whose Deltas take the engine's place.
    """

    paths: int = eqx.field(static=True, default=64)
    pricer: LearnedPrices | None = None

    @standard_promotion
    def __call__(self, problem: Problem, state: State) -> Units:
        def value(book: Book, market: Market) -> Array:
            return problem._value(book, market, nested(state.key, self.paths))

        if self.pricer is not None:
            deltas = _learned_deltas(self.pricer, problem, state.market, state._situation)
        elif problem.schedule is not None:
            deltas = _nested_deltas(problem, state, self.paths)
        else:
            deltas = deltas_from(value, problem, state.market)
        if problem.schedule is not None and state.alive is not None:
            # What is held of a failed firm cannot be traded, and so is part of the portfolio.
            closed = ~jnp.append(state.alive, True)[problem._issuers()]
            stuck = matmul(closed * state.holdings, deltas[1:])
            deltas = jnp.vstack([deltas[0] + stuck, deltas[1:] * ~closed[:, None]])
        return minimum_variance(problem, state.market, deltas).holdings


class NoTradeBand(eqx.Module):
    """Trade only as far as needed to stay within ``width`` units of another policy's holdings.

    ``width`` is one number, or one for each instrument. :func:`train` can fit it.
    """

    policy: Policy
    width: Float[Array, "*instruments"]
    _labels: Names | None = eqx.field(default=None, static=True, init=False)

    def __init__(self, policy: Policy, width: Any) -> None:
        self._labels = labels_of(width)
        width = as_floats(width, "width")
        check_range(width, "width", instrument_label(self._labels))
        self.policy, self.width = policy, to_device(width)

    @property
    def initial_memory(self) -> PyTree:
        """That of the policy within."""
        return memory_of(self.policy)

    @standard_promotion
    def __call__(self, problem: Problem, state: State) -> PyTree:
        target, memory = decide(self.policy, problem, state)
        width = _by_instrument(jnp.abs(self.width), self._labels, problem, "width")
        return answer(jnp.clip(state.holdings, target - width, target + width), memory)


class _DeltaView(eqx.Module):
    """The portfolio's Delta on each date, in terms of the instruments.

    Attributes:
        hedges: Today's hedge of a Delta of 1 in each asset, ``[instruments, assets]``.
    """

    pricer: LearnedPrices
    hedges: Float[Array, "instruments assets"]

    def __init__(self, problem: Problem, pricer: LearnedPrices) -> None:
        check_pricers(problem, None, pricer)
        self.pricer, self.hedges = pricer, _unit_hedges(problem, pricer)

    @standard_promotion
    def __call__(self, problem: Problem, state: State) -> tuple[Units, Units]:
        """The holdings that today's instruments would offset it with, and their prices' moves."""

        def prices(assets: Array) -> tuple[Array, Array]:
            found = on_trading_date(
                self.pricer, problem, assets, state.market.maturity, state._situation
            )
            return found[0], found[1:]

        delta, now = jax.grad(prices, has_aux=True)(state.market.spot)
        size = jnp.abs(now) + jnp.abs(problem.prices)
        moves = 2 * (now - problem.prices) / jnp.where(size > 0, size, 1)
        return jax.lax.stop_gradient((matmul(self.hedges, delta), moves))


@eqx.filter_jit
def _unit_hedges(problem: Problem, pricer: LearnedPrices) -> Float[Array, "instruments assets"]:
    deltas = _learned_deltas(pricer, problem, problem.market)

    def hedge(delta: Array) -> Units:
        return minimum_variance(problem, problem.market, deltas.at[0].set(delta)).holdings

    return jax.vmap(hedge, out_axes=1)(jnp.eye(deltas.shape[1], dtype=deltas.dtype))


def market_features(problem: Problem, state: State) -> Float[Array, " assets+2"]:
    """The assets' standardised returns since today, and the time left."""
    today, now = problem.market, state.market
    scale = today.spot * today.volatility
    growth = jnp.where(scale > 0, now.spot, 1) / jnp.where(scale > 0, today.spot, 1)
    returns = jnp.log(jnp.maximum(growth, 1e-6))  # a path of the user's may reach 0
    returns /= jnp.where(scale > 0, today.volatility * today.maturity**0.5, 1)
    left = now.maturity / today.maturity
    return jnp.append(returns, jnp.stack([2 * left - 1, 3 * jnp.sqrt(left) - 2]))


def price_features(problem: Problem, state: State, scatter: Units) -> Float[Array, " features"]:
    """Who has failed, and the instruments' gains since today over their ``scatter`` at maturity."""
    assert state.alive is not None and state.prices is not None
    discount = jnp.exp(-problem.market.rate * (problem.market.maturity - state.market.maturity))
    gains = (discount * state.prices - problem.prices) / jnp.where(scatter > 0, scatter, jnp.inf)
    return jax.lax.stop_gradient(jnp.hstack([~state.alive, jnp.arcsinh(gains)]))


def in_band(problem: Problem, state: State, unit: Units, centre: Units, width: Units) -> Units:
    """The nearest holdings within a band, which is closed for instruments that trade for free."""
    costly = True if callable(problem.cost) else problem.cost > 0
    unit, width = jax.lax.stop_gradient(unit), jnp.where(costly, jax.nn.softplus(width - 3), 0)
    return jnp.clip(state.holdings, unit * (centre - width), unit * (centre + width))


class NeuralPolicy(eqx.Module):
    """A multilayer perceptron that sets a no-trade band for each instrument.

    It sees the assets' standardised returns since today and the time left, and with a schedule who
    is alive. The band is closed for instruments that trade without cost.

    Args:
        problem: The hedging task.
        key: A JAX random key for the initial weights.
        width: The units in each hidden layer.
        depth: The number of hidden layers.
        pricer: Learned prices. With them the policy also sees the instruments' prices and the
            portfolio's network Delta, and it starts near the Delta hedge.
    """

    layers: eqx.nn.MLP
    unit: Float[Array, " instruments"]
    _delta: _DeltaView | None = None

    def __init__(
        self,
        problem: Problem,
        *,
        key: Array,
        width: int = 32,
        depth: int = 2,
        pricer: LearnedPrices | None = None,
    ) -> None:
        count = len(problem.prices)
        inputs, outputs = problem.network.n_assets + 2, 2 * count
        inputs += 0 if problem.schedule is None else problem.network.n_firms
        self._delta = None if pricer is None else _DeltaView(problem, pricer)
        if pricer is not None:
            inputs, outputs = inputs + 2 * count, outputs + count
        self.layers = eqx.nn.MLP(inputs, outputs, width, depth, jax.nn.silu, key=key)
        self.unit = outcomes(problem, jax.random.key(0), 4096)[2]

    @standard_promotion
    def __call__(self, problem: Problem, state: State) -> Units:
        features = market_features(problem, state)
        if problem.schedule is not None and state.alive is not None:
            features = jnp.hstack([features, ~state.alive])
        if self._delta is None:
            centre, width = perceive(self.layers, features).reshape(2, -1)
        else:
            hedge, moves = self._delta(problem, state)
            hedge = hedge / jax.lax.stop_gradient(jnp.where(self.unit > 0, self.unit, 1))
            features = jnp.concatenate([features, jnp.arcsinh(hedge), moves])
            centre, width, gain = perceive(self.layers, features).reshape(3, -1)
            centre = centre + (1 + gain) * hedge
        return in_band(problem, state, self.unit, centre, width)
