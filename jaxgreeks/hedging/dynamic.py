"""Rebalance along simulated paths."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import is_traced, standard_promotion
from jaxgreeks.assets.market import market_paths
from jaxgreeks.hedging.books import only_assets
from jaxgreeks.hedging.learned_prices import LearnedPrices, check_pricers, on_trading_date
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import Profits
from jaxgreeks.hedging.valuation import market_at, nested, payoffs
from jaxgreeks.model.market import Market
from jaxgreeks.model.printing import Printed
from jaxgreeks.sampling.options import whole_number

NESTED_PATHS = 64
_PATHS_AT_ONCE = 512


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


class Trajectories(NamedTuple):
    """All that happens whatever the policy does. The last date is maturity."""

    assets: Float[Array, "paths steps+1 assets"]
    prices: Float[Array, "paths steps+1 instruments"]
    payoff: Float[Array, " paths"]
    keys: Array


Paths = Trajectories  # its name in pickles of release 0.2.0


class Backtest(Printed):
    """What a policy did on each path, and what came of it.

    ``profit`` is the portfolio's own discounted profit, plus ``gain``, less the discounted
    ``costs``. ``prices`` and ``costs`` are in the money of their date.

    Attributes:
        times: The trading dates in years from today, and then maturity.
        assets: The external assets at those times.
        prices: The instruments' prices; at maturity, their payoffs.
        holdings: The units held after trading on each date.
        trades: The units bought on each date; negative if sold.
        costs: What those trades cost.
        gain: The discounted gain from trading, before costs.
        profit: The discounted profit of the hedged portfolio, as from :func:`profit_and_loss`.
    """

    times: Float[Array, " steps+1"]
    assets: Float[Array, "paths steps+1 assets"]
    prices: Float[Array, "paths steps+1 instruments"]
    holdings: Float[Array, "paths steps instruments"]
    trades: Float[Array, "paths steps instruments"]
    costs: Float[Array, "paths steps instruments"]
    gain: Profits
    profit: Profits
    _problem: Problem
    _paths: Trajectories

    def _columns(self) -> dict[str, Array]:
        return {"gain": self.gain, "profit": self.profit}

    def replay(self, policy: Policy) -> "Backtest":
        """Another policy on the same paths and prices, which are not simulated again."""
        check_pricers(self._problem, policy)
        return _finite(_backtest(self._problem, policy, self._paths))


def _times(problem: Problem) -> Float[Array, " steps+1"]:
    maturity = problem.market.maturity
    return maturity * jnp.arange(problem.steps + 1, dtype=maturity.dtype) / problem.steps


def _keys(key: Array, step: Array) -> Array:
    """A key for the policy and one for the prices. A policy must not know the prices' noise."""
    return jax.random.split(jax.random.fold_in(key, step))


