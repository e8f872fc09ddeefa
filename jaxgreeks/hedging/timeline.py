"""Paths through a schedule, which can stop on a trading date and go on from there.

They follow ``multiperiod/books.py`` on the trading dates and those of the schedule together. On a
date that is only for trading the barrier is 0, so nobody fails. Amounts are in today's money.
"""

from dataclasses import field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import STATIC, Block, float_type, record
from jaxgreeks.assets.law import Law, Shocks
from jaxgreeks.assets.market import count_dimensions, make_law
from jaxgreeks.clearing.system import System, assemble, unpack
from jaxgreeks.hedging.books import Book
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.schedule import SAME_DATE, Schedule
from jaxgreeks.multiperiod import books as ledger
from jaxgreeks.multiperiod.books import Books, Calendar
from jaxgreeks.multiperiod.outcomes import ON_PATHS, seen_at_maturity
from jaxgreeks.pricing.term_structure import dated_request


@record
class Timeline:
    """All dates of a problem.

    Attributes:
        tests: The places among them of the schedule's dates.
        trading: For each trading date, and then maturity, how many dates have passed by then.
    """

    barrier: Float[Array, " firms"]
    calendar: Calendar = field(metadata=STATIC)
    tests: tuple[int, ...] = field(metadata=STATIC)
    trading: tuple[int, ...] = field(metadata=STATIC)

    @property
    def times(self) -> np.ndarray:
        """Today, and then every date."""
        return np.array([0, *self.calendar.dates])

    def in_words(self) -> str:
        """All but the barrier, for a digest. Stored files hold it, so it must not change."""
        calendar = self.calendar
        dates = [f"{date:.6g}" for date in calendar.dates]
        return repr((dates, calendar.due, calendar.rank, self.tests, self.trading))


def make_timeline(
    network: Network, market: Market, schedule: Schedule, steps: int | None
) -> Timeline:
    """With ``steps`` equal ones between trades; without, trading is on the schedule's dates."""
    calendar, _, barrier = dated_request(network, market, schedule, {"key": jax.random.key(0)})
    tested = np.array(calendar.dates)
    traded = tested if steps is None else tested[-1] * np.arange(1, steps + 1) / steps
    nearest = tested[np.abs(traded[:, None] - tested).argmin(axis=1)]
    traded = np.where(np.abs(traded - nearest) <= SAME_DATE * nearest, nearest, traded)
    dates = np.union1d(tested, traded)
    tests = tuple(np.searchsorted(dates, tested).tolist())
    joined = Calendar(tuple(dates.tolist()), tuple(tests[k] for k in calendar.due), calendar.rank)
    return Timeline(barrier, joined, tests, (0, *(np.searchsorted(dates, traded) + 1).tolist()))


@record
class Situation:
    """A block of paths after some dates.

    Attributes:
        levels: The market prices of the external assets. A firm's own amount is in its ``books``.
    """

    levels: Block
    books: Books


