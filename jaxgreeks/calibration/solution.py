"""A trial market, what the model gives in it, and how far that is from the quotes.

The unknowns are ``[3, firms]``: log spots, log volatilities and expected numbers of jumps. Each has
an equation: for the price of equity; for its volatility, or else the quote on default; and for that
quote if jumps are fitted to it. The functions here take NumPy arrays or traced ones.
"""

import numpy as np

from jaxgreeks._base.arrays import record
from jaxgreeks.calibration.merton import namespace
from jaxgreeks.calibration.task import Task

TINY = 1e-30
SHORT = 1e-2  # of its quote; a default that is rarer counts as this, so that steps stay finite


def residual_of(task: Task, levels: np.ndarray) -> np.ndarray:
    """The equations at ``levels``, ``[3, firms]``; 0 where there is nothing to match."""
    xp = namespace(task, levels)
    equity, nothing = xp.log(levels[0] / task.equity), 0 * levels[0]
    quoted = xp.nan_to_num(nothing if task.quote is None else task.quote)
    ratio = xp.maximum(levels[2] / xp.where(quoted > 0, quoted, 1), SHORT)
    ratio = xp.where(quoted > 0, ratio, 1)
    if task.implied:
        return xp.stack([equity, xp.log(ratio), nothing])
    risk = nothing if task.of_assets else xp.log(levels[1] / (task.equity * task.volatility))
    # A probability is nearly linear in the intensity of jumps, so this one is no logarithm.
    return xp.stack([equity, risk, 1 - 1 / ratio])


@record
class Solution:
    """The unknowns, and what the model gives there.

    Attributes:
        levels: Equity, its risk (``equity * equity_volatility``) and what the quote on default is
            compared with: a probability, or with a schedule perhaps a spread.
        noise: Their standard errors, as far as those limit how well they can be met.
        free: The unknowns that lie within their bounds.
        delta: That of equity, ``[firms, firms]``; ``None`` for Merton's closed form.
        jacobian: Of the equations, as Newton's method takes it; likewise.
    """

    unknowns: np.ndarray
    levels: np.ndarray
    noise: np.ndarray
    free: np.ndarray
    delta: np.ndarray | None = None
    jacobian: np.ndarray | None = None

    def errors(self, task: Task) -> np.ndarray:
        """The relative error in each equation; NaN without a quote."""
        xp, (equity, risk, default) = namespace(task, self), self.levels
        quote = np.nan + default if task.quote is None else task.quote
        missed = xp.where(default + quote < 1e3 * TINY, 1, default / xp.maximum(quote, TINY))
        second = risk / equity / task.volatility
        second = missed if task.implied else 1 + 0 * risk if task.of_assets else second
        return xp.stack([equity / task.equity, second, missed]) - 1

    def allowed(self, task: Task) -> np.ndarray:
        """The errors within which a firm is fitted. A figure is met no better than it is known."""
        xp = namespace(task, self)
        # Tilts move with the volatility, so that a simulated probability jumps about by its error.
        noise = (3 if task.implied else 1) * self.noise
        allowed = xp.clip(noise / self.levels, task.tolerance, 0.1 + task.tolerance)
        return allowed[np.array([0, 2 if task.implied else 1, 2])]

    def met(self, task: Task) -> np.ndarray:
        """Which equations hold, ``[3, firms]``."""
        return abs(self.errors(task)) <= self.allowed(task)
