"""Learned prices as an object: what they give, which task they serve, and their file."""

from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import as_floats, is_traced, standard_promotion
from jaxgreeks._base.messages import notice
from jaxgreeks._base.types import Numbers
from jaxgreeks.hedging import archive
from jaxgreeks.hedging.books import Book, book_labels, is_linear, with_spreads
from jaxgreeks.hedging.dated_model import DatedModel, describe
from jaxgreeks.hedging.price_model import PriceModel
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.timeline import Evolution, Situation, Timeline, evolution
from jaxgreeks.hedging.valuation import payoffs
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.schedule import SAME_DATE

_FORMAT, _VERSION = "jaxgreeks-prices", 1
DATES = 64  # states lie on this many dates before maturity
_LARGE_PRICE_ERROR, _LARGE_DELTA_ERROR = 0.05, 0.25


class LearnedPrices(Printed):
    """The prices of a problem's portfolio and instruments, from :func:`learn_prices`.

    Both errors list the portfolio first and then each instrument. They are root mean squares
    against the engine, on states that the fit did not see.

    Attributes:
        price_error: As a share of that price's standard deviation over the states.
        delta_error: As a share of the root mean square of that Delta.
    """

    price_error: Float[Array, " prices"]
    delta_error: Float[Array, " prices"]
    _model: PriceModel | DatedModel
    _moments: Float[Array, "2 prices"]
    _today: Float[Array, " prices"]
    _network: Network
    _market: Market
    _books: tuple[Book, Book]
    _timeline: Timeline | None = None

    def _columns(self) -> dict[str, Array]:
        return {"price_error": self.price_error, "delta_error": self.delta_error}

    def __call__(self, assets: Numbers, time_left: Numbers) -> tuple[Array, Array]:
        """The portfolio's price and the instruments' prices, differentiable in both arguments.

        With a schedule, they are those on a trading date, after the assets have grown at the rate
        until the date before; and they have no derivative in the time.

        Args:
            assets: The external assets then, ``[..., assets]``.
            time_left: Years until maturity, from 0 to the market's; it broadcasts to ``[...]``.
        """
        count = self._network.n_assets
        assets = as_floats(by_name(assets, "assets", asset_names(self._network)), "assets")
        left = as_floats(time_left, "time_left")
        if assets.shape[-1:] != (count,):
            raise ValueError(f"assets has shape {assets.shape}, but there are {count} assets")
        validation.check_range(assets, "assets", validation.asset_label)
        if not is_traced(self._market.maturity):
            longest = float(self._market.maturity) * (1 + 1e-6)
            validation.check_range(left, "time_left", lambda i: f"state {i}", 0, longest)
        batch = np.broadcast_shapes(assets.shape[:-1], left.shape)
        assets, left = jnp.broadcast_to(assets, (*batch, count)), jnp.broadcast_to(left, batch)
        if self._timeline is not None and not is_traced(left):
            _check_trading_dates(self._timeline, np.asarray(left))
        at = _until_maturity if self._timeline is None else _after_quiet_dates
        prices = at(self, assets.reshape(-1, count), left.ravel()).reshape(*batch, -1)
        return prices[..., 0], prices[..., 1:]

    def _fitted(self, assets: Array, left: Array) -> Float[Array, " prices"]:
        assert isinstance(self._model, PriceModel)
        return self._model(self._network, self._market, self._books, self._moments, assets, left)

    def _evolution(self) -> Evolution:
        assert self._timeline is not None
        return evolution(self._network, self._market, self._timeline)

    def _in_situation(self, now: Situation, done: Array) -> Float[Array, " prices"]:
        """With a schedule, in today's money."""
        assert isinstance(self._model, DatedModel)
        return self._moments[0] + self._moments[1] * self._model(
            describe(self._evolution(), now, done)
        )

    def save(self, path: archive.File) -> None:
        """Write a file for :func:`load_prices`."""
        layers = self._model.layers
        content = {
            "task": _task(self),
            "shape": [getattr(self._model, "rounds", 0), layers.width_size, layers.depth],
            **archive.numbered("prices", _stored(self)),
        }
        archive.write(Path(path), _FORMAT, _VERSION, content)


