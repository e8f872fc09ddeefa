"""The value of a book today, and at maturity."""

from dataclasses import dataclass, field
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import STATIC, Block, record
from jaxgreeks.clearing.clear import as_clearing, clear, settle
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.hedging.books import Book, is_linear, only_assets
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.pricing.expectation import Expectation
from jaxgreeks.pricing.price import price
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.options import SamplingOptions


@record
class _Custom:
    """A user's function or module, split so that it can pass into compiled code."""

    arrays: PyTree
    rest: PyTree = field(metadata=STATIC)


@dataclass(frozen=True)
class _CustomValue(Expectation[_Custom, Array]):
    def payoff(self, setting: Setting, assets: Block, extra: _Custom) -> Array:
        out = settle(setting.system, assets)
        cleared = as_clearing(out, assets.shape[-1:], setting.ranked)
        payoff = jax.vmap(eqx.combine(extra.arrays, extra.rest), out_axes=-1)(assets.T, cleared)
        return out.flag_failure(setting.law.discount * payoff)


def spots(network: Network, market: Market) -> Float[Array, " assets"]:
    """One spot for each asset."""
    return jnp.broadcast_to(market.spot, (network.n_assets,))


def present_value(
    book: Book, network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Array:
    """Today's value, differentiable in the market. A custom book may be any payoff at all."""
    if is_linear(book):
        claims = None if only_assets(book) else price(network, market, **options)
        return book(spots(network, market), claims)
    custom = _Custom(*eqx.partition(book, eqx.is_array))
    request = make_request(network, market, options)
    value, _ = simulate(_CustomValue(rare=False), request, custom).result
    return value


def present_values(
    books: tuple[Book, ...], network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> tuple[Array, ...]:
    """The value of each book today. Those that are sums of claims share one simulation."""
    if not all(map(is_linear, books)):
        return tuple(present_value(book, network, market, **options) for book in books)
    claims = price(network, market, **options)
    return tuple(book(spots(network, market), claims) for book in books)


def market_at(today: Market, assets: Array, left: Array) -> Market:
    """The market on a later date, with ``left`` years to maturity."""
    return eqx.tree_at(lambda m: (m.spot, m.maturity), today, (assets, left))


def nested(key: Array, paths: int) -> SamplingOptions:
    """Sampling arguments for a small simulation inside a path, too small to shard."""
    return {"key": key, "paths": paths, "devices": jax.local_devices()[:1]}


def payoffs(books: tuple[Book, ...], network: Network, assets: Array) -> tuple[Array, ...]:
    """What each book pays at maturity on each row of ``assets``."""
    cleared = clear(network, assets)
    return tuple(jax.vmap(book)(assets, cleared) for book in books)
