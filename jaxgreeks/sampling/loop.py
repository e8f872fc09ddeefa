"""The compiled loop over blocks of paths, sharded over devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxgreeks._base.arrays import is_traced, record, standard_promotion
from jaxgreeks._base.guards import batch_max
from jaxgreeks.sampling.draws import Batch, Draws, Plan, Span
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


def _mesh(devices: tuple[Any, ...]) -> Mesh:
    """The devices of a run, which may belong to several processes."""
    return Mesh(np.array(devices), ("paths",))


def place(tree: Any, devices: tuple[Any, ...]) -> Any:
    """Copy known arrays to the devices of a run, where they may not be already."""
    if devices == tuple(jax.local_devices()[:1]) or is_traced(tree):
        return tree
    everywhere = NamedSharding(_mesh(devices), PartitionSpec())
    if everywhere.is_fully_addressable:
        return jax.device_put(tree, everywhere)

    def from_host(x: Any) -> Array:
        """JAX checks on the way that all processes give the same values."""
        if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            data = from_host(jax.random.key_data(x))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(x))
        return jax.device_put(np.asarray(x), everywhere)

    return jax.tree.map(from_host, tree)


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
    if len(plan.devices) == 1:
        return _on_one_device(measure, plan, run, _FIRST)

    def share(run: Run) -> Moments:
        sums = _on_one_device(measure, plan, run, jax.lax.axis_index("paths"))
        return jax.tree.map(
            lambda x: jax.lax.all_gather(x, "paths", axis=x.ndim - 1, tiled=True), sums
        )

    whole = PartitionSpec()
    mesh = _mesh(plan.devices)
    sharded = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return sharded(run)


_merge = jax.jit(standard_promotion(merge), donate_argnums=0)
_add_in_place = jax.jit(_add_blocks, static_argnames=("measure", "plan"), donate_argnames="sums")


def extend(measure: Measure, plan: Plan, sums: Moments | None, run: Run) -> Moments:
    """Add the paths of ``run`` to ``sums``, whose memory is reused: it can be gigabytes."""
    if len(plan.devices) > 1 or is_traced(run):
        more = accumulate(measure, plan, run)
        return more if sums is None else _merge(sums, more)
    if sums is None:
        sums = _nothing(measure, plan, run, _FIRST)
    return _add_in_place(measure, plan, sums, run, _FIRST)