def _stored(pricer: LearnedPrices) -> tuple:
    return pricer.price_error, pricer.delta_error, pricer._model, pricer._moments, pricer._today


@eqx.filter_jit
@standard_promotion
def _until_maturity(pricer: LearnedPrices, assets: Array, left: Array) -> Array:
    """The fitted prices, which after the last fitted date pass smoothly into the exact payoff."""
    fitted = jax.vmap(pricer._fitted)
    weight = jnp.maximum(1 - left * DATES / pricer._market.maturity, 0)[:, None] ** 2
    exact = jnp.column_stack(payoffs(pricer._books, pricer._network, pricer._market, assets))
    blend = fitted(assets, left) + weight * (exact - fitted(assets, 0 * left))
    return jnp.where(left[:, None] > 0, blend, exact)


def _check_trading_dates(timeline: Timeline, left: np.ndarray) -> None:
    allowed = timeline.times[-1] - timeline.times[list(timeline.trading)]
    for time in left[np.abs(left[..., None] - allowed).min(axis=-1) > 1e-5 * allowed[0]]:
        raise ValueError(
            f"time_left is {time:g}, but with a schedule prices are learned on the trading dates "
            "only"
        )


def _on_date(pricer: LearnedPrices, assets: Array, left: Array, now: Situation | None) -> Array:
    """With a schedule. Derivatives are for a move of ``assets`` on which nobody fails yet."""
    model = pricer._evolution()
    growth = jnp.exp(model.law.rate * (model.law.maturity - left))
    now = model.moved(model.opening(1) if now is None else now, assets[:, None] / growth)
    return growth * pricer._in_situation(now, model.dates_done(left))


@eqx.filter_jit
@standard_promotion
def _after_quiet_dates(pricer: LearnedPrices, assets: Array, left: Array) -> Array:
    model, left = pricer._evolution(), jax.lax.stop_gradient(left)
    done, growth = (
        jax.vmap(model.dates_done)(left),
        jnp.exp(model.law.rate * (model.law.maturity - left)),
    )
    quiet = jnp.arange(len(model.times))[:, None, None] < done
    every = model.along(jnp.where(quiet, model.law.spot, jax.lax.stop_gradient(assets).T / growth))
    now = jax.tree.map(lambda x: x[done, :, jnp.arange(len(done))], every)
    exact = model.payoffs(pricer._books, jax.tree.map(jnp.transpose, now)).T * growth[:, None]
    early, now = left > SAME_DATE * model.law.maturity, jax.tree.map(lambda x: x[..., None], now)
    fitted = jax.vmap(partial(_on_date, pricer))(
        assets, jnp.where(early, left, model.law.maturity), now
    )
    return jnp.where(early[:, None], fitted, exact)


def on_trading_date(
    pricer: LearnedPrices,
    problem: Problem,
    assets: Array,
    left: Array,
    now: Situation | None = None,
) -> Float[Array, " prices"]:
    """The portfolio's price and then the instruments', without clearing if no date needs it.

    Args:
        now: With a schedule, the path's situation; by default today's.
    """
    if problem.schedule is not None:
        return _on_date(pricer, assets, left, now)
    if problem.steps <= DATES:
        return pricer._fitted(assets, left)
    return _until_maturity(pricer, assets[None], left[None])[0]


def _task(of: LearnedPrices | Problem) -> str:
    """A digest of what prices depend on. Costs and drift are no part of it; nor are the trading
    dates without a schedule, or the spreads, whose last digits may vary."""
    network, market = (
        (of.network, of.market) if isinstance(of, Problem) else (of._network, of._market)
    )
    books = tuple(with_spreads(book, 0) for book in of._books)
    linear = [book_labels(book) if is_linear(book) else "custom" for book in books]
    words: tuple = (linear, [kind.common for kind in jump_kinds(market)])
    words += () if of._timeline is None else (of._timeline.in_words(),)
    return archive.digest(words, (network, market, books, of._timeline))


def _today(problem: Problem) -> Array:
    return jnp.append(problem.value, problem.prices)


