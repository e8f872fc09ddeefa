"""The Monte Carlo error of a fit.

Other draws would leave other residuals ``r`` at the solution, and Newton's method would then move
it by ``-J^-1 r``. The scatter of that step over the replicates of one run gives the standard
error. Unlike the errors of single Greeks, it covers the correlation between a price and its Deltas.
"""

from dataclasses import dataclass

import numpy as np

from jaxgreeks.calibration.observation import levels_of, other_runs
from jaxgreeks.calibration.solution import Solution, residual_of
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
    stderr, free = np.zeros_like(solution.unknowns), np.flatnonzero(solution.free)
    if not task.linked or solution.jacobian is None:
        return Scatter(stderr, [])
    jacobian, market = solution.jacobian[np.ix_(free, free)], task.market(solution.unknowns)
    if task.dates is not None:  # counts of defaults carry the noise, and are nearly independent
        noise = (solution.noise / solution.levels)[[0, 2 if task.implied else 1, 2]].ravel()[free]
        stderr.flat[free] = np.linalg.norm(np.linalg.lstsq(jacobian, np.diag(noise))[0], axis=1)
        return Scatter(stderr, [])
    runs = other_runs(task, market)
    levels = [solution.levels, *(np.asarray(levels_of(run, market), float) for run in runs)]
    residuals = np.array([residual_of(task, level).ravel()[free] for level in levels])
    steps = np.linalg.lstsq(jacobian, residuals.T)[0]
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
    assert solution.jacobian is not None
    n, jacobian = len(error), solution.jacobian
    free = np.setdiff1d(np.flatnonzero(solution.free), np.arange(n, 2 * n))
    slopes = np.zeros((3 * n, n))
    slopes[n : 2 * n] = np.eye(n)
    slopes[free] = -np.linalg.lstsq(jacobian[np.ix_(free, free)], jacobian[free, n : 2 * n])[0]
    moves = slopes * error
    return np.sqrt(np.sum(moves * (moves @ correlation**2), axis=1)).reshape(3, n)
