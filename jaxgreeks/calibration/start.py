"""Merton's closed form for each firm: the fit of firms that hold nothing, and else its start.

It runs in NumPy, in float64 and without compilation. Under ``jit`` it is a call to the host.
"""

from collections.abc import Callable
from dataclasses import replace

import equinox as eqx
import jax
import numpy as np

from jaxgreeks._base.arrays import float_type, is_traced
from jaxgreeks.calibration import merton
from jaxgreeks.calibration.solution import TINY, Solution
from jaxgreeks.calibration.task import Task, holdings_value

_CLOSED_EARLY = 0.9  # a barrier from which equity is nearly net worth, and no option


def _on_their_own(task: Task, firms: merton.MertonFirms) -> Solution:
    root, expected = np.sqrt(task.maturity), np.zeros_like(task.equity)
    observed = (task.equity, task.volatility * root, task.of_assets)
    if task.implied:
        assert task.probability is not None
        width = merton.implied_width(firms, task.equity, task.probability)
        observed = (task.equity, np.where(task.absent, task.volatility * root, width), True)
    elif task.probability is not None:
        expected = merton.expected_jumps(firms, *observed, task.probability)
    value, width = merton.invert(firms, *observed, expected)
    series = firms.series(expected)
    equity, delta = firms.call(series, value, width)
    levels = [equity, delta * value * width / root, np.exp(firms.log_default(series, value, width))]
    unknowns = np.stack([np.log(value), np.log(width / root), expected])
    free = np.stack([np.isfinite(value), np.full(len(value), not task.of_assets), expected > 0])
    return Solution(unknowns, np.maximum(levels, TINY), 0 * unknowns, free)


def _with_early_default(task: Task) -> Solution:
    """By reflection, a firm meets a barrier about twice as often as it ends below it."""
    assert task.dates is not None
    closed = np.asarray(task.dates.barrier) * (len(task.dates.calendar.dates) > 1) > _CLOSED_EARLY
    if task.probability is not None:
        task = replace(task, probability=task.probability / (1 + closed * task.implied))
    found = _on_their_own(task, task.alone())
    net_worth = np.log(task.equity + task.alone().bond)
    return replace(
        found,
        unknowns=np.vstack([np.where(closed, net_worth, found.unknowns[0]), found.unknowns[1:]]),
    )


def _start(task: Task, alone: Solution) -> np.ndarray:
    """Each firm as a Merton firm, less the value of its holdings."""

    def external_share(found: Solution) -> np.ndarray:
        value = np.exp(found.unknowns[0])
        held = holdings_value(task.network, task.equity, value - task.equity)
        return np.maximum(1 - held / value, 0.01)

    if task.dates is None and (task.fits_jumps or task.terms.jumps is not None):
        alone = _on_their_own(task, task.alone().diluted(external_share(alone)))
    share, (value, volatility, expected) = external_share(alone), alone.unknowns
    volatility = volatility + (0 if task.of_assets else np.log(np.minimum(1 / share, 3)))
    return np.stack([value + np.log(share), volatility, np.minimum(expected, 1)])


def _both(task: Task) -> tuple[Solution, np.ndarray]:
    alone = _on_their_own(task, task.alone()) if task.dates is None else _with_early_default(task)
    return alone, alone.unknowns if task.closed_form else _start(task, alone)


def _on_host(function: Callable[[Task], tuple[Solution, np.ndarray]], task: Task) -> tuple:
    arrays, rest = eqx.partition(replace(task, options={}), eqx.is_array)

    def call(arrays: Task) -> tuple:
        def precise(x: jax.Array) -> np.ndarray:
            return np.asarray(x, float if x.dtype.kind == "f" else None)

        found = function(eqx.combine(jax.tree.map(precise, arrays), rest))
        return jax.tree.map(lambda x, like: x.astype(like.dtype), found, shapes)

    numbers, flags = (jax.ShapeDtypeStruct((3, len(task.equity)), x) for x in (float_type(), bool))
    shapes = Solution(numbers, numbers, numbers, flags), numbers  # type: ignore[arg-type]
    return jax.pure_callback(call, shapes, arrays, vmap_method="sequential")


def alone_and_start(task: Task) -> tuple[Solution, np.ndarray]:
    """The fit as if no firm held anything, and the unknowns from which Newton's method starts."""
    return _on_host(_both, task) if is_traced(task) else _both(task)
