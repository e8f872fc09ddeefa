"""Rebalance along paths."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jaxgreeks._base.arrays import is_traced, standard_promotion
from jaxgreeks._base.types import Numbers
from jaxgreeks.clearing.clear import clear
from jaxgreeks.contracts.tracing import dependence
from jaxgreeks.hedging.learned_prices import LearnedPrices, check_pricers
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import Profits
from jaxgreeks.hedging.timeline import Situation
from jaxgreeks.hedging.trajectories import (
    Trajectories,
    draw_paths,
    for_each_path,
    policy_key,
    read_paths,
    with_seen_prices,
)
from jaxgreeks.hedging.valuation import market_at
from jaxgreeks.model.market import Market
from jaxgreeks.model.printing import Printed
from jaxgreeks.sampling.options import whole_number

NESTED_PATHS = 64

Paths = Trajectories  # pickles of releases 0.2.0 and 0.3.0 look for the two names here


class State(eqx.Module):
    """What a policy sees on one path at one trading date, after any failures on that date.

    Attributes:
        market: The market then: its spot is the assets' value and its maturity the time left.
        holdings: The instruments held before this trade.
        key: A random key for this path and date, for a policy that simulates.
        alive: Which firms have not failed.
        prices: The instruments' prices. If those come from nested simulation, the policy sees an
            estimate of its own, so that it cannot gain from the noise in those that it trades at.
        memory: What the policy returned on the date before, or its ``initial_memory``.
    """

    market: Market
    holdings: Float[Array, " instruments"]
    key: Array
    alive: Bool[Array, " firms"] | None = None
    prices: Float[Array, " instruments"] | None = None
    memory: PyTree = None
    _situation: Situation | None = None


Policy = Callable[[Problem, State], PyTree]
"""It gives the new holdings; with an attribute ``initial_memory``, those and its memory."""


def memory_of(policy: Policy) -> PyTree:
    """The policy's initial memory, or ``None`` if it has none."""
    return getattr(policy, "initial_memory", None)


def decide(policy: Policy, problem: Problem, state: State) -> tuple[Array, PyTree]:
    """The holdings that ``policy`` wants, and its memory if it has one."""
    wanted, memory = policy(problem, state), None
    if memory_of(policy) is not None:
        if not isinstance(wanted, tuple) or len(wanted) != 2:
            raise ValueError("a policy with an initial_memory must return (holdings, memory)")
        wanted, memory = wanted
    return jnp.asarray(wanted, state.holdings.dtype), memory


def answer(holdings: Array, memory: PyTree) -> PyTree:
    """What a policy returns that wraps another, whose memory this is."""
    return holdings if memory is None else (holdings, memory)


