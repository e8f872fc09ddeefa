"""What a calibration is asked to match and takes as given, checked and in the firms' order."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxgreeks._base.arrays import is_traced
from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.calibration import merton
from jaxgreeks.calibration.barrier import Dates
from jaxgreeks.model import validation
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned, jump_kinds
from jaxgreeks.model.network import Network, claim_holdings, per_firm
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.pricing.term_structure import dated_request
from jaxgreeks.sampling.options import DEFAULT_PATHS, SamplingOptions, refuse_unknown

_PATHS = 16_384  # each firm's Delta, and a count of early defaults, are noisier than a price
_SAFE_VOLATILITY = 0.05  # of a firm that is left out


class Task(eqx.Module):
    """A calibration to be solved. Arrays are ``[firms]``.

    Attributes:
        volatility: That of equity, or if ``of_assets`` that of the external assets, which is then
            known. If ``implied`` it is only for comparison, and may be NaN.
        absent: Firms without the quotes. They are given so much equity that they cannot default.
        probability: The default probabilities to match, NaN where there is none; or ``None``.
        size: That of the jumps whose intensity is fitted.
        terms: A market with the given rate, maturity, correlation and jumps.
        linked: Whether any firm holds a claim on another.
        implied: Whether the quote on default sets the volatility, and not the jumps.
    """

    network: Network
    equity: np.ndarray
    volatility: np.ndarray
    absent: np.ndarray
    probability: np.ndarray | None
    size: merton.JumpSize
    drift: np.ndarray | None
    terms: Market
    dates: Dates | None
    options: SamplingOptions
    tolerance: float
    linked: bool
    implied: bool
    of_assets: bool = False

    @property
    def maturity(self) -> float:
        """Years until the debt is due."""
        return float(self.terms.maturity)

    @property
    def closed_form(self) -> bool:
        """Whether Merton's model is the answer."""
        return not self.linked and self.dates is None

    @property
    def fits_jumps(self) -> bool:
        return self.probability is not None and not self.implied

    @property
    def quote(self) -> EitherArray | None:
        """The quote on default. With a schedule, a spread is matched as it is."""
        spread = None if self.dates is None else self.dates.spread
        return self.probability if spread is None else spread

    def faces(self) -> np.ndarray:
        """Each class of debt in today's money, ``[classes, firms]``."""
        xp = merton.namespace(self.network, self.terms)
        due = xp.asarray(self.terms.maturity, float)
        if self.dates is not None:
            due = np.take(self.dates.calendar.dates, self.dates.calendar.due)[:, None]
        discount = xp.exp(-xp.asarray(self.terms.rate, float) * due)
        return xp.atleast_2d(xp.asarray(self.network.debt, float)) * discount

    def alone(self) -> merton.MertonFirms:
        """The firms as if all that they own were external assets."""
        xp, bond = merton.namespace(self.terms), self.faces().sum(axis=0)
        rate, maturity = (xp.asarray(x, float) for x in (self.terms.rate, self.terms.maturity))
        growth = 0 * bond if self.drift is None else (self.drift - rate) * maturity
        given = []
        for kind in jump_kinds(self.terms):
            fields = (kind.intensity, kind.mean, kind.deviation)
            intensity, *size = (0 * bond + xp.asarray(x) for x in fields)
            given.append((intensity * maturity, merton.JumpSize(*size)))
        return merton.MertonFirms(bond, growth, self.size, tuple(given))

    def market(self, unknowns: EitherArray) -> Market:
        """The market with these log spots, log volatilities and expected numbers of jumps."""
        xp, terms = merton.namespace(unknowns), self.terms
        (spot, volatility), jumps = xp.exp(xp.asarray(unknowns[:2])), terms.jumps
        if self.fits_jumps:
            own = Jumps(unknowns[2] / terms.maturity, *self.size)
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
    return per_firm(value, argument, network, 0, high, allow=None if is_traced(value) else np.isnan)


def _required(value: Numbers, argument: str, network: Network, partial: bool) -> np.ndarray:
    """A quote without which a firm cannot be fitted; 0 if it is missing and the fit ``partial``."""
    value = _with_gaps(value, argument, network)
    if is_traced(value):
        return value
    value = np.nan_to_num(value) if partial else per_firm(value, argument, network)
    if not partial and not value.all():
        raise ValueError(
            f"{argument} of {validation.firm_label(network.names)(int(value.argmin()))} is 0; it "
            "must be positive, or to leave the firm out, allow a partial fit"
        )
    return value


def _spread_terms(
    network: Network, spread: Numbers, recovery: Numbers | None
) -> tuple[np.ndarray, np.ndarray | None]:
    spread, label = _with_gaps(spread, "cds_spread", network), validation.firm_label(network.names)
    checked = None if recovery is None else per_firm(recovery, "cds_recovery", network, 0, 1)
    if is_traced((spread, checked)):
        return spread, checked
    for i in np.flatnonzero(checked == 1).tolist():
        raise ValueError(f"cds_recovery of {label(i)} is 1; it must be below 1")
    for i in np.flatnonzero(spread >= 1).tolist():
        raise ValueError(
            f"cds_spread of {label(i)} is {spread[i]:g}, which is {spread[i]:.0%} a year; if basis "
            "points are meant, divide by 10,000"
        )
    return spread, checked


