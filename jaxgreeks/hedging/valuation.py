"""The value of a book today, and at maturity."""

from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.clearing.clear import clear
from jaxgreeks.contracts.outcomes import at_maturity
from jaxgreeks.contracts.valuation import at_maturity_only, estimate
from jaxgreeks.hedging.books import Book, is_linear, only_assets
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Clearing
from jaxgreeks.pricing.price import price
from jaxgreeks.pricing.request import make_request
from jaxgreeks.sampling.options import SamplingOptions

_LEAST_FOR_RARE = 1024  # paths; with fewer, the search for rare events takes longer than the run


def spots(network: Network, market: Market) -> Float[Array, " assets"]:
    """One spot for each asset."""
    return jnp.broadcast_to(market.spot, (network.n_assets,))


def present_values(
    books: tuple[Book, ...],
    network: Network,
    market: Market,
    maturity: Array,
    **options: Unpack[SamplingOptions],
) -> tuple[Array, ...]:
    """The value of each book, differentiable in the market.

    A sum of claims is the same sum of the engine's prices, which have control variates. Any other
    book is priced as a contract.

    Args:
        maturity: On the books' own clock, which may have begun before ``market``.
    """
    linear = [book for book in books if is_linear(book)]
    claims = None if all(map(only_assets, linear)) else price(network, market, **options)

    def value(book: Book) -> Array:
        if is_linear(book):
            return book(spots(network, market), claims)
        request = make_request(network, market, options)
        rare = request.sampler.paths >= _LEAST_FOR_RARE
        valuation = at_maturity_only(book, request, rare, maturity)
        return estimate(valuation).mean.reshape(valuation.mean.program.shape)

    return tuple(map(value, books))


def market_at(today: Market, assets: Array, left: Array) -> Market:
    """The market on a later date, with ``left`` years to maturity."""
    return eqx.tree_at(lambda m: (m.spot, m.maturity), today, (assets, left))


def nested(key: Array, paths: int) -> SamplingOptions:
    """Sampling arguments for a small simulation inside a path, too small to shard."""
    return {"key": key, "paths": paths, "devices": jax.local_devices()[:1]}


def payoffs(
    books: tuple[Book, ...], network: Network, today: Market, assets: Array
) -> tuple[Array, ...]:
    """What each book pays at maturity on each row of ``assets``."""

    def on_path(assets: Array, cleared: Clearing) -> tuple[Array, ...]:
        seen = at_maturity(cleared, network.debt, today.maturity, today.rate)
        return tuple(jnp.asarray(book(assets, seen), assets.dtype) for book in books)

    return jax.vmap(on_path)(assets, clear(network, assets))
