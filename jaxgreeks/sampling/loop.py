"""The compiled loop over blocks of paths, sharded over devices."""

from functools import partial
from typing import Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base import devices
from jaxgreeks._base.arrays import record, standard_promotion
from jaxgreeks._base.guards import batch_max
from jaxgreeks._base.planner import Plan
from jaxgreeks.sampling.draws import Drawn, Draws, Index, Span
from jaxgreeks.sampling.moments import Moments, merge

Context = TypeVar("Context")
_Taken = TypeVar("_Taken", contravariant=True)

_FIRST = np.int32(0)  # step or device


class Summand(Protocol[_Taken]):
    """What the loop adds up. It is the key of the compiled loop, so it must be hashable."""

    def sum_block(self, context: _Taken, drawn: Drawn) -> Moments: ...


@record
class Stretch(Generic[Context]):
    """The paths of ``span``, their tail paths if ``tail``, and what a summand needs beside them."""

    context: Context
    draws: Draws
    span: Span
    tail: Array | np.bool_


@partial(jax.jit, static_argnames=("summand", "plan"))
@standard_promotion
def _block(summand: Summand, plan: Plan, stretch: Stretch, step: Index, device: Index) -> Moments:
    return summand.sum_block(stretch.context, stretch.draws.block(plan, stretch.span, step, device))


def _nothing(summand: Summand, plan: Plan, stretch: Stretch, device: Index) -> Moments:
    return jax.tree.map(jnp.zeros_like, _block.eval_shape(summand, plan, stretch, _FIRST, device))


@standard_promotion
def _add_blocks(
    summand: Summand, plan: Plan, sums: Moments, stretch: Stretch, device: Index
) -> Moments:
    # Reverse mode recomputes each block, so memory does not grow with the number of paths.
    recomputed = jax.checkpoint(partial(_block, summand, plan), prevent_cse=False)

    def add_block(sums: Moments, step: Array) -> tuple[Moments, None]:
        def add(sums: Moments) -> Moments:
            return merge(sums, recomputed(stretch, step, device))

        if not plan.tail_steps:
            return add(sums), None
        needed = (step < plan.steps) | batch_max(jnp.asarray(stretch.tail))
        return jax.lax.cond(needed, add, lambda sums: sums, sums), None

    steps = jnp.arange(plan.steps + plan.tail_steps, dtype=jnp.int32)
    return jax.lax.scan(add_block, sums, steps)[0]


def _on_one_device(summand: Summand, plan: Plan, stretch: Stretch, device: Index) -> Moments:
    if plan.steps + plan.tail_steps == 1:
        return _block(summand, plan, stretch, _FIRST, device)
    return _add_blocks(summand, plan, _nothing(summand, plan, stretch, device), stretch, device)


@partial(jax.jit, static_argnames=("summand", "plan"))
@standard_promotion
def accumulate(summand: Summand[Context], plan: Plan, stretch: Stretch[Context]) -> Moments:
    """The sum of ``summand`` over the paths of ``stretch``. Each device has slots of its own."""
    if plan.devices == 1:
        return _on_one_device(summand, plan, stretch, _FIRST)

    def share(device: Array, stretch: Stretch[Context]) -> Moments:
        return _on_one_device(summand, plan, stretch, device)

    sums = devices.spread(share, plan.devices, [False])(stretch)
    return jax.tree.map(lambda x: jax.lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2), sums)


_merge = jax.jit(standard_promotion(merge), donate_argnums=0)
_add_in_place = jax.jit(_add_blocks, static_argnames=("summand", "plan"), donate_argnames="sums")


def extend(
    summand: Summand[Context], plan: Plan, sums: Moments | None, stretch: Stretch[Context]
) -> Moments:
    """Add the paths of ``stretch`` to ``sums``, whose memory is reused: it can be gigabytes."""
    if plan.devices > 1:
        more = accumulate(summand, plan, stretch)
        return more if sums is None else _merge(sums, more)
    if sums is None:
        sums = _nothing(summand, plan, stretch, _FIRST)
    return _add_in_place(summand, plan, sums, stretch, _FIRST)
