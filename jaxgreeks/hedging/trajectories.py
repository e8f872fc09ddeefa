"""All that happens whatever a policy does: the assets, who fails, and the instruments' prices."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxgreeks._base.arrays import as_floats, float_type, is_traced, standard_promotion
from jaxgreeks._base.planner import columns_within
from jaxgreeks._base.types import Numbers
from jaxgreeks.assets.market import market_paths
from jaxgreeks.hedging.books import book_labels, only_assets
from jaxgreeks.hedging.learned_prices import LearnedPrices, on_trading_date
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.timeline import Situation
from jaxgreeks.hedging.valuation import market_at, nested, payoffs, spots
from jaxgreeks.model.network import asset_names
from jaxgreeks.model.validation import Label, instrument_label, named_asset_label

_PATHS_AT_ONCE = 512
_POLICY, _TRADED, _SEEN = range(3)  # the uses of a path's random numbers on one date

Prices = Float[Array, "paths steps+1 instruments"]


@jax.tree_util.register_static
class Nested(int):
    """A number of nested paths, which stays known inside compiled code."""


class Trajectories(NamedTuple):
    """The last date is maturity.

    Attributes:
        situations: With a schedule, each path's on each date, as a block of one.
        seen: The prices that a policy is shown, if ``prices`` have the noise of nested simulation.
            They have other noise, since a policy that knew that of ``prices`` could gain from it.
        noise: The nested paths behind ``prices``, if there are any.
    """

    assets: Float[Array, "paths steps+1 assets"]
    prices: Prices
    payoff: Float[Array, " paths"]
    keys: Array
    alive: Bool[Array, "paths steps+1 firms"] | None = None
    situations: Situation | None = None
    seen: Prices | None = None
    noise: Nested | None = None


class Given(NamedTuple):
    """The user's own paths."""

    assets: Float[Array, "paths steps+1 assets"]
    prices: Prices | None


def policy_key(key: Array, step: Array) -> Array:
    """The key that a policy gets on one date of the path with this ``key``."""
    return jax.random.split(jax.random.fold_in(key, step))[_POLICY]


def _price_key(key: Array, step: Array, use: int) -> Array:
    traded = jax.random.split(jax.random.fold_in(key, step))[_TRADED]
    return traded if use == _TRADED else jax.random.fold_in(traded, use)


def for_each_path(function: Callable[..., PyTree], *arrays: PyTree) -> PyTree:
    """``vmap`` over the first axis, in pieces that bound the memory."""
    batch = min(len(jax.tree.leaves(arrays)[0]), _PATHS_AT_ONCE)
    return jax.lax.map(lambda path: function(*path), arrays, batch_size=batch)


def _on_dates(problem: Problem, levels: Array) -> tuple[Array, Array, Situation, Array]:
    """The assets, who is alive and the situations on the trading dates, and the payoffs."""
    model, rate = problem._evolution(), problem.market.rate
    every = model.along(levels)
    paid = model.payoffs(problem._books, jax.tree.map(lambda x: x[-1], every)) / model.law.discount
    traded = jax.tree.map(lambda x: jnp.moveaxis(x[np.array(model.timeline.trading)], -1, 0), every)
    assets = traded.levels * jnp.exp(rate * problem._times)[:, None]
    return assets, model.alive(traded), jax.tree.map(lambda x: x[..., None], traded), paid.T