def _for_each_path(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    batch = min(len(arrays[0]), _PATHS_AT_ONCE)
    return jax.lax.map(lambda path: function(*path), arrays, batch_size=batch)


@eqx.filter_jit
@standard_promotion
def draw_paths(
    problem: Problem, key: Array, paths: int, pricer: LearnedPrices | None, nested_paths: int
) -> Trajectories:
    """Simulate the assets, and price the instruments on every date of every path."""
    network, today, steps = problem.network, problem.market, problem.steps
    assets = market_paths(today, network.n_assets, problem.drift, key, paths, steps)
    payoff, final = payoffs(problem._books, network, today, assets[:, -1])
    keys = jax.random.split(jax.random.fold_in(key, 1), paths)
    left = today.maturity - _times(problem)

    def prices_along(assets: Array, key: Array) -> Array:
        def prices_at(step: Array) -> Array:
            if pricer is not None and not only_assets(problem.instruments):
                return on_trading_date(pricer, problem, assets[step], left[step])[1:]
            market = market_at(today, assets[step], left[step])
            options = nested(_keys(key, step)[1], nested_paths)
            return problem._value(problem.instruments, market, options)

        return jax.lax.map(prices_at, jnp.arange(1, steps))

    first = jnp.broadcast_to(problem.prices, (paths, 1, len(problem.prices)))
    between = [_for_each_path(prices_along, assets, keys)] if steps > 1 else []
    prices = jnp.concatenate([first, *between, final[:, None].astype(first.dtype)], axis=1)
    return Trajectories(assets, prices, payoff.astype(first.dtype), keys)


def _holdings(problem: Problem, policy: Policy, assets: Array, key: Array) -> Array:
    """The holdings after each date of one path."""
    today, left = problem.market, problem.market.maturity - _times(problem)

    def trade(holdings: Array, step: Array) -> tuple[Array, Array]:
        state = State(market_at(today, assets[step], left[step]), holdings, _keys(key, step)[0])
        wanted = jnp.asarray(policy(problem, state), holdings.dtype)
        if wanted.shape != holdings.shape:
            raise ValueError(
                f"the policy gave shape {wanted.shape}, but there are {len(holdings)} instruments"
            )
        return wanted, wanted

    return jax.lax.scan(trade, jnp.zeros_like(problem.prices), jnp.arange(problem.steps))[1]


@standard_promotion
def trade_along(problem: Problem, policy: Policy, paths: Trajectories) -> Backtest:
    """Keep a self-financing account on each path.

    Discounting every cash flow is the same as paying interest on the account's cash.
    """
    holdings = _for_each_path(lambda *x: _holdings(problem, policy, *x), paths.assets, paths.keys)
    times = _times(problem)
    discount = jnp.exp(-problem.market.rate * times)[None, :, None]
    trades = jnp.diff(holdings, axis=1, prepend=0.0)
    costs = problem.cost[None, None] * jnp.abs(trades * paths.prices[:, :-1])
    gain = jnp.sum(holdings * jnp.diff(discount * paths.prices, axis=1), axis=(1, 2))
    unhedged = discount[0, -1, 0] * paths.payoff - problem.value
    profit = unhedged + gain - jnp.sum(discount[:, :-1] * costs, axis=(1, 2))
    records = (paths.assets, paths.prices, holdings, trades, costs, gain, profit)
    return Backtest(times, *records, problem, paths)


_backtest = eqx.filter_jit(trade_along)


def _finite(result: Backtest) -> Backtest:
    if not is_traced(result.profit) and not jnp.isfinite(result.profit).all():
        raise RuntimeError("the policy or the portfolio gave NaN or infinity on some paths")
    return result


def profit_and_loss(
    problem: Problem,
    policy: Policy,
    *,
    key: Array,
    paths: int = 4096,
    pricer: LearnedPrices | None = None,
    nested_paths: int = NESTED_PATHS,
) -> Profits:
    """The discounted profit of the hedged portfolio on each of ``paths`` independent paths.

    The portfolio is bought at today's price and settled by network clearing. The same key gives
    the same asset paths for every policy.

    Args:
        problem: The hedging task.
        policy: Any function of the problem and a :class:`State` that gives the new holdings.
        key: A JAX random key. Judge a policy with another one than it was trained with.
        paths: The number of paths.
        pricer: Learned prices at which equity and debt trade after today, in place of the engine's.
            They are fast, but flatter a policy that has learned their errors.
        nested_paths: The Sobol paths from which the engine prices each date of each path.
    """
    run = backtest(problem, policy, key=key, paths=paths, pricer=pricer, nested_paths=nested_paths)
    return run.profit


def backtest(
    problem: Problem,
    policy: Policy,
    *,
    key: Array,
    paths: int = 4096,
    pricer: LearnedPrices | None = None,
    nested_paths: int = NESTED_PATHS,
) -> Backtest:
    """The prices, holdings, trades and costs along the paths of :func:`profit_and_loss`.

    The arguments are the same. To compare policies, use :meth:`Backtest.replay`.
    """
    check_pricers(problem, policy, pricer)
    paths, nested_paths = whole_number(paths, "paths"), whole_number(nested_paths, "nested_paths")
    drawn = draw_paths(problem, key, paths, pricer, nested_paths)
    return _finite(_backtest(problem, policy, drawn))
