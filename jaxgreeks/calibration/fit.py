"""External assets and their volatilities from what the stock market shows."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, Unpack

import equinox as eqx
import numpy as np

from jaxgreeks._base.arrays import as_floats, is_traced
from jaxgreeks.calibration import kmv, newton
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.pricing.greeks import greeks
from jaxgreeks.sampling.options import SamplingOptions

_PATHS = 16_384  # a volatility needs the Delta of each firm, which is noisier than a price
_MOST_STEPS = 40
_PATIENCE = 4  # steps without progress
_LEAST = 1e-4  # of a firm's value, or of its volatility: below this a fit is given up


class Calibration(eqx.Module):
    """A fitted market, and how well it reproduces what was observed.

    Attributes:
        market: The spot and volatility of each firm's external assets.
        fitted: Whether both of the firm's errors are within the tolerance.
        equity_error: The model's equity over the observed one, less 1.
        equity_volatility_error: The same for the volatility of equity.
    """

    market: Market
    fitted: np.ndarray
    equity_error: np.ndarray
    equity_volatility_error: np.ndarray

    def _columns(self) -> dict[str, Any]:
        return {
            "external_assets": np.where(self.fitted, self.market.spot, np.nan),
            "volatility": np.where(self.fitted, self.market.volatility, np.nan),
            "fitted": self.fitted,
            "equity_error": self.equity_error,
            "equity_volatility_error": self.equity_volatility_error,
        }


def _observed(value: Any, argument: str, network: Network, partial: bool) -> np.ndarray:
    value, n = as_floats(by_name(value, argument, network.names), argument), network.n_firms
    if value.shape not in ((), (n,)):
        raise ValueError(f"{argument} must be one number or have shape ({n},), not {value.shape}")
    value, label = np.broadcast_to(value, (n,)), validation.firm_label(network.names)
    value = np.where(np.isnan(value), 0, value) if partial else value
    validation.check_range(value, argument, label)
    if not partial and not value.all():
        raise ValueError(
            f"{argument} of {label(int(value.argmin()))} is 0; it must be positive, or to leave "
            "the firm out, allow a partial fit"
        )
    return value


def _without_unobserved(
    fit: Callable[..., Calibration], network: Network, equity: np.ndarray, volatility: np.ndarray
) -> Calibration:
    """Fit the others, with each firm that has no equity or volatility made safe from default."""
    absent, label = (equity == 0) | (volatility == 0), validation.firm_label(network.names)
    listed = ", ".join(map(label, np.flatnonzero(absent).tolist()))
    if _holdings_value(network, 1.0 * absent, 0.0 * absent).any():
        raise ValueError(
            f"there is no equity to fit for {listed}, but other firms hold shares there"
        )
    warnings.warn(
        f"there is no equity to fit for {listed}; any loans to them count at their riskless value",
        RuntimeWarning,
        stacklevel=3,
    )
    ample = 1 + equity.sum() + 10 * float(network.debt.sum())
    found = fit(network, np.where(absent, ample, equity), np.where(absent, 0.05, volatility))
    errors = np.where(absent, np.nan, [found.equity_error, found.equity_volatility_error])
    return Calibration(found.market, found.fitted & ~absent, *errors)


def _holdings_value(network: Network, equity: np.ndarray, debt: np.ndarray) -> np.ndarray:
    """What each firm's holdings are worth, with every rank of a firm's debt at one price."""
    nominal = np.atleast_2d(network.debt)
    prices = [equity, *(debt * nominal / np.where(nominal.any(axis=0), nominal.sum(axis=0), 1))]
    total = np.zeros_like(equity)
    for held, price in zip(claim_holdings(network), prices, strict=True):
        if held is not None:
            total += (held.to_scipy() if isinstance(held, SparseMatrix) else np.array(held)) @ price
    return total


def _complain(network: Network, result: Calibration, partial: bool) -> None:
    label, missed = validation.firm_label(network.names), np.flatnonzero(~result.fitted)
    details = [
        f"{label(i)} (equity {result.equity_error[i]:+z.1%}, its volatility "
        f"{result.equity_volatility_error[i]:+z.1%})"
        for i in missed.tolist()
    ]
    message = (
        f"could not fit {', '.join(details)}. A large miss means that the firm's holdings alone "
        "give it more equity, or more risk, than was observed; a small one needs more paths"
    )
    if not partial:
        raise ValueError(f"{message}. To keep the other firms' results, allow a partial fit")
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def calibrate(
    network: Network,
    equity: Any,
    equity_volatility: Any,
    *,
    rate: float = 0.0,
    maturity: float = 1.0,
    correlation: Any = None,
    tolerance: float = 2e-3,
    partial: bool = False,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[SamplingOptions],
) -> Calibration:
    """Find the market in which each firm's equity has the observed price and volatility.

    A firm's equity moves with every asset that it has a Delta in, so all firms are solved
    together, on fixed draws. Without holdings this is the Merton/KMV solution, and needs no draws.
    The sampling arguments are those of :func:`jaxgreeks.price`, with 16,384 paths by default.

    Args:
        network: The firms, each with one external asset of its own.
        equity: The market value of each firm's equity.
        equity_volatility: The annual volatility of its returns.
        rate: As in :class:`jaxgreeks.Market`; so are ``maturity`` and ``correlation``.
        tolerance: The relative error in both observations within which a firm counts as fitted.
        partial: If some firms cannot be fitted, name them in a warning and not in an error.
            That includes firms whose equity or its volatility is 0 or NaN, such as delisted ones.
        progress: Called with the Newton steps done and their limit.
    """
    if is_traced((network, equity, equity_volatility, rate, maturity, correlation)):
        raise ValueError("calibrate cannot run under jit, vmap or grad")
    if network.asset_holdings is not None:
        raise ValueError("calibration needs one external asset for each firm, not asset_holdings")
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance is {tolerance}; it must be between 0 and 1")
    n = network.n_firms
    equity = _observed(equity, "equity", network, partial)
    equity_volatility = _observed(equity_volatility, "equity_volatility", network, partial)
    if not (equity.all() and equity_volatility.all()):
        terms: dict[str, Any] = {"rate": rate, "maturity": maturity, "correlation": correlation}
        terms |= {"tolerance": tolerance, "partial": True, "progress": progress, **options}
        fit = functools.partial(calibrate, **terms)
        return _without_unobserved(fit, network, equity, equity_volatility)
    correlation = by_name(correlation, "correlation", network.names, network.names, extra=True)
    aligned(Market(1.0, 1.0, rate, maturity, correlation), network)
    bond = np.atleast_2d(network.debt).sum(axis=0, dtype=float) * np.exp(-rate * maturity)
    value, width = kmv.solve(equity, equity_volatility * np.sqrt(maturity), bond)
    volatility, held = width / np.sqrt(maturity), _holdings_value(network, equity, value - equity)

    def market_at(x: np.ndarray) -> Market:
        return Market(
            np.exp(x[:n]), np.exp(x[n:]), rate, maturity, correlation, names=network.names
        )

    def outcome(market: Market, ratios: np.ndarray) -> Calibration:
        errors = np.stack([ratios[:n] - 1, ratios[n:] / ratios[:n] - 1])
        return Calibration(market, (np.abs(errors) <= tolerance).all(axis=0), *errors)

    if not held.any():
        market = Market(value, volatility, rate, maturity, correlation, names=network.names)
        return outcome(market, np.ones(2 * n))

    if options.get("normals") is None and options.get("paths") is None:
        options["paths"] = _PATHS
    spot = np.maximum(value - held, 0.01 * value)
    x = np.log(np.r_[spot, volatility * np.minimum(value / spot, 3)])
    floor, target = (
        np.log(_LEAST * np.r_[value, volatility]),
        np.r_[equity, equity * equity_volatility],
    )
    best, least, stalled = None, np.inf, 0
    for done in range(1, _MOST_STEPS + 1):
        market = market_at(x)
        local = newton.linearise(greeks(network, market, **options), market, bond)
        result, residual = outcome(market, local.levels / target), np.log(local.levels / target)
        low = np.maximum(-local.reach, floor - x)
        step = newton.bounded_step(local.jacobian, residual, low, local.reach)
        if progress is not None:
            progress(done, _MOST_STEPS)
        # An unknown on its floor can do no more for its equation.
        error = np.max(np.abs(residual)[(x > floor + 1e-9) | (step > 0)], initial=0)
        stalled = 0 if error < 0.7 * least or np.any(step == -1) else stalled + 1
        least = min(least, error)
        if best is None or error == least or result.fitted.sum() > best.fitted.sum():
            best = result
        if error < tolerance / 20 or stalled >= (1 if best.fitted.all() else _PATIENCE):
            break
        x = x + step / (1 + stalled // 2)
    assert best is not None
    if not best.fitted.all():
        _complain(network, best, partial)
    return best
