"""The compiled loop over blocks of paths, sharded over devices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxgreeks._base.arrays import is_traced, standard_promotion
from jaxgreeks._base.guards import batch_max
from jaxgreeks.sampling.draws import Batch, Draws, Plan, Span
from jaxgreeks.sampling.moments import Moments, merge

Measure = Callable[[Any, Batch], Moments]
"""The sums over one batch, given the run's context. It keys the compilation."""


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


def _on_one_device(
    measure: Measure, plan: Plan, context: Any, draws: Draws, span: Span, tail: Array, device: Array
) -> Moments:
    @jax.jit
    def block(context: Any, step: Array) -> Moments:
        return measure(context, draws.batch(plan, span, step, device))

    first = np.int32(0)
    if plan.steps + plan.tail_steps == 1:
        return block(context, first)
    nothing = jax.tree.map(jnp.zeros_like, block.eval_shape(context, first))

    # Reverse mode recomputes each block, so memory does not grow with the number of paths.
    recomputed = jax.checkpoint(block, prevent_cse=False)

    def add_block(sums: Moments, step: Array) -> tuple[Moments, None]:
        def add(sums: Moments) -> Moments:
            return merge(sums, recomputed(context, step))

        if not plan.tail_steps:
            return add(sums), None
        return jax.lax.cond((step < plan.steps) | batch_max(tail), add, lambda x: x, sums), None

    steps = jnp.arange(plan.steps + plan.tail_steps, dtype=jnp.int32)
    return jax.lax.scan(add_block, nothing, steps)[0]


@partial(jax.jit, static_argnames=("measure", "plan"))
@standard_promotion
def accumulate(
    measure: Measure, plan: Plan, context: Any, draws: Draws, span: Span, tail: Array
) -> Moments:
    """Sum ``measure`` over the paths of ``span``, and over their tail paths if ``tail``."""
    run: Callable[..., Moments] = partial(_on_one_device, measure, plan)
    if len(plan.devices) == 1:
        return run(context, draws, span, tail, np.int32(0))

    def share(*arguments: Any) -> Moments:
        sums = run(*arguments, jax.lax.axis_index("paths"))
        return jax.tree.map(
            lambda x: jax.lax.all_gather(x, "paths", axis=x.ndim - 1, tiled=True), sums
        )

    whole = PartitionSpec()
    mesh = _mesh(plan.devices)
    sharded = jax.shard_map(share, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    return sharded(context, draws, span, tail)
