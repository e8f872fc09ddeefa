"""Everything that describes a hedging task, apart from the policy and the risk measure."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, broadcast, to_device
from jaxgreeks.hedging.books import Book, Instruments, book_labels
from jaxgreeks.hedging.valuation import present_values
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.sampling.options import whole_number

_PRICING_PATHS = 16384


class Problem(eqx.Module):
    """A portfolio to hedge until maturity, and the terms on which instruments trade.

    Args:
        portfolio: A :class:`Portfolio`, or any function of the assets and the clearing at maturity
            that gives one number.
        instruments: :class:`Instruments`, or any such function that gives a vector. By default
            all external assets trade.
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

    def __init__(
        self,
        network: Network,
        market: Market,
        portfolio: Book,
        instruments: Book | None = None,
        *,
        steps: int = 1,
        cost: Any = 0.0,
        drift: Any = None,
    ) -> None:
        market = aligned(market, network)
        self.network, self.market, self.portfolio = network, market, portfolio
        self.instruments = Instruments(network) if instruments is None else instruments
        self.steps = whole_number(steps, "steps")
        self.drift = None
        if drift is not None:
            drift = by_name(drift, "drift", asset_names(network))
            self.drift = per_item(drift, "drift", network.n_assets, "asset")
        self.value, self.prices = present_values(
            (portfolio, self.instruments),
            network,
            market,
            key=jax.random.key(0),
            paths=_PRICING_PATHS,
        )
        if jnp.ndim(self.value) != 0 or jnp.ndim(self.prices) != 1:
            raise ValueError(
                "portfolio must give one number and instruments a vector, not shapes "
                f"{self.value.shape} and {self.prices.shape}"
            )
        cost = by_name(cost, "cost", book_labels(self.instruments))
        self.cost = per_item(cost, "cost", len(self.prices), "instrument", low=0)


def per_item(value: Any, argument: str, size: int, item: str, low: float = -np.inf) -> Array:
    """Check one finite number, or one for each item, and broadcast it."""
    value = as_floats(value, argument)
    if value.shape not in ((), (size,)):
        raise ValueError(f"{argument} must be one number or one for each of {size} {item}s")
    validation.check_range(value, argument, lambda i: f"{item} {i}", low)
    return to_device(broadcast(value, (size,)))
