"""The Monte Carlo error of a fit.

Other draws would leave other residuals ``r`` at the solution, and Newton's method would then move
it by ``-J^-1 r``. The scatter of that step over fresh draws is the standard error. Unlike the
errors of single Greeks, it covers the correlation between a firm's price and its Deltas.
"""

from dataclasses import dataclass

import jax
import numpy as np

from jaxgreeks.calibration import newton
from jaxgreeks.calibration.problem import Problem
from jaxgreeks.calibration.solver import Progress, Solution
from jaxgreeks.sampling.options import SamplingOptions

REPEATS = 16


@dataclass(frozen=True)
class Scatter:
    """The standard errors of the unknowns, ``[3, firms]``, and equity's Delta in each repeat."""

    stderr: np.ndarray
    deltas: list[np.ndarray]


def _other_draws(options: SamplingOptions, repeat: int) -> SamplingOptions:
    """A fresh key, or a bootstrap sample of the given normals."""
    if (key := options.get("key")) is not None:
        return options | {"key": jax.random.fold_in(key, repeat + 1)}
    normals = options["normals"]
    rows = np.random.default_rng(repeat).integers(len(normals), size=len(normals))
    labelled = hasattr(normals, "iloc")
    return options | {"normals": normals.iloc[rows] if labelled else np.asarray(normals)[rows]}


def scatter(problem: Problem, solution: Solution, progress: Progress | None) -> Scatter:
    """Repeat the last run of the engine on other draws. A closed form has no error."""
    x, stderr = solution.unknowns, np.zeros_like(solution.unknowns)
    if solution.seen is None or solution.free is None:
        return Scatter(stderr, [])
    free, residuals, deltas = np.flatnonzero(solution.free), [solution.seen.residual(problem)], []
    for repeat in range(REPEATS):
        seen = newton.observe(problem, x, _other_draws(problem.options, repeat))
        residuals.append(seen.residual(problem))
        deltas.append(np.asarray(seen.greeks.delta.equity))
        if progress is not None:
            progress(repeat + 1, REPEATS)
    jacobian = newton.linearise(problem, x, solution.seen)[0][np.ix_(free, free)]
    steps = np.linalg.lstsq(jacobian, np.reshape(residuals, (REPEATS + 1, -1))[:, free].T)[0]
    # The first step is what the solver left undone on its own draws.
    stderr.flat[free] = np.hypot(steps[:, 0], steps[:, 1:].std(axis=1, ddof=1))
    return Scatter(stderr, deltas)