class Backtest(Printed):
    """What a policy did on each path, and what came of it.

    ``profit`` is the portfolio's own discounted profit, plus ``gain``, less the discounted
    ``costs``. ``prices`` and ``costs`` are in the money of their date.

    Attributes:
        times: The trading dates in years from today, and then maturity.
        assets: The external assets at those times.
        prices: The instruments' prices; at maturity, their payoffs. A price includes all that the
            instrument has paid or cost so far, with interest.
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

    @property
    def alive(self) -> Bool[Array, "paths steps+1 firms"]:
        """Which firms have not failed at those times. Without a schedule, all until maturity."""
        if self._paths.alive is not None:
            return self._paths.alive
        last = clear(self._problem.network, self.assets[:, -1]).solvent
        return jnp.pad(
            last[:, None], ((0, 0), (self._problem.steps, 0), (0, 0)), constant_values=True
        )

    def _columns(self) -> dict[str, Array]:
        return {"gain": self.gain, "profit": self.profit}

    def replay(self, policy: Policy) -> "Backtest":
        """Another policy on the same paths and prices, which are not simulated again."""
        check_pricers(self._problem, policy)
        return _run(self._problem, policy, self._paths)


def _state(
    problem: Problem, path: Trajectories, step: Array, holdings: Array, memory: PyTree
) -> State:
    """What is known on one date of one path."""
    market = market_at(
        problem.market, path.assets[step], problem.market.maturity - problem._times[step]
    )
    alive = jnp.ones(problem.network.n_firms, bool) if path.alive is None else path.alive[step]
    prices = (path.prices if path.seen is None else path.seen)[step]
    situation = jax.tree.map(lambda x: x[step], path.situations)
    return State(market, holdings, policy_key(path.keys, step), alive, prices, memory, situation)


def _first_memory(policy: Policy) -> PyTree:
    return jax.tree.map(jnp.asarray, memory_of(policy))


def _holdings(problem: Problem, policy: Policy, path: Trajectories) -> Array:
    """The holdings after each date of one path."""

    def trade(last: tuple[Array, PyTree], step: Array) -> tuple[tuple[Array, PyTree], Array]:
        state = _state(problem, path, step, *last)
        wanted, memory = decide(policy, problem, state)
        if wanted.shape != last[0].shape:
            raise ValueError(
                f"the policy gave shape {wanted.shape}, but there are {len(last[0])} instruments"
            )
        if path.alive is not None:  # the last entry stands for instruments of no single firm
            wanted = jnp.where(
                jnp.append(path.alive[step], True)[problem._issuers()], wanted, last[0]
            )
        return (wanted, memory), wanted

    start = (jnp.zeros_like(problem.prices), _first_memory(policy))
    return jax.lax.scan(trade, start, jnp.arange(problem.steps))[1]


@standard_promotion
def ready_for(problem: Problem, policy: Policy, paths: Trajectories) -> Trajectories:
    """``paths``, with prices for the policy to see. Only one that looks at them pays for those."""
    if not paths.noise or paths.seen is not None:
        return paths

    def wanted(seen: Array, paths: Trajectories) -> PyTree:
        path = jax.tree.map(lambda x: x[0], paths)._replace(seen=seen)
        state = _state(problem, path, jnp.int32(0), problem.prices, _first_memory(policy))
        return decide(policy, problem, state)

    jaxpr = jax.make_jaxpr(wanted)(paths.prices[0], paths).jaxpr
    return with_seen_prices(problem, paths) if jaxpr.invars[0] in dependence(jaxpr)[0] else paths


@standard_promotion
def trade_along(problem: Problem, policy: Policy, paths: Trajectories) -> Backtest:
    """Keep a self-financing account on each path.

    Discounting every cash flow is the same as paying interest on the account's cash.
    """
    holdings = for_each_path(lambda path: _holdings(problem, policy, path), paths)
    discount = jnp.exp(-problem.market.rate * problem._times)[None, :, None]
    trades = jnp.diff(holdings, axis=1, prepend=0.0)
    costs = jax.vmap(jax.vmap(problem._costs))(trades, paths.prices[:, :-1])
    gain = jnp.sum(holdings * jnp.diff(discount * paths.prices, axis=1), axis=(1, 2))
    unhedged = discount[0, -1, 0] * paths.payoff - problem.value
    profit = unhedged + gain - jnp.sum(discount[:, :-1] * costs, axis=(1, 2))
    records = (paths.assets, paths.prices, holdings, trades, costs, gain, profit)
    return Backtest(problem._times, *records, problem, paths)


_backtest = eqx.filter_jit(trade_along)


def _run(problem: Problem, policy: Policy, paths: Trajectories) -> Backtest:
    result = _backtest(problem, policy, ready_for(problem, policy, paths))
    if not is_traced(result.profit) and not jnp.isfinite(result.profit).all():
        raise RuntimeError(
            "the policy, the cost or the portfolio gave NaN or infinity on some paths"
        )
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
        nested_paths: The paths from which the engine prices each date of each path.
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
    assets: Numbers | None = None,
    prices: Numbers | None = None,
) -> Backtest:
    """The prices, holdings, trades and costs along the paths of :func:`profit_and_loss`.

    The other arguments are the same. To compare policies, use :meth:`Backtest.replay`.

    Args:
        assets: Your own paths, in place of simulated ones, ``[paths, steps + 1, assets]``. The
            model says who fails on them, and what the portfolio pays.
        prices: The instruments' prices on those paths, ``[paths, steps + 1, instruments]``, in
            place of the model's. They include all that an instrument has paid so far.
    """
    check_pricers(problem, policy, pricer)
    followed = read_paths(problem, assets, prices) or whole_number(paths, "paths")
    drawn = draw_paths(problem, key, followed, pricer, whole_number(nested_paths, "nested_paths"))
    return _run(problem, policy, drawn)
