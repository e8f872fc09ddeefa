"""Black-Scholes prices and Greeks of one Merton firm and of the symmetric network."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from jaxgreeks._base.arrays import as_floats, float_type, is_traced
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market
from jaxgreeks.model.results import Claims, Greeks, SystemTotals


def merton(debt: Any, market: Market) -> Greeks:
    """Firms that hold only their own external asset (Merton, 1974).

    Equity is a call on the asset and debt is a riskless bond less a put. ``debt`` broadcasts with
    the market's spot, and every result has that shape; Delta and vega are in the firm's own asset.
    Standard errors are zero.
    """
    return symmetric(debt, market)


def symmetric(
    debt: Any, market: Market, *, debt_share: Any = 0.0, equity_share: Any = 0.0
) -> Greeks:
    """One of many identical firms that all hold the same external asset.

    Cross-holdings lower the strike to ``(1 - debt_share) * debt``, and scale equity by
    ``1 / (1 - equity_share)`` and debt by ``1 / (1 - debt_share)``. All arguments broadcast.

    Args:
        debt: Each firm's nominal debt.
        market: The spot and volatility of the common asset.
        debt_share: The share of each firm's debt that the others hold, below 1.
        equity_share: The same for equity.
    """
    debt = _read(debt, "debt", np.inf, market)
    debt_share = _read(debt_share, "debt_share", 1, market)
    equity_share = _read(equity_share, "equity_share", 1, market)
    spot, volatility, debt, debt_share, equity_share = jnp.broadcast_arrays(
        market.spot, market.volatility, debt, debt_share, equity_share
    )
    rate, maturity = market.rate, market.maturity
    bond = (1 - debt_share) * debt * jnp.exp(-rate * maturity)
    width = volatility * jnp.sqrt(maturity)

    random = (width > 0) & (spot > 0) & (bond > 0)
    moneyness = jnp.log(jnp.where(random, spot, 1) / jnp.where(random, bond, 1))
    certain = jnp.where((spot > bond) | (bond == 0), 40.0, -40.0)  # Phi is 0 or 1 there
    middle = moneyness / jnp.where(random, width, 1)
    up, down = (jnp.where(random, middle + sign * width / 2, certain) for sign in (1, -1))

    def claims(call: Any, rest: Any) -> Claims:
        equity, owed = call / (1 - equity_share), rest / (1 - debt_share)
        return Claims(equity, owed, equity + owed)

    paid, recovered = bond * ndtr(down), spot * ndtr(-up)
    vega = spot * norm.pdf(up) * jnp.sqrt(maturity)
    theta = -vega * volatility / (2 * maturity) - rate * paid
    lost = ndtr(-down) - recovered / jnp.where(bond > 0, bond, 1)
    price = claims(spot * ndtr(up) - paid, paid + recovered)
    delta, vegas = claims(ndtr(up), ndtr(-up)), claims(vega, -vega)
    result = Greeks(
        price=price,
        delta=delta,
        vega=vegas,
        rho=claims(maturity * paid, -maturity * paid),
        theta=claims(theta, -theta),
        default_probability=ndtr(-down),
        spread=-jnp.log1p(-lost) / maturity,
        deadweight_loss=jnp.zeros_like(spot),
        system=SystemTotals(
            equity=price.equity.sum(),
            debt=price.debt.sum(),
            defaults=ndtr(-down).sum(),
            deadweight_loss=jnp.zeros((), spot.dtype),
            delta=delta.value.mean(),
            vega=vegas.value.sum(),
        ),
        stderr=None,  # type: ignore[arg-type]
        paths=0,
    )
    return replace(result, stderr=jax.tree.map(jnp.zeros_like, result))


def _read(value: Any, argument: str, limit: float, market: Market) -> jax.Array:
    value = as_floats(by_name(value, argument, market.names), argument)
    validation.check_range(value, argument, validation.firm_label(None), 0, limit)
    if not is_traced(value) and np.any(value == limit):
        raise ValueError(f"{argument} must be below 1")
    return jnp.asarray(value, float_type())
