"""Everything that describes a hedging task, apart from the policy and the risk measure."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.contracts.tracing import as_contract
from jaxgreeks.hedging.books import Book, Instruments, book_labels
from jaxgreeks.hedging.valuation import present_values
from jaxgreeks.model import validation
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network, per_asset
from jaxgreeks.sampling.options import SamplingOptions, whole_number

_PRICING_PATHS = 16384


class Problem(eqx.Module):
    """A portfolio to hedge until maturity, and the terms on which instruments trade.

    Args:
        portfolio: A :class:`Portfolio`, or any contract that pays one number: see
            :func:`jaxgreeks.contracts.price`.
        instruments: :class:`Instruments`, a list of contracts, or one that pays a vector. By
            default all external assets trade.
        steps: The number of equally spaced trading dates, the first of them today.
        cost: The cost of a trade as a share of its value; one number, or one for each instrument.
            Settlement at maturity is free.
        drift: The assets' real-world growth rate, for the simulated paths; by default the rate.

    Attributes:
        value: Today's price of the portfolio.
        prices: Today's price of each instrument.
    """

    network: Network
    market: Market
    portfolio: Book
    instruments: Book
    steps: int = eqx.field(static=True)
    cost: Float[Array, " instruments"]
    drift: Float[Array, " assets"] | None
    value: Float[Array, ""]
    prices: Float[Array, " instruments"]

    @property
    def _books(self) -> tuple[Book, Book]:
        return self.portfolio, self.instruments

    def _value(self, book: Book, market: Market, options: SamplingOptions) -> Array:
        """The price of ``book`` in the ``market`` of today or of a later date."""
        return present_values((book,), self.network, market, self.market.maturity, **options)[0]

    def __init__(
        self,
        network: Network,
        market: Market,
        portfolio: Book,
        instruments: Book | Sequence[Book] | None = None,
        *,
        steps: int = 1,
        cost: Numbers = 0.0,
        drift: Numbers | None = None,
    ) -> None:
        market = aligned(market, network)
        self.network, self.market, self.portfolio = network, market, as_contract(portfolio)
        self.instruments = Instruments(network) if instruments is None else as_contract(instruments)
        self.steps = whole_number(steps, "steps")
        self.drift = None if drift is None else to_device(per_asset(drift, "drift", network))
        options: Any = {"key": jax.random.key(0), "paths": _PRICING_PATHS}
        self.value, self.prices = present_values(
            self._books, network, market, market.maturity, **options
        )
        if jnp.ndim(self.value) != 0 or jnp.ndim(self.prices) != 1:
            raise ValueError(
                "portfolio must give one number and instruments a vector, not shapes "
                f"{self.value.shape} and {self.prices.shape}"
            )
        self.cost = to_device(per_instrument(cost, "cost", self))


def per_instrument(
    value: Numbers, argument: str, problem: Problem, *limits: float, **more: Any
) -> Any:
    """:func:`~jaxgreeks.model.validation.per_item` for the instruments; by default not negative."""
    label = validation.instrument_label(names := book_labels(problem.instruments))
    return validation.per_item(value, argument, len(problem.prices), names, label, *limits, **more)
