"""All firms together, by Newton's method on fixed draws."""

from dataclasses import dataclass

import numpy as np

from jaxgreeks._base.types import Progress
from jaxgreeks.calibration import merton, newton
from jaxgreeks.calibration.observation import Observation, observe, residual_of
from jaxgreeks.calibration.task import Task, holdings_value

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
    seen: Observation | None = None
    free: np.ndarray | None = None

    def errors(self, task: Task) -> np.ndarray:
        """The relative errors in equity, its volatility and the default probability."""
        default, target = self.levels[2], np.nan if task.probability is None else task.probability
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.where(default + target < 1e-90, 1, default / target)
            return np.vstack([task.ratios(self.levels), ratio]) - 1

    def allowed(self, task: Task) -> np.ndarray:
        """The errors within which a firm is fitted. A probability is met no better than known."""
        allowed = np.full_like(self.levels, task.tolerance)
        allowed[2] = np.clip(self.noise / self.levels[2], task.tolerance, 0.1 + task.tolerance)
        return allowed

    def met(self, task: Task) -> np.ndarray:
        """Which observations are matched, ``[3, firms]``."""
        return np.abs(self.errors(task)) <= self.allowed(task)


def _on_their_own(task: Task, firms: merton.MertonFirms) -> Solution:
    root, expected = np.sqrt(task.maturity), np.zeros_like(task.equity)
    observed = (task.equity, task.volatility * root, task.of_assets)
    if task.probability is not None:
        expected = merton.expected_jumps(firms, *observed, task.probability)
    value, width = merton.invert(firms, *observed, expected)
    series = firms.series(expected)
    equity, delta = firms.call(series, value, width)
    levels = [equity, delta * value * width / root, np.exp(firms.log_default(series, value, width))]
    unknowns = np.stack([np.log(value), np.log(width / root), expected])
    return Solution(unknowns, np.maximum(levels, 1e-100), np.zeros_like(value))


def _start(task: Task, alone: Solution) -> np.ndarray:
    """Each firm as a Merton firm, less the value of its holdings."""

    def external_share(found: Solution) -> np.ndarray:
        value = np.exp(found.unknowns[0])
        held = holdings_value(task.network, task.equity, value - task.equity)
        return np.maximum(1 - held / value, 0.01)

    if task.probability is not None or task.terms.jumps is not None:
        alone = _on_their_own(task, task.alone().diluted(external_share(alone)))
    share, (value, volatility, expected) = external_share(alone), alone.unknowns
    volatility = volatility + (0 if task.of_assets else np.log(np.minimum(1 / share, 3)))
    return np.stack([value + np.log(share), volatility, np.minimum(expected, 1)])


def rough_volatility(task: Task) -> np.ndarray:
    """That of the external assets, without a simulation."""
    return np.exp(_start(task, _on_their_own(task, task.alone()))[1])


def solve(task: Task, progress: Progress | None, start: np.ndarray | None = None) -> Solution:
    """The best fit that is found, from the unknowns ``start`` if they are given."""
    alone = _on_their_own(task, task.alone())
    if not task.linked:
        return alone
    x = _start(task, alone) if start is None else start.copy()
    floor = np.vstack([alone.unknowns[:2] + np.log(_LEAST), np.zeros_like(x[2])])
    ceiling = np.full_like(x, np.inf)
    if task.of_assets:
        x[1] = floor[1] = ceiling[1] = np.log(task.volatility)
    jumping = False if task.probability is None else task.probability > 0
    ceiling[2] = merton.MOST_JUMPS * (jumping & (task.alone().bond > 0))

    best, least, stalls = None, np.inf, 0
    for done in range(1, MOST_STEPS + 1):
        seen = observe(task, x)
        residual = residual_of(task, seen.levels)
        jacobian, reach = newton.linearise(task, x, seen)
        low, high = np.maximum(-reach, floor - x), np.minimum(reach, ceiling - x)
        step, size = np.zeros_like(x), len(jacobian)
        flat = (part.ravel()[:size] for part in (residual, low, high))
        step.flat[:size] = newton.bounded_step(jacobian, *flat)
        if progress is not None:
            progress(done, MOST_STEPS)
        if (hopeless := (x > 0) & (x >= ceiling - 1e-9) & (residual < 0)).any():
            ceiling[hopeless] = 0  # no jumps explain these firms: start again without them
            x = np.where(hopeless.any(axis=0), _start(task, alone), x)
            best, least, stalls = None, np.inf, 0
            x[hopeless] = 0
            continue

        # An unknown on its floor can do no more for its equation.
        free = (x > floor + 1e-9) | (step > 0)
        found = Solution(x, seen.levels, seen.noise, seen, free)
        error = np.max(np.abs(residual / found.allowed(task))[free], initial=0)
        far = np.any(step[:2] == -1) or np.any(step[2] == reach[2])
        stalls = 0 if error < 0.7 * least or far else stalls + 1
        least = min(least, error)
        if best is None or error == least or found.met(task).sum() > best.met(task).sum():
            best = found
        settled = best.met(task)[:2].all() and least <= 1
        if error < 1 / 20 or stalls >= (1 if settled else _MOST_STALLS):
            break
        x = x + step / (1 + stalls // 2)
    return best or Solution(x, seen.levels, seen.noise, seen, x > floor)