def _check_absent(network: Network, absent: np.ndarray, implied: bool) -> None:
    missing = "equity, or no quote on default," if implied else "equity"
    message = f"there is no {missing} to fit for {listed(network, absent)}"
    if holdings_value(network, 1.0 * absent, 0.0 * absent).any():
        raise ValueError(f"{message}, but other firms hold shares there")
    message += "; any loans to them count at their riskless value"
    caution(message)


def _is_implied(given: SimpleNamespace) -> bool:
    """Check that the arguments make one kind of fit, and say whether the volatility is implied."""
    quoted = given.cds_spread is not None or given.default_probability is not None
    if given.network.asset_holdings is not None:
        raise ValueError("calibration needs one external asset for each firm, not asset_holdings")
    if not 0 < given.tolerance < 1:
        raise ValueError(f"tolerance is {given.tolerance}; it must be between 0 and 1")
    if given.cds_spread is not None and given.default_probability is not None:
        raise ValueError("give cds_spread or default_probability, not both")
    if given.drift is not None and given.default_probability is None:
        raise ValueError(
            "drift applies only to a fit to real-world default probabilities; equity prices and "
            "CDS spreads do not depend on it"
        )
    if given.drift is not None and given.schedule is not None:
        raise ValueError("the model of a schedule is risk-neutral; leave out the drift")
    if given.cds_recovery is None and given.schedule is None:
        raise ValueError("without a schedule, a spread becomes a probability only by cds_recovery")
    if given.match not in (None, "volatility", "cds"):
        raise ValueError(f"match must be 'volatility' or 'cds', not {given.match!r}")
    implied = given.match == "cds" or (given.match is None and given.equity_volatility is None)
    if (not quoted) if implied else given.equity_volatility is None:
        raise ValueError(
            "the value of equity alone does not tell the assets' volatility; give "
            "equity_volatility, or to match 'cds' give cds_spread or default_probability"
        )
    return implied


def _is_linked(network: Network) -> bool:
    if is_traced(network):
        return any(held is not None for held in claim_holdings(network))
    return bool(holdings_value(network, *np.ones((2, network.n_firms))).any())


def make_task(arguments: Mapping[str, Any]) -> Task:
    """Check the ``arguments`` of :func:`jaxgreeks.calibration.calibrate`, which has their names."""
    given = SimpleNamespace(**arguments)
    network, options, partial = given.network, given.options, given.partial
    refuse_unknown(options)
    implied, names = _is_implied(given), network.names
    correlation = by_name(given.correlation, "correlation", names, names, extra=True)
    terms = Market(1, 1, given.rate, given.maturity, correlation, jumps=given.jumps, names=names)
    terms = aligned(terms, network)
    if options.get("normals") is None:
        paths = DEFAULT_PATHS if implied and given.schedule is None else _PATHS
        usual: SamplingOptions = {"key": jax.random.key(0), "paths": paths}
        options = options | {name: x for name, x in usual.items() if options.get(name) is None}

    probability = spread = recovery = None
    if given.default_probability is not None:
        probability = _with_gaps(given.default_probability, "default_probability", network, 1)
    if given.cds_spread is not None:
        spread, recovery = _spread_terms(network, given.cds_spread, given.cds_recovery)
        # With a schedule this is only a start.
        hazard = spread / (1 - (0.4 if recovery is None else recovery))
        probability = -merton.namespace(hazard, given.maturity).expm1(-hazard * given.maturity)

    equity = _required(given.equity, "equity", network, partial)
    if implied:
        assert probability is not None
        name = "default_probability" if spread is None else "cds_spread"
        second = _required(probability if spread is None else spread, name, network, partial)
        observed = np.nan if given.equity_volatility is None else given.equity_volatility
        volatility = _with_gaps(observed, "equity_volatility", network)
    else:
        volatility = second = _required(
            given.equity_volatility, "equity_volatility", network, partial
        )
    absent = (equity == 0) | (second == 0) if partial else np.zeros(network.n_firms, bool)
    if absent.any():
        _check_absent(network, absent, implied)
        equity = np.where(absent, 1 + equity.sum() + 10 * float(network.debt.sum()), equity)
        volatility = np.where(absent, _SAFE_VOLATILITY, volatility)
        probability, spread = (
            None if x is None else np.where(absent, np.nan, x) for x in (probability, spread)
        )

    dates = None
    if given.schedule is not None:
        calendar, _, barrier = dated_request(network, terms, given.schedule, options)
        dates = Dates(given.schedule, barrier, spread, recovery, calendar)  # type: ignore[arg-type]
    size = merton.JumpSize(
        per_firm(given.jump_mean, "jump_mean", network, -10, 1),
        per_firm(given.jump_deviation, "jump_deviation", network, 0, 2),
    )
    drift = None if given.drift is None else per_firm(given.drift, "drift", network, -np.inf)
    return Task(
        network,
        equity,
        volatility,
        absent,
        probability,
        size,
        drift,
        terms,
        dates,
        options,
        tolerance=given.tolerance,
        linked=_is_linked(network),
        implied=implied,
    )
