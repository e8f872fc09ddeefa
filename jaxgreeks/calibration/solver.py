"""All firms together, by Newton's method on fixed draws, as a root finder of Optimistix.

Its own ``Newton`` would differentiate the whole simulation for each unknown, and at a bound it only
clips. This one takes its slopes from ``newton``, and gives up the equations that cannot hold.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array

from jaxgreeks._base.arrays import (
    epsilon,
    float_type,
    is_traced,
    matmul,
    record,
    standard_promotion,
)
from jaxgreeks._base.types import Progress
from jaxgreeks.calibration import merton, newton
from jaxgreeks.calibration.observation import Observation, observe
from jaxgreeks.calibration.solution import Solution, residual_of
from jaxgreeks.calibration.start import alone_and_start
from jaxgreeks.calibration.task import Task

MOST_STEPS = 40
_MOST_STALLS = 4  # steps without progress
_LEAST = 1e-4  # of a firm's value, or of its volatility: below this a fit is given up
_AT_BOUND = 1e-6

Equations = Callable[[Array, Task], tuple[Array, Observation]]


@record
class _Progress:
    """What the solver remembers.

    Attributes:
        start: The unknowns with which a firm begins again, if jumps cannot explain it.
        least: The least error so far, in units of what is allowed.
        gain: For each firm, how much its default has moved for each unit that Newton's matrix said.
            That is below 1 where contagion makes most of the probability.
        last: The residual of that default before the last step, and the change that was expected.
    """

    start: Array
    floor: Array
    ceiling: Array
    best: Solution
    least: Array
    stalls: Array
    done: Array
    gain: Array
    last: Array


_Options = dict[str, _Progress]


def _solution(*fields: Array) -> Solution:
    """Its methods take traced arrays as they take NumPy's."""
    return Solution(*cast(list[np.ndarray], fields))


def _residual(task: Task, seen: Observation) -> Array:
    return jnp.asarray(residual_of(task, cast(np.ndarray, seen.levels)))


def _equations(unknowns: Array, task: Task) -> tuple[Array, Observation]:
    seen = observe(task, unknowns)
    return _residual(task, seen), seen


def _beginning(task: Task, alone: Solution, start: Array) -> _Progress:
    zero = jnp.zeros((3, len(task.equity)), float_type())
    floor = zero.at[:2].set(alone.unknowns[:2] + np.log(_LEAST))
    ceiling = zero.at[:2].set(jnp.inf)
    known = task.of_assets | (task.implied & task.absent)
    floor = floor.at[1].set(jnp.where(known, start[1], floor[1]))
    ceiling = ceiling.at[1].set(jnp.where(known, start[1], np.log(merton.WIDEST)))
    if task.fits_jumps:
        jumping = (task.probability > 0) & (task.alone().bond > 0)  # type: ignore[operator]
        ceiling = ceiling.at[2].set(merton.MOST_JUMPS * jumping)
    matrices = (jnp.zeros((k * len(task.equity),) * 2, zero.dtype) for k in (1, 3))
    nothing = _solution(zero, zero + 1, zero, zero > 0, *matrices)
    least, stalls = jnp.array(jnp.inf, zero.dtype), jnp.zeros((), jnp.int32)
    return _Progress(
        zero + start,
        floor,
        ceiling,
        nothing,
        least,
        stalls,
        jnp.array(False),
        1 + zero[0],
        zero[:2],
    )


def _secant_gain(task: Task, seen: Observation, residual: Array, state: _Progress) -> Array:
    """``state.gain``, corrected by the last step if that was large enough to tell."""
    before, expected = state.last
    telling = jnp.abs(expected) > jnp.maximum(seen.noise[2] / seen.levels[2], 5 * task.tolerance)
    ratio = jnp.where(telling, (residual - before) / jnp.where(telling, expected, 1), 1)
    return jnp.clip(state.gain * jnp.clip(ratio, 0.4, 2), 0.1, 2)


