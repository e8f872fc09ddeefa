"""One step of Newton's method, from the engine's Delta and vega.

The unknowns are ``[3, firms]``: log spots, log volatilities and expected numbers of jumps. The
residuals match them: the logs of equity and of its risk, ``equity * equity_volatility``, over their
targets, and ``1 - target / default probability``. Equity has the engine's exact derivatives in spot
and volatility. The others are taken from a Merton firm of the same value and risk: that changes the
speed, but not the solution.
"""

from dataclasses import dataclass

import jax
import numpy as np

from jaxgreeks.calibration.merton import Firms
from jaxgreeks.calibration.problem import Problem
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing.greeks import greeks
from jaxgreeks.pricing.request import with_drift
from jaxgreeks.sampling.options import SamplingOptions

_TINY = 1e-100
_BUMP = 1e-5


@dataclass(frozen=True)
class Observation:
    """What the engine finds in one market.

    Attributes:
        levels: Equity, its risk and the default probability, ``[3, firms]``.
        noise: The standard error of that probability.
    """

    market: Market
    greeks: Greeks
    levels: np.ndarray
    noise: np.ndarray

    def residual(self, problem: Problem) -> np.ndarray:
        """``[3, firms]``; 0 where there is no default probability to match."""
        equity, equity_risk, default = self.levels
        target = default if problem.probability is None else problem.probability
        ratios = (equity / problem.equity, equity_risk / problem.equity / problem.equity_volatility)
        missed = np.nan_to_num(1 - target / np.maximum(default, 1e-2 * target))
        return np.vstack([np.log(ratios), missed])


def risk(delta: np.ndarray, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The annual deviation between jumps of claims with this Delta, and each asset's share."""
    loading = np.asarray(delta) * np.asarray(market.spot) * np.asarray(market.volatility)
    correlation = 0.0 if market.correlation is None else market.correlation
    if isinstance(correlation, Factors):
        factors = np.asarray(correlation.loadings)
        mixed = loading @ factors @ factors.T + loading * (1 - np.sum(factors**2, axis=1))
    elif np.ndim(correlation):
        mixed = loading @ np.asarray(correlation)
    else:
        common = float(correlation)
        mixed = common * loading.sum(axis=1, keepdims=True) + (1 - common) * loading
    variance = np.maximum(np.sum(loading * mixed, axis=1), _TINY)
    return np.sqrt(variance), loading * mixed / variance[:, None]


def observe(problem: Problem, unknowns: np.ndarray, options: SamplingOptions) -> Observation:
    """Run the engine at ``unknowns``."""
    network, market = problem.network, problem.market(unknowns)
    result = drifting = jax.device_get(greeks(network, market, **options))
    if problem.drift is not None:
        drifting = greeks(network, with_drift(market, network, problem.drift), **options)
    levels = [
        result.price.equity,
        risk(result.delta.equity, market)[0],
        drifting.default_probability,
    ]
    noise = np.asarray(drifting.stderr.default_probability)
    return Observation(market, result, np.maximum(np.array(levels, float), _TINY), noise)


def _slopes(
    firms: Firms, field: str, value: np.ndarray, width: np.ndarray, expected: np.ndarray
) -> list[np.ndarray]:
    """A method's derivatives in log value, log width and the expected jumps, as columns."""
    function, series = getattr(firms, field), firms.series(expected)
    base, small = function(series, value, width), _BUMP * width
    slopes = [
        (function(series, value * np.exp(small), width) - base) / small,
        (function(series, value, width * np.exp(_BUMP)) - base) / _BUMP,
        (function(firms.series(expected + _BUMP), value, width) - base) / _BUMP,
    ]
    return [slope[:, None] for slope in slopes]


def linearise(
    problem: Problem, unknowns: np.ndarray, seen: Observation
) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' derivatives, and how far they hold in each unknown.

    Without default probabilities, the matrix covers only the first two rows of both.
    """
    price, delta, vega = seen.greeks.price, seen.greeks.delta, seen.greeks.vega
    (spot, volatility), expected = np.exp(unknowns[:2]), unknowns[2]
    equity, value = seen.levels[0], np.maximum(np.asarray(price.value, float), _TINY)
    _, equity_shares = risk(np.asarray(delta.equity), seen.market)
    value_risk, value_shares = risk(np.asarray(delta.value), seen.market)
    width = value_risk / value * np.sqrt(problem.maturity)
    firms = problem.alone().diluted(np.minimum(spot / value, 1))
    reach = np.minimum(np.maximum(2 * width * value, equity) / spot, 1)
    reach = np.stack([reach, np.ones_like(reach), 0.05 + expected])

    d_equity = np.hstack([delta.equity * spot, vega.equity * volatility]) / equity[:, None]
    d_value = np.hstack([delta.value * spot, vega.value * volatility]) / value[:, None]
    d_width = np.tile(value_shares, 2) - d_value
    in_value, in_width, risk_in_jumps = _slopes(firms, "log_delta", value, width, expected)
    d_risk = np.tile(equity_shares, 2) + in_value * d_value + in_width * d_width
    if problem.probability is None:
        return np.vstack([d_equity, d_risk]), reach

    low, high = (firms.call(firms.series(expected + x), value, width)[0] for x in (0, _BUMP))
    default = np.fmax(seen.levels[2], 1e-2 * problem.probability).clip(1e-12, 1 - 1e-6)
    alike = firms.defaulting_with(default, firms.series(expected), value, width)
    in_value, in_width, in_jumps = _slopes(alike, "log_default", value, width, expected)
    rows = [
        [d_equity, np.diag((high - low) / _BUMP / equity)],
        [d_risk, np.diagflat(risk_in_jumps)],
        [in_value * d_value + in_width * d_width, np.diagflat(np.maximum(in_jumps, _BUMP))],
    ]
    return np.block(rows), reach


def bounded_step(
    jacobian: np.ndarray, residual: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """A Newton step within bounds. An unknown that meets one gives up its own equation.

    So a firm that cannot be fitted does not drag the others from their targets.
    """
    step, free = np.zeros_like(residual), low < high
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