@record
class Evolution:
    """A network and a market on a timeline."""

    system: System
    law: Law
    timeline: Timeline
    dimensions: int = field(metadata=STATIC)
    ranked: bool = field(metadata=STATIC)

    @property
    def faces(self) -> Float[Array, "classes firms 1"]:
        return self.timeline.calendar.faces(self.system, self.law.rate)

    @property
    def times(self) -> Array:
        return jnp.asarray(self.timeline.times, float_type())

    def dates_done(self, left: Array) -> Int[Array, ""]:
        """How many dates have passed when ``left`` years remain."""
        return jnp.abs(self.law.maturity - left - self.times).argmin().astype(jnp.int32)

    def opening(self, paths: int) -> Situation:
        """Today."""
        levels = jnp.broadcast_to(self.law.spot, (self.law.size, paths))
        external, calendar = self.system.external(levels), self.timeline.calendar
        return Situation(levels, ledger.opening(self.system, calendar, self.faces, external))

    def alive(self, situation: Situation) -> Array:
        """Which firms have not failed."""
        return situation.books.failure > self.timeline.calendar.last

    def moved(self, situation: Situation, levels: Block) -> Situation:
        """After the assets move to ``levels``, and before the books are cleared."""
        before, after = (self.system.external(x) for x in (situation.levels, levels))
        change = (after - before) / jnp.where(before > 0, before, 1)
        books = situation.books
        gain = jnp.where(self.alive(situation), books.assets * change, 0)
        return Situation(
            levels, replace(books, assets=books.assets + gain, worth=books.worth + gain)
        )

    def advance(self, situation: Situation, levels: Block, date: Int[Array, ""]) -> Situation:
        """The next date, number ``date``, on which the assets stand at ``levels``."""
        timeline = self.timeline
        barrier = timeline.barrier[:, None] * jnp.isin(date, np.array(timeline.tests))
        books = self.moved(situation, levels).books
        terms = (timeline.calendar, self.faces, barrier.astype(levels.dtype))
        return Situation(levels, ledger.clear_date(self.system, *terms, books, date))

    def step_law(self, date: Int[Array, ""], excess: Array | float = 0.0) -> Law:
        """Of the returns up to ``date``, if the assets grow by ``excess`` more than the rate."""
        length = self.times[date + 1] - self.times[date]
        one = jnp.ones_like(self.law.spot)
        return replace(self.law, spot=one, rate=excess + 0 * self.law.rate, maturity=length)

    def along(self, levels: Float[Array, "dates+1 assets paths"]) -> Situation:
        """The situations today and after each date, on a new first axis."""

        def step(last: Situation, now: tuple[Block, Array]) -> tuple[Situation, Situation]:
            return (self.advance(last, *now),) * 2

        first = self.moved(self.opening(levels.shape[-1]), levels[0])
        _, later = jax.lax.scan(
            step, first, (levels[1:], jnp.arange(len(levels) - 1, dtype="int32"))
        )
        return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), first, later)

    def draw(
        self, key: Array, paths: int, drift: Array | None
    ) -> Float[Array, "dates+1 assets paths"]:
        """Levels on every date, which grow on average at ``drift``, or else at the rate."""
        dates = len(self.timeline.calendar.dates)
        excess = 0.0 if drift is None else drift[:, None] - self.law.rate

        def returns(date: Array, normals: Block) -> Block:
            law = self.step_law(date, excess)
            return law.assets(law.shocks(normals))

        normals = jax.random.normal(key, (dates, self.dimensions, paths), float_type())
        steps = jax.lax.map(lambda x: returns(*x), (jnp.arange(dates), normals))
        return self.law.spot * jnp.cumprod(
            jnp.pad(steps, ((1, 0), (0, 0), (0, 0)), constant_values=1), axis=0
        )

    def payoffs(self, books: tuple[Book, ...], last: Situation) -> Float[Array, "prices paths"]:
        """What ``books`` pay after the last date, one after the other, in today's money."""
        timeline, discount = self.timeline, self.law.discount
        dates = self.times[1:][np.array(timeline.tests)]
        cleared = seen_at_maturity(
            self.system, self.law, timeline.calendar, last.books, self.ranked
        )

        def paid(assets: Array, cleared: object) -> Array:
            return jnp.hstack([jnp.asarray(book(assets, cleared), assets.dtype) for book in books])

        found = jax.vmap(paid, (-1, ON_PATHS), -1)(
            last.levels / discount, replace(cleared, dates=dates)
        )
        return discount * found + 0 * last.books.worth.sum(axis=0)  # NaN if a solve failed

    def values(
        self, books: tuple[Book, ...], now: Situation, done: Array, key: Array, paths: int
    ) -> Float[Array, "prices situations"]:
        """The mean of :meth:`payoffs`, by nested simulation from ``now``, after ``done`` dates.

        Paths come in mirrored pairs. The result has a derivative in ``now.levels``: a likelihood
        ratio of the first step, for a move that each living firm's own assets share.
        """
        count, pairs = now.levels.shape[1], -(-paths // 2)
        many = jax.tree.map(lambda x: jnp.tile(x, 2 * pairs), now)
        start = jax.lax.stop_gradient(many)

        def shocks(date: Array) -> Shocks:
            shape = (self.dimensions, pairs * count)
            normals = jax.random.normal(jax.random.fold_in(key, date), shape, float_type())
            return self.step_law(date).shocks(jnp.hstack([normals, -normals]))

        def step(date: Array, last: Situation) -> Situation:
            return self.advance(last, last.levels * self.step_law(date).assets(shocks(date)), date)

        end = jnp.int32(len(self.timeline.calendar.dates))
        last = jax.lax.fori_loop(jnp.asarray(done, jnp.int32), end, step, start)
        paid = self.payoffs(books, last).reshape(-1, 2 * pairs, count)
        ratio = replace(self.step_law(done), spot=many.levels).freeze(shocks(done))[1]
        mean = paid.mean(axis=1)
        # The scores of a mirrored pair cancel, so taking out the mean adds no bias.
        return mean + jnp.mean((paid - mean[:, None]) * (ratio.reshape(-1, count) - 1), axis=1)


def evolution(network: Network, market: Market, timeline: Timeline) -> Evolution:
    """Build the matrices and the law."""
    assets = network.n_assets
    law, dimensions = make_law(market, assets)[0], count_dimensions(market, assets)
    return Evolution(assemble(unpack(network)), law, timeline, dimensions, network.debt.ndim == 2)
