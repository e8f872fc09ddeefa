"""All firms together, by Newton's method on fixed draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jaxgreeks.calibration import merton, newton
from jaxgreeks.calibration.problem import Problem, holdings_value

Progress = Callable[[int, int], None]

MOST_STEPS = 40
_MOST_STALLS = 4  # steps without progress
_LEAST = 1e-4  # of a firm's value, or of its volatility: below this a fit is given up


@dataclass(frozen=True)
class Solution:
    """The unknowns, ``[3, firms]``, and what the model gives there.

    Attributes:
        levels: Equity, its risk and the default probability.
        noise: The standard error of that probability.
        seen: The engine's run; ``None`` if the solution is in closed form.
        free: The unknowns that lie within their bounds.
    """

    unknowns: np.ndarray
    levels: np.ndarray
    noise: np.ndarray
    seen: newton.Observation | None = None
    free: np.ndarray | None = None

    def errors(self, problem: Problem) -> np.ndarray:
        """The relative errors in equity, its volatility and the default probability."""
        equity, risk, default = self.levels
        target = np.nan if problem.probability is None else problem.probability
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = [equity / problem.equity, risk / equity / problem.equity_volatility]
            return np.vstack([ratios, np.where(default + target < 1e-90, 1, default / target)]) - 1

    def allowed(self, problem: Problem) -> np.ndarray:
        """The errors within which a firm is fitted. A probability is met no better than known."""
        allowed = np.full_like(self.levels, problem.tolerance)
        allowed[2] = np.clip(
            self.noise / self.levels[2], problem.tolerance, 0.1 + problem.tolerance
        )
        return allowed

    def met(self, problem: Problem) -> np.ndarray:
        """Which observations are matched, ``[3, firms]``."""
        return np.abs(self.errors(problem)) <= self.allowed(problem)


def _on_their_own(problem: Problem, firms: merton.Firms) -> Solution:
    root, expected = np.sqrt(problem.maturity), np.zeros_like(problem.equity)
    observed = (problem.equity, problem.equity_volatility * root)
    if problem.probability is not None:
        expected = merton.expected_jumps(firms, *observed, problem.probability)
    value, width = merton.invert(firms, *observed, expected)
    series = firms.series(expected)
    equity, delta = firms.call(series, value, width)
    levels = [equity, delta * value * width / root, np.exp(firms.log_default(series, value, width))]
    unknowns = np.stack([np.log(value), np.log(width / root), expected])
    return Solution(unknowns, np.maximum(levels, 1e-100), np.zeros_like(value))


def _start(problem: Problem, alone: Solution) -> np.ndarray:
    """Each firm as a Merton firm, less the value of its holdings."""

    def external_share(found: Solution) -> np.ndarray:
        value = np.exp(found.unknowns[0])
        held = holdings_value(problem.network, problem.equity, value - problem.equity)
        return np.maximum(1 - held / value, 0.01)

    if problem.probability is not None or problem.terms.jumps is not None:
        alone = _on_their_own(problem, problem.alone().diluted(external_share(alone)))
    share, (value, volatility, expected) = external_share(alone), alone.unknowns
    spot, volatility = value + np.log(share), volatility + np.log(np.minimum(1 / share, 3))
    return np.stack([spot, volatility, np.minimum(expected, 1)])


def solve(problem: Problem, progress: Progress | None, start: np.ndarray | None = None) -> Solution:
    """The best fit that is found, from the unknowns ``start`` if they are given."""
    alone = _on_their_own(problem, problem.alone())
    if not problem.linked:
        return alone
    x = _start(problem, alone) if start is None else start
    floor = np.vstack([alone.unknowns[:2] + np.log(_LEAST), np.zeros_like(x[2])])
    ceiling = np.full_like(x, np.inf)
    jumping = False if problem.probability is None else problem.probability > 0
    ceiling[2] = merton.MOST_JUMPS * (jumping & (problem.alone().bond > 0))

    best, least, stalls = None, np.inf, 0
    for done in range(1, MOST_STEPS + 1):
        seen = newton.observe(problem, x, problem.options)
        residual, (jacobian, reach) = seen.residual(problem), newton.linearise(problem, x, seen)
        low, high = np.maximum(-reach, floor - x), np.minimum(reach, ceiling - x)
        step, size = np.zeros_like(x), len(jacobian)
        flat = (part.ravel()[:size] for part in (residual, low, high))
        step.flat[:size] = newton.bounded_step(jacobian, *flat)
        if progress is not None:
            progress(done, MOST_STEPS)
        if (hopeless := (x > 0) & (x >= ceiling - 1e-9) & (residual < 0)).any():
            ceiling[hopeless] = 0  # no jumps explain these firms: start again without them
            x, best, least, stalls = (
                np.where(hopeless.any(axis=0), _start(problem, alone), x),
                None,
                np.inf,
                0,
            )
            x[hopeless] = 0
            continue

        # An unknown on its floor can do no more for its equation.
        free = (x > floor + 1e-9) | (step > 0)
        found = Solution(x, seen.levels, seen.noise, seen, free)
        error = np.max(np.abs(residual / found.allowed(problem))[free], initial=0)
        far = np.any(step[:2] == -1) or np.any(step[2] == reach[2])
        stalls = 0 if error < 0.7 * least or far else stalls + 1
        least = min(least, error)
        if best is None or error == least or found.met(problem).sum() > best.met(problem).sum():
            best = found
        settled = best.met(problem)[:2].all() and least <= 1
        if error < 1 / 20 or stalls >= (1 if settled else _MOST_STALLS):
            break
        x = x + step / (1 + stalls // 2)
    return best or Solution(x, seen.levels, seen.noise, seen, x > floor)
