"""The Monte Carlo error of a fit.

Other draws would leave other residuals ``r`` at the solution, and Newton's method would then move
it by ``-J^-1 r``. The scatter of that step over the replicates of one run gives the standard
error. Unlike the errors of single Greeks, it covers the correlation between a price and its Deltas.
"""

from dataclasses import dataclass

import numpy as np

from jaxgreeks.calibration import newton
from jaxgreeks.calibration.observation import levels_of, other_runs, residual_of
from jaxgreeks.calibration.solver import Solution
from jaxgreeks.calibration.task import Task
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.moments import FREEDOM


@dataclass(frozen=True)
class Scatter:
    """The standard errors of the unknowns, ``[3, firms]``, and equity's Delta in other runs."""

    stderr: np.ndarray
    deltas: list[np.ndarray]


def scatter(task: Task, solution: Solution) -> Scatter:
    """The errors at the solution. A closed form has none."""
    x, seen, stderr = solution.unknowns, solution.seen, np.zeros_like(solution.unknowns)
    if seen is None or solution.free is None:
        return Scatter(stderr, [])
    free, runs = np.flatnonzero(solution.free), other_runs(task, seen.market)
    levels = [seen.levels, *(levels_of(run, seen.market) for run in runs)]
    residuals = np.array([residual_of(task, level).ravel()[free] for level in levels])
    steps = np.linalg.lstsq(newton.linearise(task, x, seen)[0][np.ix_(free, free)], residuals.T)[0]
    # The first step is what the solver left undone. The degrees of freedom are the engine's.
    stderr.flat[free] = np.hypot(steps[:, 0], steps[:, 1:].std(axis=1, ddof=REPLICATES - FREEDOM))
    return Scatter(stderr, [run.delta for run in runs])


def from_volatilities(
    task: Task, solution: Solution, error: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """The standard errors of the unknowns, if each log volatility is given with this ``error``.

    The errors must not be taken to move together: a lender's own volatility adds to its equity and
    its borrower's takes from it, so their effects would cancel. Estimates of two volatilities have
    the square of their returns' ``correlation``.
    """
    assert solution.seen is not None and solution.free is not None
    n, jacobian = len(error), newton.linearise(task, solution.unknowns, solution.seen)[0]
    free = np.setdiff1d(np.flatnonzero(solution.free), np.arange(n, 2 * n))
    slopes = np.zeros((3 * n, n))
    slopes[n : 2 * n] = np.eye(n)
    slopes[free] = -np.linalg.lstsq(jacobian[np.ix_(free, free)], jacobian[free, n : 2 * n])[0]
    moves = slopes * error
    return np.sqrt(np.sum(moves * (moves @ correlation**2), axis=1)).reshape(3, n)
