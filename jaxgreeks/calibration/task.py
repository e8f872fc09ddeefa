"""What a calibration is asked to match and takes as given, checked and in the firms' order."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from jaxgreeks._base.arrays import is_traced
from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.calibration import merton
from jaxgreeks.model import validation
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned, jump_kinds
from jaxgreeks.model.network import Network, claim_holdings, per_firm
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.sampling.options import SamplingOptions, refuse_unknown

_PATHS = 16_384  # a volatility needs the Delta of each firm, which is noisier than a price


@dataclass(frozen=True)
class Task:
    """A calibration to be solved. Arrays are ``[firms]``.

    Attributes:
        volatility: That of equity, or if ``of_assets`` that of the external assets, which is then
            known.
        absent: Firms without observed equity. They are given so much that they cannot default.
        probability: The default probabilities to match, NaN where there is none; or ``None``.
        size: That of the jumps whose intensity is fitted.
        terms: A market with the given rate, maturity, correlation and jumps.
    """

    network: Network
    equity: np.ndarray
    volatility: np.ndarray
    absent: np.ndarray
    probability: np.ndarray | None
    size: merton.JumpSize
    drift: np.ndarray | None
    terms: Market
    tolerance: float
    options: SamplingOptions
    of_assets: bool = False

    @property
    def maturity(self) -> float:
        """Years until the debt is due."""
        return float(self.terms.maturity)

    @property
    def linked(self) -> bool:
        """Whether any firm holds a claim on another."""
        ones = np.ones_like(self.equity)
        return bool(holdings_value(self.network, ones, ones).any())

    def ratios(self, levels: np.ndarray) -> list[np.ndarray]:
        """The model's equity and volatility over ours, from its equity and the risk of that."""
        volatility = self.volatility if self.of_assets else levels[1] / levels[0]
        return [levels[0] / self.equity, volatility / self.volatility]

    def alone(self) -> merton.MertonFirms:
        """The firms as if all that they own were external assets."""
        rate, zeros = float(self.terms.rate), np.zeros_like(self.equity)
        debt = np.atleast_2d(self.network.debt).sum(axis=0, dtype=float)
        growth = zeros if self.drift is None else (self.drift - rate) * self.maturity
        given = []
        for kind in jump_kinds(self.terms):
            fields = (kind.intensity, kind.mean, kind.deviation)
            intensity, *size = (zeros + np.asarray(x) for x in fields)
            given.append((intensity * self.maturity, merton.JumpSize(*size)))
        return merton.MertonFirms(
            debt * np.exp(-rate * self.maturity), growth, self.size, tuple(given)
        )

    def market(self, unknowns: np.ndarray) -> Market:
        """The market with these log spots, log volatilities and expected numbers of jumps."""
        (spot, volatility), expected = np.exp(unknowns[:2]), unknowns[2]
        terms, jumps = self.terms, self.terms.jumps
        if self.probability is not None:
            own = Jumps(expected / self.maturity, *self.size)
            jumps = own if jumps is None else (own, *jump_kinds(terms))
        given = (terms.rate, terms.maturity, terms.correlation)
        return Market(spot, volatility, *given, jumps=jumps, names=self.network.names)

    def with_correlation(self, correlation: EitherArray | Factors | None) -> "Task":
        """The same task with another correlation."""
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


def _with_gaps(value: Numbers, argument: str, network: Network, high: float = np.inf) -> np.ndarray:
    return per_firm(value, argument, network, 0, high, allow=np.isnan)


def _observed(value: Numbers, argument: str, network: Network, partial: bool) -> np.ndarray:
    value = _with_gaps(value, argument, network)
    value = np.nan_to_num(value) if partial else per_firm(value, argument, network)
    if not partial and not value.all():
        raise ValueError(
            f"{argument} of {validation.firm_label(network.names)(int(value.argmin()))} is 0; it "
            "must be positive, or to leave the firm out, allow a partial fit"
        )
    return value


def _implied_probability(
    network: Network, spread: Numbers, recovery: Numbers, maturity: float
) -> np.ndarray:
    spread = _with_gaps(spread, "cds_spread", network)
    recovery = per_firm(recovery, "cds_recovery", network, 0, 1)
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
    caution(message)


def make_task(arguments: Mapping[str, Any]) -> Task:
    """Check the ``arguments`` of :func:`jaxgreeks.calibration.calibrate`, which has their names."""
    if is_traced(dict(arguments)):
        raise ValueError("calibrate cannot run under jit, vmap or grad")
    given = SimpleNamespace(**arguments)
    network, options, probability = given.network, given.options, given.default_probability
    refuse_unknown(options)
    if network.asset_holdings is not None:
        raise ValueError("calibration needs one external asset for each firm, not asset_holdings")
    if not 0 < given.tolerance < 1:
        raise ValueError(f"tolerance is {given.tolerance}; it must be between 0 and 1")
    if given.cds_spread is not None and probability is not None:
        raise ValueError("give cds_spread or default_probability, not both")
    if given.drift is not None and probability is None:
        raise ValueError(
            "drift applies only to a fit to real-world default probabilities; equity prices and "
            "CDS spreads do not depend on it"
        )
    names = network.names
    correlation = by_name(given.correlation, "correlation", names, names, extra=True)
    terms = Market(1, 1, given.rate, given.maturity, correlation, jumps=given.jumps, names=names)
    terms = aligned(terms, network)

    equity = _observed(given.equity, "equity", network, given.partial)
    volatility = _observed(given.equity_volatility, "equity_volatility", network, given.partial)
    if (absent := (equity == 0) | (volatility == 0)).any():
        _check_absent(network, absent)
        equity = np.where(absent, 1 + equity.sum() + 10 * float(network.debt.sum()), equity)
        volatility = np.where(absent, 0.05, volatility)

    if given.cds_spread is not None:
        probability = _implied_probability(
            network, given.cds_spread, given.cds_recovery, given.maturity
        )
    if probability is not None:
        probability = _with_gaps(probability, "default_probability", network, 1)
        probability = np.where(absent, np.nan, probability)
    size = merton.JumpSize(
        per_firm(given.jump_mean, "jump_mean", network, -10, 1),
        per_firm(given.jump_deviation, "jump_deviation", network, 0, 2),
    )
    drift = None if given.drift is None else per_firm(given.drift, "drift", network, -np.inf)
    if options.get("normals") is None and options.get("paths") is None:
        options = options | {"paths": _PATHS}
    rest = (size, drift, terms, given.tolerance, options)
    return Task(network, equity, volatility, absent, probability, *rest)
