"""Hedges from the Greeks: cancel as much of the portfolio's Delta as the instruments can."""

from collections.abc import Callable
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import matmul, standard_promotion
from jaxgreeks.assets.market import make_law
from jaxgreeks.hedging.books import Book, is_linear
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.valuation import spots
from jaxgreeks.model.market import Market
from jaxgreeks.model.printing import Printed
from jaxgreeks.sampling.options import SamplingOptions

_REDUNDANT = 1e-4  # combinations with less risk than this share of the most are not traded


class Hedge(Printed):
    """Units of each instrument to hold, and the portfolio's risk without and with them."""

    holdings: Float[Array, " instruments"]
    risk_before: Float[Array, ""]
    risk_after: Float[Array, ""]

    def _columns(self) -> dict[str, Array]:
        return {"holdings": self.holdings}


@standard_promotion
def deltas_from(
    value: Callable[[Book, Market], Array], problem: Problem, market: Market
) -> Float[Array, "1+instruments assets"]:
    """The portfolio's Delta and then each instrument's, from the pricer ``value``."""
    spot = spots(problem.network, market)

    def delta(book: Book) -> Array:
        return jax.jacrev(lambda s: value(book, eqx.tree_at(lambda m: m.spot, market, s)))(spot)

    return jnp.vstack([delta(book) for book in problem._books])


@standard_promotion
def minimum_variance(
    problem: Problem, market: Market, deltas: Float[Array, "1+instruments assets"]
) -> Hedge:
    """The hedge with the least instantaneous variance from the assets' diffusion."""
    spot = spots(problem.network, market)
    exposures = (spot * market.volatility)[:, None] * deltas.T
    loadings = make_law(market, len(spot))[0].on_normals(exposures)

    # Work in money invested, so that the cut-off treats all instruments alike.
    price = jnp.abs(problem.prices)
    if not is_linear(problem.instruments):  # a swap costs nothing, but its risk ties up money
        price = jnp.maximum(price, jnp.linalg.norm(loadings[:, 1:], axis=0))
    price = jnp.where(price > 0, price, 1)
    target, returns = loadings[:, 0], loadings[:, 1:] / price
    invested = -matmul(jnp.linalg.pinv(returns, rtol=_REDUNDANT), target)
    left = target + matmul(returns, invested)
    return Hedge(invested / price, jnp.linalg.norm(target), jnp.linalg.norm(left))


def delta_hedge(problem: Problem, **options: Unpack[SamplingOptions]) -> Hedge:
    """Today's Delta-neutral hedge or, if the instruments allow none, the minimum-variance one.

    Risk is the annual volatility of the position's value between jumps, in money: a Delta hedge
    does not cover the jumps themselves. Costs play no part. Among
    equally good hedges, this one invests the least. The sampling arguments are those of
    :func:`jaxgreeks.price`.
    """
    deltas = deltas_from(lambda book, m: problem._value(book, m, options), problem, problem.market)
    return minimum_variance(problem, problem.market, deltas)
