"""Forced sales of common holdings, and their impact on prices.

The model is that of Breuer, Summer and Urošević: a firm whose leverage is too high sells securities
to repay debt, the sales depress prices, and every holder marks its securities down.
"""

from collections.abc import Callable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, epsilon, is_traced, matmul, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.labels import Names, by_name, common_labels, labels_of, order_of
from jaxgreeks.model.network import Network

Impact = Callable[[Float[Array, " markets"]], Float[Array, " markets"]]


def _market_label(names: Names | None) -> validation.Label:
    """How messages refer to a market: by name if it has one, else by index."""
    return lambda i: f"market {i}" if names is None else f"market {names[i]!r}"


class _Impact(eqx.Module):
    """A price impact ``curve(coefficient, amount)``, with the coefficient as a pytree leaf."""

    curve: Callable[[Array, Array], Array] = eqx.field(static=True)
    coefficient: Float[Array, "*markets"]
    markets: Names | None = eqx.field(static=True)

    def __init__(self, curve: Callable[[Array, Array], Array], coefficient: Numbers) -> None:
        self.markets = labels_of(coefficient)
        coefficient = as_floats(coefficient, "coefficient")
        if coefficient.ndim > 1:
            raise ValueError(
                f"coefficient must be one number or have shape [markets], not {coefficient.shape}"
            )
        validation.check_range(coefficient, "coefficient", _market_label(self.markets))
        self.curve, self.coefficient = curve, to_device(coefficient)

    def __call__(self, amount: Numbers) -> Array:
        return self.curve(self.coefficient, jnp.asarray(amount, self.coefficient.dtype))


def _square_root(coefficient: Array, amount: Array) -> Array:
    return coefficient * jnp.sqrt(amount)


def _linear(coefficient: Array, amount: Array) -> Array:
    return coefficient * amount


def _exponential(coefficient: Array, amount: Array) -> Array:
    return -jnp.expm1(-coefficient * amount)


def square_root_impact(coefficient: Numbers) -> Impact:
    """The discount ``coefficient * sqrt(amount sold)``.

    Args:
        coefficient: One number, or one for each market. The usual estimate is a constant times the
            market's daily volatility over the square root of its daily volume.
    """
    return _Impact(_square_root, coefficient)


def linear_impact(coefficient: Numbers) -> Impact:
    """The discount ``coefficient * amount sold``.

    Args:
        coefficient: One over the market's depth: one number, or one for each market.
    """
    return _Impact(_linear, coefficient)


def exponential_impact(coefficient: Numbers) -> Impact:
    """The discount ``1 - exp(-coefficient * amount sold)``, which stays below 100%.

    Args:
        coefficient: One over the market's depth: one number, or one for each market.
    """
    return _Impact(_exponential, coefficient)


class FireSales(eqx.Module):
    """The securities that firms hold in common, and when they must sell them.

    At discounts ``x``, securities ``S`` lose ``S x``. A firm then sells the share
    ``clip((total assets - max_leverage * net worth) / (S (1 - x)), 0, 1)`` of each security.

    Args:
        securities: Today's value of each holding, ``[firms, markets]``. They are a part of the
            firm's external assets.
        impact: A JAX function from the amounts sold at today's value, ``[markets]``, to the
            discounts, ``[markets]``, such as :func:`square_root_impact`. No discount may fall as
            more is sold.
        max_leverage: The most total assets that a firm keeps for each unit of net worth: one
            number, or one for each firm.
        markets: A distinct name for each market, for tables and messages.

    Labelled input, such as a DataFrame, is matched to the firms and the markets by name.
    """

    securities: Float[Array, "firms markets"]
    impact: Impact
    max_leverage: Float[Array, "*firms"]
    markets: Names | None = eqx.field(static=True)
    _firms: Names | None = eqx.field(static=True)

    def __init__(
        self,
        securities: Numbers,
        impact: Impact,
        max_leverage: Numbers = 33.0,
        *,
        markets: Iterable[str] | None = None,
    ) -> None:
        markets = labels_of(securities) if markets is None else markets
        self.markets = None if markets is None else validation.check_names(markets)
        self._firms = common_labels(None, (securities, -2), (max_leverage, -1))
        securities = by_name(securities, "securities", self._firms, self.markets)
        max_leverage = by_name(max_leverage, "max_leverage", self._firms)
        dense = securities.toarray() if scipy.sparse.issparse(securities) else securities
        securities, limit = as_floats(dense, "securities"), as_floats(max_leverage, "max_leverage")
        if securities.ndim != 2 or securities.size == 0:
            raise ValueError(f"securities must have shape [firms, markets], not {securities.shape}")
        firms, count = securities.shape
        if self.markets is not None and len(self.markets) != count:
            raise ValueError(f"markets has {len(self.markets)} names, but securities has {count}")
        if limit.shape not in ((), (firms,)):
            raise ValueError(
                f"max_leverage must be one number or have shape ({firms},), not {limit.shape}"
            )
        firm = validation.firm_label(self._firms)
        if not is_traced(securities):
            validation.check_entries(securities, "securities", firm, _market_label(self.markets))
        validation.check_range(limit, "max_leverage", firm, low=-np.inf)
        if not is_traced(limit) and (limit < 1).any():
            raise ValueError(
                f"max_leverage is {limit.min():g}, but total assets over net worth are at least 1; "
                "for a capital ratio of 3%, give 33.3"
            )
        self.securities, self.max_leverage = to_device(securities), to_device(limit)
        self.impact = _read_impact(impact, count, self.markets)