def _nested_on_dates(problem: Problem, drawn: Trajectories, use: int) -> Prices:
    """Some paths at a time, with all their nested paths in one block."""
    assert drawn.noise is not None
    model, paths, inner = problem._evolution(), len(drawn.keys), int(drawn.noise)
    together = columns_within(8 * inner * problem.network.n_firms, 1, paths)
    rows = np.resize(np.arange(paths), (-(-paths // together), together))
    done = jnp.array(model.timeline.trading)

    def on_date(step: Array) -> Array:
        def of_some(rows: Array) -> Array:
            now = jax.tree.map(lambda x: x[rows, step, :, 0].T, drawn.situations)
            key = _price_key(drawn.keys[rows[0]], step, use)
            return model.values(problem._books[1:], now, done[step], key, inner).T

        found = jax.lax.map(of_some, rows).reshape(rows.size, -1)[:paths]
        return found * jnp.exp(problem.market.rate * problem._times[step])

    return jax.lax.map(on_date, jnp.arange(1, problem.steps)).swapaxes(0, 1)


def _between(
    problem: Problem, drawn: Trajectories, pricer: LearnedPrices | None, use: int
) -> Prices:
    """``drawn.prices``, with those after today and before maturity filled in."""
    if problem.steps == 1:
        return drawn.prices
    if drawn.noise and problem.schedule is not None:
        return drawn.prices.at[:, 1:-1].set(_nested_on_dates(problem, drawn, use))
    today, left = problem.market, problem.market.maturity - problem._times

    def prices_along(assets: Array, situations: Situation | None, key: Array) -> Array:
        def prices_at(step: Array) -> Array:
            if only_assets(problem.instruments):
                return problem.instruments(assets[step], None)
            if pricer is not None:
                now = jax.tree.map(lambda x: x[step], situations)
                return on_trading_date(pricer, problem, assets[step], left[step], now)[1:]
            options = nested(_price_key(key, step, use), int(drawn.noise or 0))
            market = market_at(today, assets[step], left[step])
            return problem._value(problem._books[1], market, options)

        return jax.lax.map(prices_at, jnp.arange(1, problem.steps))

    found = for_each_path(prices_along, drawn.assets, drawn.situations, drawn.keys)
    return drawn.prices.at[:, 1:-1].set(found)


@eqx.filter_jit
@standard_promotion
def draw_paths(
    problem: Problem,
    key: Array,
    paths: int | Given,
    pricer: LearnedPrices | None,
    nested_paths: int,
) -> Trajectories:
    """Follow so many simulated ``paths``, or the given ones, and price the instruments on them."""
    network, today = problem.network, problem.market
    alive = situations = None
    if problem.schedule is None:
        if isinstance(paths, Given):
            assets = paths.assets
        else:
            assets = market_paths(today, network.n_assets, problem.drift, key, paths, problem.steps)
        paid = jnp.column_stack(payoffs(problem._books, network, today, assets[:, -1]))
    else:
        if isinstance(paths, Given):
            levels = paths.assets * jnp.exp(-today.rate * problem._times)[:, None]
            levels = jnp.moveaxis(levels, 0, -1)
        else:
            levels = problem._evolution().draw(key, paths, problem.drift)
        assets, alive, situations, paid = _on_dates(problem, levels)

    keys = jax.random.split(jax.random.fold_in(key, 1), len(assets))
    ends = jnp.broadcast_to(problem.prices, (*assets.shape[:2], len(problem.prices)))
    paid = paid.astype(ends.dtype)
    drawn = Trajectories(
        assets, ends.at[:, -1].set(paid[:, 1:]), paid[:, 0], keys, alive, situations
    )
    if isinstance(paths, Given) and paths.prices is not None:
        return drawn._replace(prices=paths.prices)
    if pricer is None and problem.steps > 1 and not only_assets(problem.instruments):
        drawn = drawn._replace(noise=Nested(nested_paths))
    return drawn._replace(prices=_between(problem, drawn, pricer, _TRADED))


@eqx.filter_jit
@standard_promotion
def with_seen_prices(problem: Problem, drawn: Trajectories) -> Trajectories:
    """``drawn``, ready for a policy that looks at prices."""
    return drawn._replace(seen=_between(problem, drawn, None, _SEEN))


def _checked(
    given: Numbers, argument: str, shape: tuple[int | str, ...], label: Label, low: float
) -> Array:
    values = as_floats(given, argument)
    fits = (isinstance(a, str) or a == b for a, b in zip(shape, values.shape, strict=False))
    if values.ndim != len(shape) or not all(fits) or not len(values):
        raise ValueError(
            f"{argument} has shape {values.shape}, but must have shape "
            f"[{', '.join(map(str, shape))}]: for each path, a row for each trading date and one "
            "for maturity"
        )
    if not is_traced(values):
        for path, date, item in np.argwhere(~(np.isfinite(values) & (values >= low)))[:1]:
            raise ValueError(
                f"{argument}[{path}, {date}, {item}] is {values[path, date, item]:g}: path {path} "
                f"has a gap or an impossible value on date {date}, for {label(int(item))}"
            )
    return jnp.asarray(values, float_type())


def read_paths(problem: Problem, assets: Numbers | None, prices: Numbers | None) -> Given | None:
    """Check the user's own paths, if there are any."""
    if assets is None:
        if prices is not None:
            raise ValueError("prices need the paths of assets on which they were observed")
        return None
    network, dates = problem.network, problem.steps + 1
    if problem._timeline is not None and len(problem._timeline.times) != dates:
        raise ValueError(
            "your own paths have the trading dates only, but the schedule has others too; leave "
            "out steps, or choose it so that every date of the schedule is a trading date"
        )
    label = named_asset_label(asset_names(network))
    paths = _checked(assets, "assets", ("paths", dates, network.n_assets), label, 0)
    if prices is not None:
        shape = (len(paths), dates, len(problem.prices))
        traded = instrument_label(book_labels(problem.instruments))
        return Given(paths, _checked(prices, "prices", shape, traded, -np.inf))
    today = spots(network, problem.market)
    if not is_traced((paths, today)):
        for path, item in np.argwhere(~np.isclose(paths[:, 0], today, rtol=1e-5, atol=0))[:1]:
            raise ValueError(
                f"assets[{path}, 0, {item}] is {paths[path, 0, item]:g}, but the spot of "
                f"{label(int(item))} is {today[item]:g}; paths must start in the problem's market, "
                "which sets today's prices"
            )
    return Given(paths, None)
