"""What a calibration is asked to match and takes as given, checked and in the firms' order."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxgreeks._base.arrays import as_floats, is_traced
from jaxgreeks.calibration import merton
from jaxgreeks.model import validation
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned, jump_kinds
from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.sampling.options import SamplingOptions, refuse_unknown

JUMP_MEAN, JUMP_DEVIATION, CDS_RECOVERY = -0.3, 0.15, 0.4
_PATHS = 16_384  # a volatility needs the Delta of each firm, which is noisier than a price


@dataclass(frozen=True)
class Problem:
    """A calibration to be solved. Arrays are ``[firms]``.

    Attributes:
        absent: Firms without observed equity. They are given so much that they cannot default.
        probability: The default probabilities to match, NaN where there is none; or ``None``.
        size: That of the jumps whose intensity is fitted.
        terms: A market with the given rate, maturity, correlation and jumps.
    """

    network: Network
    equity: np.ndarray
    equity_volatility: np.ndarray
    absent: np.ndarray
    probability: np.ndarray | None
    size: merton.Size
    drift: np.ndarray | None
    terms: Market
    tolerance: float
    options: SamplingOptions

    @property
    def maturity(self) -> float:
        """Years until the debt is due."""
        return float(self.terms.maturity)

    @property
    def linked(self) -> bool:
        """Whether any firm holds a claim on another."""
        ones = np.ones_like(self.equity)
        return bool(holdings_value(self.network, ones, ones).any())

    def alone(self) -> merton.Firms:
        """The firms as if all that they own were external assets."""
        rate, zeros = float(self.terms.rate), np.zeros_like(self.equity)
        debt = np.atleast_2d(self.network.debt).sum(axis=0, dtype=float)
        growth = zeros if self.drift is None else (self.drift - rate) * self.maturity
        given = []
        for kind in jump_kinds(self.terms):
            fields = (kind.intensity, kind.mean, kind.deviation)
            intensity, *size = (zeros + np.asarray(x) for x in fields)
            given.append((intensity * self.maturity, merton.Size(*size)))
        return merton.Firms(debt * np.exp(-rate * self.maturity), growth, self.size, tuple(given))

    def market(self, unknowns: np.ndarray) -> Market:
        """The market with these log spots, log volatilities and expected numbers of jumps."""
        (spot, volatility), expected = np.exp(unknowns[:2]), unknowns[2]
        terms, jumps = self.terms, self.terms.jumps
        if self.probability is not None:
            own = Jumps(expected / self.maturity, *self.size)
            jumps = own if jumps is None else (own, *jump_kinds(terms))
        given = (terms.rate, terms.maturity, terms.correlation)
        return Market(spot, volatility, *given, jumps=jumps, names=self.network.names)

    def with_correlation(self, correlation: Any) -> "Problem":
        """The same problem with another correlation."""
        old = self.terms
        terms = Market(1.0, 1.0, old.rate, old.maturity, correlation, jumps=old.jumps)
        return replace(self, terms=terms)


def holdings_value(network: Network, equity: np.ndarray, debt: np.ndarray) -> np.ndarray:
    """What each firm's holdings are worth, with every rank of a firm's debt at one price."""
    nominal = np.atleast_2d(network.debt)
    prices = [equity, *(debt * nominal / np.where(nominal.any(axis=0), nominal.sum(axis=0), 1))]
    total = np.zeros_like(equity)
    for held, price in zip(claim_holdings(network), prices, strict=True):
        if held is not None:
            total += (held.to_scipy() if isinstance(held, SparseMatrix) else np.array(held)) @ price
    return total


def listed(network: Network, chosen: np.ndarray, details: Iterable[str] | None = None) -> str:
    """The chosen firms as a message names them, each with its entry of ``details``."""
    label = validation.firm_label(network.names)
    notes = [""] * len(chosen) if details is None else [f" ({x})" for x in details]
    return ", ".join(label(i) + notes[i] for i in np.flatnonzero(chosen).tolist())


def _per_firm(
    value: Any, argument: str, network: Network, *limits: float, missing: bool = False
) -> np.ndarray:
    """One number for each firm, within ``limits``; NaN too if values may be ``missing``."""
    value, n = as_floats(by_name(value, argument, network.names), argument), network.n_firms
    if value.shape not in ((), (n,)):
        raise ValueError(f"{argument} must be one number or have shape ({n},), not {value.shape}")
    value = np.broadcast_to(np.asarray(value, float), (n,))
    known = np.where(np.isnan(value), 0, value) if missing else value
    validation.check_range(known, argument, validation.firm_label(network.names), *limits)
    return value


def _observed(value: Any, argument: str, network: Network, partial: bool) -> np.ndarray:
    value = np.nan_to_num(_per_firm(value, argument, network, missing=partial))
    if not partial and not value.all():
        raise ValueError(
            f"{argument} of {validation.firm_label(network.names)(int(value.argmin()))} is 0; it "
            "must be positive, or to leave the firm out, allow a partial fit"
        )
    return value


def _implied_probability(
    network: Network, spread: Any, recovery: Any, maturity: float
) -> np.ndarray:
    spread = _per_firm(spread, "cds_spread", network, missing=True)
    recovery = _per_firm(recovery, "cds_recovery", network, 0, 1)
    label = validation.firm_label(network.names)
    for i in np.flatnonzero(recovery == 1).tolist():
        raise ValueError(f"cds_recovery of {label(i)} is 1; it must be below 1")
    for i in np.flatnonzero(spread >= 1).tolist():
        raise ValueError(
            f"cds_spread of {label(i)} is {spread[i]:g}, which is {spread[i]:.0%} a year; if basis "
            "points are meant, divide by 10,000"
        )
    return -np.expm1(-spread * maturity / (1 - recovery))


def _check_absent(network: Network, absent: np.ndarray) -> None:
    message = f"there is no equity to fit for {listed(network, absent)}"
    if holdings_value(network, 1.0 * absent, 0.0 * absent).any():
        raise ValueError(f"{message}, but other firms hold shares there")
    message += "; any loans to them count at their riskless value"
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def make_problem(
    network: Network,
    equity: Any,
    equity_volatility: Any,
    *,
    rate: float = 0.0,
    maturity: float = 1.0,
    correlation: Any = None,
    cds_spread: Any = None,
    cds_recovery: Any = CDS_RECOVERY,
    default_probability: Any = None,
    drift: Any = None,
    jump_mean: Any = JUMP_MEAN,
    jump_deviation: Any = JUMP_DEVIATION,
    jumps: Any = None,
    tolerance: float = 2e-3,
    partial: bool = False,
    **options: Any,
) -> Problem:
    """Check the arguments of :func:`jaxgreeks.calibration.calibrate`."""
    observed = (equity, equity_volatility, cds_spread, cds_recovery, default_probability, drift)
    if is_traced(
        (network, observed, rate, maturity, correlation, jump_mean, jump_deviation, jumps)
    ):
        raise ValueError("calibrate cannot run under jit, vmap or grad")
    refuse_unknown(options)
    if network.asset_holdings is not None:
        raise ValueError("calibration needs one external asset for each firm, not asset_holdings")
    if not 0 < tolerance < 1:
        raise ValueError(f"tolerance is {tolerance}; it must be between 0 and 1")
    if cds_spread is not None and default_probability is not None:
        raise ValueError("give cds_spread or default_probability, not both")
    if drift is not None and default_probability is None:
        raise ValueError(
            "drift applies only to a fit to real-world default probabilities; equity prices and "
            "CDS spreads do not depend on it"
        )
    names = network.names
    correlation = by_name(correlation, "correlation", names, names, extra=True)
    terms = Market(1.0, 1.0, rate, maturity, correlation, jumps=jumps, names=names)
    terms = aligned(terms, network)

    equity = _observed(equity, "equity", network, partial)
    equity_volatility = _observed(equity_volatility, "equity_volatility", network, partial)
    if (absent := (equity == 0) | (equity_volatility == 0)).any():
        _check_absent(network, absent)
        equity = np.where(absent, 1 + equity.sum() + 10 * float(network.debt.sum()), equity)
        equity_volatility = np.where(absent, 0.05, equity_volatility)

    probability = default_probability
    if cds_spread is not None:
        probability = _implied_probability(network, cds_spread, cds_recovery, maturity)
    if probability is not None:
        probability = _per_firm(probability, "default_probability", network, 0, 1, missing=True)
        probability = np.where(absent, np.nan, probability)
    size = merton.Size(
        _per_firm(jump_mean, "jump_mean", network, -10, 1),
        _per_firm(jump_deviation, "jump_deviation", network, 0, 2),
    )
    drift = None if drift is None else _per_firm(drift, "drift", network, -np.inf)
    if options.get("normals") is None and options.get("paths") is None:
        options["paths"] = _PATHS
    given = (size, drift, terms, tolerance, SamplingOptions(**options))  # type: ignore[typeddict-item]
    return Problem(network, equity, equity_volatility, absent, probability, *given)
