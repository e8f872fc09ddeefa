"""One step of Newton's method, from the engine's Delta and vega.

The unknowns are ``[3, firms]``: log spots, log volatilities and expected numbers of jumps. The
residuals match them: the logs of equity and of its risk, ``equity * equity_volatility``, over their
targets, and ``1 - target / default probability``. Equity has the engine's exact derivatives in spot
and volatility. The others are taken from a Merton firm of the same value and risk: that changes the
speed, but not the solution.
"""

import numpy as np

from jaxgreeks.calibration.merton import MertonFirms
from jaxgreeks.calibration.observation import TINY, Observation, risk
from jaxgreeks.calibration.task import Task

_BUMP = 1e-5


def _slopes(
    firms: MertonFirms, field: str, value: np.ndarray, width: np.ndarray, expected: np.ndarray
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


def linearise(task: Task, unknowns: np.ndarray, seen: Observation) -> tuple[np.ndarray, np.ndarray]:
    """The residuals' derivatives, and how far they hold in each unknown.

    Without default probabilities, the matrix covers only the first two rows of both.
    """
    price, delta, vega = seen.greeks.price, seen.greeks.delta, seen.greeks.vega
    (spot, volatility), expected = np.exp(unknowns[:2]), unknowns[2]
    equity, value = seen.levels[0], np.maximum(np.asarray(price.value, float), TINY)
    _, equity_shares = risk(np.asarray(delta.equity), seen.market)
    value_risk, value_shares = risk(np.asarray(delta.value), seen.market)
    width = value_risk / value * np.sqrt(task.maturity)
    firms = task.alone().diluted(np.minimum(spot / value, 1))
    reach = np.minimum(np.maximum(2 * width * value, equity) / spot, 1)
    reach = np.stack([reach, np.ones_like(reach), 0.05 + expected])

    d_equity = np.hstack([delta.equity * spot, vega.equity * volatility]) / equity[:, None]
    d_value = np.hstack([delta.value * spot, vega.value * volatility]) / value[:, None]
    d_width = np.tile(value_shares, 2) - d_value
    in_value, in_width, risk_in_jumps = _slopes(firms, "log_delta", value, width, expected)
    d_risk = np.tile(equity_shares, 2) + in_value * d_value + in_width * d_width
    if task.probability is None:
        return np.vstack([d_equity, d_risk]), reach

    low, high = (firms.call(firms.series(expected + x), value, width)[0] for x in (0, _BUMP))
    default = np.fmax(seen.levels[2], 1e-2 * task.probability).clip(1e-12, 1 - 1e-6)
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