def _read_impact(impact: Impact, count: int, markets: Names | None) -> Impact:
    """``impact`` as a pytree, with labelled coefficients in the order of ``markets``."""
    if not callable(impact):
        raise TypeError(
            "impact must be a function of the amounts sold, such as square_root_impact(coefficient)"
        )
    if not isinstance(impact, _Impact):
        return jax.tree_util.Partial(impact) if jax.tree_util.all_leaves([impact]) else impact
    order = order_of(impact.markets, markets, "coefficient", extra=True)
    coefficient = impact.coefficient if order is None else impact.coefficient[order]
    if coefficient.shape not in ((), (count,)):
        raise ValueError(
            f"the impact has {len(coefficient)} coefficients, but securities has {count} markets"
        )
    return _Impact(impact.curve, coefficient)


def marked_down(sales: FireSales | None, falls: Mapping[str, float]) -> FireSales | None:
    """The same with the securities of the named markets cheaper by these shares."""
    if sales is None or not falls:
        return sales
    left = np.array([1 - falls.get(market, 0) for market in sales.markets or ()])
    return eqx.tree_at(lambda x: x.securities, sales, sales.securities * left)


def in_order_of(network: Network, sales: FireSales) -> FireSales:
    """``sales``, checked against ``network``, with labelled firms in the network's order."""
    if not isinstance(sales, FireSales):
        raise TypeError(f"fire_sales must be a FireSales, not {type(sales).__name__}")
    order = order_of(sales._firms, network.names, "securities")
    if sales.securities.shape[:-1] != (network.n_firms,):
        raise ValueError(
            f"securities has shape {sales.securities.shape}, but there are {network.n_firms} firms"
        )
    if order is None:
        return sales
    limit = jnp.broadcast_to(sales.max_leverage, order.shape)
    return FireSales(sales.securities[order], sales.impact, limit[order], markets=sales.markets)


def amounts_sold(
    sales: FireSales, debt: Array, net_worth: Array, discount: Array
) -> tuple[Float[Array, "firms scenarios"], Float[Array, "markets scenarios"]]:
    """The share of its securities that each firm sells, and the total in each market."""
    limit = jnp.reshape(sales.max_leverage, (-1, 1))
    excess = debt - (limit - 1) * net_worth  # total assets are debt plus net worth
    value = matmul(sales.securities, 1 - discount)
    # At the limit itself rounding must not start a sale, since the smallest one can feed itself.
    sells = excess > 8 * epsilon() * limit * debt
    some = sells & (excess < value)
    share = jnp.where(some, excess / jnp.where(some, value, 1), sells.astype(value.dtype))
    return share, matmul(sales.securities.T, share)


def discounts(
    sales: FireSales, amounts: Float[Array, "markets scenarios"]
) -> Float[Array, "markets scenarios"]:
    """The impact of selling ``amounts``, up to 100%.

    An impact may be infinitely steep at 0. Its slope is taken just above 0, so that a market in
    which nothing is sold before or after a small change has the derivative 0 and not ``0 * inf``.
    """

    def impact(amount: Array) -> Array:
        discount = jnp.asarray(sales.impact(amount), amount.dtype)
        if discount.shape != amount.shape:
            raise ValueError(
                f"impact gave shape {discount.shape}, but there are {len(amount)} markets"
            )
        return discount

    each, fixed = jax.vmap(impact, in_axes=1, out_axes=1), jax.lax.stop_gradient
    nearby = each(amounts + float(jnp.finfo(amounts.dtype).tiny) ** 0.5)
    return jnp.minimum(fixed(each(amounts)) + (nearby - fixed(nearby)), 1)
