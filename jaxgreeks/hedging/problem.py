"""Everything that describes a hedging task, apart from the policy and the risk measure."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import standard_promotion, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks._base.unstated import UnstatedCount
from jaxgreeks.contracts.tracing import ContractList, as_contract, trace
from jaxgreeks.contracts.valuation import price
from jaxgreeks.hedging.books import Book, Instruments, book_labels, issuers, with_spreads
from jaxgreeks.hedging.timeline import Evolution, Timeline, evolution, make_timeline
from jaxgreeks.hedging.valuation import present_values
from jaxgreeks.model import validation
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network, per_asset
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.sampling.options import SamplingOptions, whole_number

Cost = Callable[[Array, Array], Array]

_PRICING_PATHS = 16_384
_DATED_PATHS = 131_072  # they have no control variates, and an error here is one in every profit
_ONE = UnstatedCount(1)


class Problem(eqx.Module):
    """A portfolio to hedge until maturity, and the terms on which instruments trade.

    Args:
        portfolio: A :class:`Portfolio`, or any contract that pays one number: see
            :func:`jaxgreeks.contracts.price`.
        instruments: :class:`Instruments`, a list of contracts, or one that pays a vector. By
            default all external assets trade.
        steps: The number of equally spaced trading dates, the first of them today. With a
            schedule, trading is by default today and on each of its dates but the last.
        cost: The cost of a trade as a share of its value; one number, or one for each instrument.
            Or a function of one date's trades and prices that gives the money that they cost, in
            all or for each instrument. Settlement at maturity is free.
        drift: The assets' real-world growth rate, for the simulated paths; by default the rate.
        schedule: The dates on which firms can fail, as in :func:`jaxgreeks.term_structure`.

    Attributes:
        value: Today's price of the portfolio.
        prices: Today's price of each instrument.
    """

    network: Network
    market: Market
    portfolio: Book
    instruments: Book
    steps: int = eqx.field(static=True)
    cost: Float[Array, " instruments"] | Cost
    drift: Float[Array, " assets"] | None
    value: Float[Array, ""]
    prices: Float[Array, " instruments"]
    schedule: Schedule | None = None
    _timeline: Timeline | None = None

    @standard_promotion
    def __init__(
        self,
        network: Network,
        market: Market,
        portfolio: Book,
        instruments: Book | Sequence[Book] | None = None,
        *,
        steps: int = _ONE,
        cost: Numbers | Cost = 0.0,
        drift: Numbers | None = None,
        schedule: Schedule | None = None,
    ) -> None:
        market = aligned(market, network)
        self.network, self.market, self.portfolio = network, market, as_contract(portfolio)
        self.steps, self.schedule, self._timeline = whole_number(steps, "steps"), schedule, None
        if schedule is not None:
            given = None if isinstance(steps, UnstatedCount) else self.steps
            self._timeline = make_timeline(network, market, schedule, given)
            self.steps = len(self._timeline.trading) - 1
        self.drift = None if drift is None else to_device(per_asset(drift, "drift", network))
        traded = Instruments(network) if instruments is None else as_contract(instruments)
        found = _today(network, market, schedule, self.portfolio, traded)
        self.value, self.prices, self.instruments = found
        self.cost = cost if callable(cost) else to_device(per_instrument(cost, "cost", self))

    @property
    def _books(self) -> tuple[Book, Book]:
        return self.portfolio, self.instruments

    @property
    def _times(self) -> Float[Array, " steps+1"]:
        """The trading dates, and then maturity."""
        maturity = self.market.maturity
        if self._timeline is None:
            return maturity * jnp.arange(self.steps + 1, dtype=maturity.dtype) / self.steps
        return jnp.asarray(self._timeline.times[np.array(self._timeline.trading)], maturity.dtype)

    def _evolution(self) -> Evolution:
        assert self._timeline is not None
        return evolution(self.network, self.market, self._timeline)

    def _value(self, book: Book, market: Market, options: SamplingOptions) -> Array:
        """The price of ``book`` in today's ``market``; without a schedule, or a later one."""
        if self.schedule is not None:
            return price(book, self.network, market, schedule=self.schedule, **options)
        return present_values((book,), self.network, market, self.market.maturity, **options)[0]

    def _issuers(self) -> Int[Array, " instruments"]:
        """The firm whose failure ends the trade in each instrument; -1 for none."""
        book = self.instruments
        if not isinstance(book, ContractList):
            return issuers(book, len(self.prices))
        assert self.schedule is not None
        shapes = (
            trace(x, self.network, len(self.schedule.dates)).program.shape for x in book.contracts
        )
        return jnp.hstack(
            [issuers(x, math.prod(shape)) for x, shape in zip(book.contracts, shapes, strict=True)]
        )

    @standard_promotion
    def _costs(self, trades: Array, prices: Array) -> Float[Array, " instruments"]:
        """What one date's trades cost. A total is shared out by the size of each trade."""
        if not callable(self.cost):
            return self.cost * jnp.abs(trades * prices)
        money = jnp.asarray(self.cost(trades, prices), trades.dtype)
        if money.shape == trades.shape:
            return money
        if money.shape:
            raise ValueError(
                f"cost gave shape {money.shape}; it must give one number, or one for each of the "
                f"{len(trades)} instruments"
            )
        size = jax.lax.stop_gradient(jnp.abs(trades * prices))
        size = jnp.where(size.sum() > 0, size, 1)
        return money * size / size.sum()


def _today(
    network: Network, market: Market, schedule: Schedule | None, portfolio: Book, traded: Book
) -> tuple[Array, Array, Book]:
    """Today's prices, and the instruments with the spreads at which their CDS are worth 0."""
    swaps = traded._swaps if isinstance(traded, Instruments) else None
    books = [portfolio, with_spreads(traded, 0)]
    if swaps is not None:
        books.append(with_spreads(traded, 1)._swaps)  # type: ignore[attr-defined]
    key = jax.random.key(0)
    if schedule is None:
        terms = (network, market, market.maturity)
        value, prices, *net = present_values(tuple(books), *terms, key=key, paths=_PRICING_PATHS)
    else:
        shapes = [trace(book, network, len(schedule.dates)).program.shape for book in books]
        found = price(books, network, market, schedule=schedule, key=key, paths=_DATED_PATHS)
        parts = jnp.split(found, np.cumsum(list(map(math.prod, shapes)))[:-1])
        value, prices, *net = map(jnp.reshape, parts, shapes)
    if jnp.ndim(value) != 0 or jnp.ndim(prices) != 1:
        raise ValueError(
            "portfolio must give one number and instruments a vector, not shapes "
            f"{value.shape} and {prices.shape}"
        )
    if swaps is None:
        return value, prices, traded
    protection = prices[-len(swaps.firm) :]
    spreads = protection / (protection - net[0])
    return value, prices.at[-len(swaps.firm) :].set(0), with_spreads(traded, spreads)


def per_instrument(
    value: Numbers, argument: str, problem: Problem, *limits: float, **more: Any
) -> Any:
    """:func:`~jaxgreeks.model.validation.per_item` for the instruments; by default not negative."""
    label = validation.instrument_label(names := book_labels(problem.instruments))
    return validation.per_item(value, argument, len(problem.prices), names, label, *limits, **more)
