"""The compiled loop over blocks of paths, sharded over devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base import devices
from jaxgreeks._base.arrays import record, standard_promotion
from jaxgreeks._base.guards import batch_max
from jaxgreeks._base.planner import Plan
from jaxgreeks.sampling.draws import Batch, Draws, Span
from jaxgreeks.sampling.moments import Moments, merge

Measure = Callable[[Any, Batch], Moments]
"""The sums over one batch, given the run's context. It keys the compilation."""

_FIRST: Any = np.int32(0)  # step or device


@record
class Run:
    """The paths of ``span``, and their tail paths if ``tail``."""

    context: Any
    draws: Draws
    span: Span
    tail: Any


@partial(jax.jit, static_argnames=("measure", "plan"))
@standard_promotion
def _block(measure: Measure, plan: Plan, run: Run, step: Array, device: Array) -> Moments:
    return measure(run.context, run.draws.batch(plan, run.span, step, device))


def _nothing(measure: Measure, plan: Plan, run: Run, device: Array) -> Moments:
    return jax.tree.map(jnp.zeros_like, _block.eval_shape(measure, plan, run, _FIRST, device))


@standard_promotion
def _add_blocks(measure: Measure, plan: Plan, sums: Moments, run: Run, device: Array) -> Moments:
    # Reverse mode recomputes each block, so memory does not grow with the number of paths.
    recomputed = jax.checkpoint(partial(_block, measure, plan), prevent_cse=False)

    def add_block(sums: Moments, step: Array) -> tuple[Moments, None]:
        def add(sums: Moments) -> Moments:
            return merge(sums, recomputed(run, step, device))

        if not plan.tail_steps:
            return add(sums), None
        return jax.lax.cond((step < plan.steps) | batch_max(run.tail), add, lambda x: x, sums), None

    steps = jnp.arange(plan.steps + plan.tail_steps, dtype=jnp.int32)
    return jax.lax.scan(add_block, sums, steps)[0]


def _on_one_device(measure: Measure, plan: Plan, run: Run, device: Array) -> Moments:
    if plan.steps + plan.tail_steps == 1:
        return _block(measure, plan, run, _FIRST, device)
    return _add_blocks(measure, plan, _nothing(measure, plan, run, device), run, device)


@partial(jax.jit, static_argnames=("measure", "plan"))
@standard_promotion
def accumulate(measure: Measure, plan: Plan, run: Run) -> Moments:
    """Sum ``measure`` over the paths of ``run``."""
    if plan.devices == 1:
        return _on_one_device(measure, plan, run, _FIRST)

    def share(device: Array, run: Run) -> Moments:
        return _on_one_device(measure, plan, run, device)

    sums = devices.spread(share, plan.devices, [False])(run)
    return jax.tree.map(lambda x: jax.lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2), sums)


_merge = jax.jit(standard_promotion(merge), donate_argnums=0)
_add_in_place = jax.jit(_add_blocks, static_argnames=("measure", "plan"), donate_argnames="sums")


def extend(measure: Measure, plan: Plan, sums: Moments | None, run: Run) -> Moments:
    """Add the paths of ``run`` to ``sums``, whose memory is reused: it can be gigabytes."""
    if plan.devices > 1:
        more = accumulate(measure, plan, run)
        return more if sums is None else _merge(sums, more)
    if sums is None:
        sums = _nothing(measure, plan, run, _FIRST)
    return _add_in_place(measure, plan, sums, run, _FIRST)