@eqx.filter_jit
@standard_promotion
def _advance(task: Task, x: Array, seen: Observation, state: _Progress) -> tuple[Array, _Progress]:
    residual, (jacobian, reach) = _residual(task, seen), newton.linearise(task, x, seen)
    second = slice(x.shape[1], 2 * x.shape[1])  # these equations
    if task.implied and task.linked:
        state = replace(state, gain=_secant_gain(task, seen, residual[1], state))
        jacobian = jacobian.at[second].multiply(state.gain[:, None])
    low, high = jnp.maximum(-reach, state.floor - x), jnp.minimum(reach, state.ceiling - x)
    size = (3 if task.fits_jumps else 2) * x.shape[1]
    flat = (part.ravel()[:size] for part in (residual, low, high))
    step = jnp.pad(newton.bounded_step(jacobian[:size, :size], *flat), (0, x.size - size))
    step = step.reshape(x.shape)

    # An unknown on its floor can do no more for its equation.
    free = (x > state.floor + _AT_BOUND * (state.floor != 0)) | (step > 0)
    found = _solution(x, seen.levels, seen.noise, free, seen.delta[0], jacobian)
    missed = jnp.where(free, jnp.abs(residual), 0)
    error = jnp.max(missed / found.allowed(task))
    far = jnp.any(step[:2] == -1) | jnp.any(step[2] == reach[2])
    stalls = jnp.where((error < 0.7 * state.least) | far, 0, state.stalls + 1)
    taken = step / (1 + stalls // 2)
    state = replace(state, last=jnp.stack([residual[1], matmul(jacobian[second], taken.ravel())]))
    better = (error <= state.least) | (found.met(task).sum() > state.best.met(task).sum())
    best = jax.tree.map(lambda new, old: jnp.where(better, new, old), found, state.best)
    least = jnp.minimum(state.least, error)
    settled = best.met(task)[:2].all() & (least <= 1)
    enough = task.tolerance / 20 if task.linked else epsilon() ** 0.6
    done = (missed.max() < enough) | (stalls >= jnp.where(settled, 1, _MOST_STALLS))
    onward = (
        x + taken,
        replace(state, best=best, least=least, stalls=stalls, done=done),
    )

    # No jumps explain these firms, so they start again without them.
    hopeless = (x[2] > 0) & (x[2] >= state.ceiling[2] - _AT_BOUND) & (residual[2] < 0)
    again = (
        jnp.where(hopeless, state.start.at[2].set(0), x),
        replace(
            state,
            ceiling=state.ceiling.at[2].multiply(~hopeless),
            best=found,
            least=jnp.inf + least,
            stalls=0 * stalls,
        ),
    )
    return jax.tree.map(lambda a, b: jnp.where(hopeless.any(), a, b), again, onward)


class _BoundedNewton(optx.AbstractRootFinder):
    """Its first state is ``options["state"]``, and the task holds its tolerance."""

    rtol: float = 0.0
    atol: float = 0.0
    norm: Callable[[Array], Array] = optx.max_norm

    def init(self, fn: Equations, y: Array, task: Task, options: _Options, *_: object) -> _Progress:  # type: ignore[override]
        return options["state"]

    def step(  # type: ignore[override]
        self, fn: Equations, y: Array, task: Task, options: _Options, state: _Progress, *_: object
    ) -> tuple[Array, _Progress, Observation]:
        seen = fn(y, task)[1]
        return *_advance(task, y, seen, state), seen

    def terminate(  # type: ignore[override]
        self, fn: Equations, y: Array, task: Task, options: _Options, state: _Progress, *_: object
    ) -> tuple[Array, optx.RESULTS]:
        return state.done, cast(optx.RESULTS, optx.RESULTS.successful)

    def postprocess(  # type: ignore[override]
        self, fn: Equations, y: Array, seen: Observation, *_: object
    ) -> tuple[Array, Observation, dict[str, Array]]:
        return y, seen, {}


def solve(
    task: Task, progress: Progress | None = None, start: np.ndarray | None = None
) -> Solution:
    """The best fit that is found, from the unknowns ``start`` if they are given."""
    alone, usual = alone_and_start(task)
    if task.closed_form:
        return alone
    solver, state = _BoundedNewton(), _beginning(task, alone, jnp.asarray(usual, float_type()))
    x = state.start if start is None else jnp.clip(start, state.floor, state.ceiling)
    if is_traced((task, x)):
        found: optx.Solution = optx.root_find(
            _equations,  # type: ignore[arg-type]
            solver,
            x,
            task,
            {"state": state},
            has_aux=True,
            max_steps=MOST_STEPS,
            throw=False,
        )
        return found.state.best
    # Step by step, a long fit can report its progress and be interrupted.
    for done in range(1, MOST_STEPS + 1):
        x, state, _ = solver.step(_equations, x, task, {}, state)
        if progress is not None:
            progress(done, MOST_STEPS)
        if state.done:
            break
    return jax.tree.map(lambda x: np.array(x, float if x.dtype != bool else None), state.best)
