"""Newton's method on log spots and log volatilities, from the engine's Delta and vega.

The residuals are the logs of equity and of its risk, ``equity * equity_volatility``, over their
targets. The first has the engine's exact derivatives. The second needs Gamma, which is taken from
a Merton firm of the same value and risk: that changes the speed, but not the solution.
"""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.special import log_ndtr

from jaxgreeks.calibration.kmv import upper_distance
from jaxgreeks.model.market import Market
from jaxgreeks.model.results import Greeks

_TINY = 1e-100


@dataclass(frozen=True)
class Linearised:
    """Equity and its risk, ``[2 * firms]``, their log derivatives, and how far those hold."""

    levels: np.ndarray
    jacobian: np.ndarray
    reach: np.ndarray


def risk(delta: np.ndarray, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The annual standard deviation of claims with this Delta, and each asset's share in it."""
    loading = np.asarray(delta) * np.asarray(market.spot) * np.asarray(market.volatility)
    correlation = np.asarray(0.0 if market.correlation is None else market.correlation)
    if correlation.ndim:
        parts = loading * (loading @ correlation)
    else:
        common = correlation * loading.sum(axis=1, keepdims=True)
        parts = loading * (common + (1 - correlation) * loading)
    variance = np.maximum(parts.sum(axis=1), _TINY)
    return np.sqrt(variance), parts / variance[:, None]


def linearise(result: Greeks, market: Market, bond: np.ndarray) -> Linearised:
    """The residuals' ingredients at ``market``, from the full Greeks there."""
    price, delta, vega = jax.device_get((result.price, result.delta, result.vega))
    spot, volatility = np.asarray(market.spot), np.asarray(market.volatility)
    equity, value = np.maximum(price.equity, _TINY), np.maximum(price.value, _TINY)
    equity_risk, equity_shares = risk(delta.equity, market)
    value_risk, value_shares = risk(delta.value, market)

    d_equity = np.hstack([delta.equity * spot, vega.equity * volatility]) / equity[:, None]
    d_value = np.hstack([delta.value * spot, vega.value * volatility]) / value[:, None]
    width = value_risk / value * np.sqrt(float(market.maturity))
    up = np.clip(upper_distance(value, bond, width), -30, 40)
    d_up = d_value / width[:, None] - (up - width)[:, None] * (np.tile(value_shares, 2) - d_value)
    hazard = np.exp(-(up**2) / 2 - log_ndtr(up)) / np.sqrt(2 * np.pi)
    d_risk = np.tile(equity_shares, 2) + hazard[:, None] * d_up
    reach = np.minimum(np.maximum(2 * width * value, equity) / spot, 1)
    return Linearised(
        np.r_[equity, equity_risk], np.vstack([d_equity, d_risk]), np.r_[reach, np.ones_like(reach)]
    )


def bounded_step(
    jacobian: np.ndarray, residual: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A Newton step within bounds. An unknown that meets one gives up its own equation.

    So a firm that cannot be fitted does not drag the others from their targets.
    """
    step, free = np.zeros_like(residual), np.ones(len(residual), bool)
    while free.any():
        right = -(residual + jacobian[:, ~free] @ step[~free])[free]
        block = jacobian[np.ix_(free, free)]
        try:
            step[free] = np.linalg.solve(block, right)
        except np.linalg.LinAlgError:
            step[free] = np.linalg.lstsq(block, right)[0]
        excess = np.maximum(step - high, low - step)
        if excess.max() <= 0:
            break
        worst = excess >= excess.max() / 2
        step[worst], free[worst] = np.clip(step, low, high)[worst], False
    return step