def _prices_alike(pricer: LearnedPrices, problem: Problem) -> bool:
    """A function has no digest, but another one will hardly have the same price today."""
    ours, theirs = np.asarray(pricer._today), np.asarray(_today(problem))
    return ours.shape == theirs.shape and np.allclose(
        ours, theirs, rtol=1e-5, atol=0.05 * np.asarray(pricer._moments[1])
    )


def _is_pricer(node: object) -> bool:
    return isinstance(node, LearnedPrices)


def split_pricers(policy: PyTree) -> tuple[PyTree, PyTree]:
    """``policy`` without the learned prices inside it, and those alone."""
    return eqx.partition(policy, lambda node: not _is_pricer(node), is_leaf=_is_pricer)


def join_pricers(policy: PyTree, pricers: PyTree) -> PyTree:
    """Undo :func:`split_pricers`."""
    return eqx.combine(policy, pricers, is_leaf=_is_pricer)


def check_pricers(problem: Problem, policy: PyTree, pricer: object = None) -> None:
    """Refuse prices, given or inside ``policy``, that were learned for another task."""
    inside = filter(_is_pricer, jax.tree.leaves(policy, is_leaf=_is_pricer))
    for found in [*inside, *([] if pricer is None else [pricer])]:
        _check_pricer(found, problem)


def _check_pricer(pricer: object, problem: Problem) -> None:
    if not isinstance(pricer, LearnedPrices):
        raise TypeError(f"pricer must come from learn_prices, not be {type(pricer).__name__}")
    if is_traced((pricer, problem)):
        return
    if _task(problem) != _task(pricer) or not _prices_alike(pricer, problem):
        raise ValueError(
            "the pricer was learned for another network, market, portfolio or instruments, or with "
            "a schedule for other dates; call learn_prices on this problem"
        )


def warn_if_poor(pricer: LearnedPrices) -> None:
    """Name the price whose error is furthest beyond what a hedge can bear."""
    errors = np.array([pricer.price_error, pricer.delta_error])
    excess = (errors / [[_LARGE_PRICE_ERROR], [_LARGE_DELTA_ERROR]]).max(axis=0)
    if not (excess <= 1).all():
        worst = int(np.argmax(excess))
        labels = getattr(pricer._books[1], "labels", range(len(excess)))
        name = f"instrument {labels[worst - 1]!r}" if worst else "the portfolio"
        notice(
            f"the learned prices are poor: for {name}, the price is off by {errors[0, worst]:.0%} "
            f"of its spread and the Delta by {errors[1, worst]:.0%}. Learn from more states, "
            "paths or iterations, and judge any policy without the pricer"
        )


def unfitted(problem: Problem, rounds: int, width: int, depth: int, key: Array) -> LearnedPrices:
    """Prices for ``problem`` before any learning."""
    today, books = _today(problem), problem._books
    network, market, blank = problem.network, problem.market, jnp.zeros((2, len(today)))
    model: PriceModel | DatedModel
    if problem.schedule is None:
        model = PriceModel(network, market, len(today), rounds, width, depth, key)
    else:
        model = DatedModel(network.n_firms, network.n_assets, len(today), width, depth, key)
    return LearnedPrices(
        blank[0], blank[1], model, blank, today, network, market, books, problem._timeline
    )


def load_prices(path: archive.File, problem: Problem) -> LearnedPrices:
    """The prices that :meth:`LearnedPrices.save` wrote.

    Args:
        path: The file.
        problem: The task they were learned for; its costs, dates and drift may differ.
    """
    content = archive.read(path, _FORMAT, _VERSION, "file of learned prices")
    other = ValueError(f"{path} was learned for another network, market, portfolio or instruments")
    if str(content["task"]) != _task(problem):
        raise other
    rounds, width, depth = content["shape"].tolist()
    like = unfitted(problem, rounds, width, depth, jax.random.key(0))
    pricer = eqx.tree_at(_stored, like, archive.fill(_stored(like), content, "prices", path))
    if not _prices_alike(pricer, problem):
        raise other
    warn_if_poor(pricer)
    return pricer
