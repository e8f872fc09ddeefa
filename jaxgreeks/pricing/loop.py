"""The compiled loop over blocks of paths, sharded over devices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array

from jaxgreeks.model.guards import batch_max
from jaxgreeks.pricing.draws import Batch, Draws, Plan, SobolDraws, Span
from jaxgreeks.pricing.model import Model
from jaxgreeks.pricing.moments import Moments, merge, pool_paths

Tally = tuple[Moments, Moments]


@dataclass(frozen=True)
class Measure:
    """What to average.

    Attributes:
        sample: Maps a model, a batch and the run's extra arguments to two pytrees of sums over
            each group. Small arrays have the groups last, like the blocks; large ones have them
            first, which reduces faster.
        errors: Whether standard errors are wanted.
    """

    sample: Callable[[Model, Batch, Any], tuple[Any, Any]]
    errors: bool = True


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


def _on_one_device(
    measure: Measure, plan: Plan, model: Model, draws: Draws, span: Span, extra: Any, device: Array
) -> Tally:
    sobol = isinstance(draws, SobolDraws)
    source = draws.seeds(plan, device) if isinstance(draws, SobolDraws) else device

    @jax.jit
    def block(model: Model, extra: Any, step: Array) -> Tally:
        batch = draws.batch(plan, span, model.pilot, step, source)  # type: ignore[arg-type]
        small, large = measure.sample(model, batch, extra)
        if sobol or not measure.errors:
            return Moments(batch.count, small), Moments(batch.count, large)
        no_scatter = jax.tree.map(jnp.zeros_like, small)
        return Moments(batch.count, small, no_scatter), pool_paths(batch.count, large)

    steps = jnp.arange(plan.steps + plan.tail_steps, dtype=jnp.int32)
    shapes = block.eval_shape(model, extra, jnp.int32(0))

    # Reverse mode recomputes each block, so memory does not grow with the number of paths.
    @partial(jax.checkpoint, prevent_cse=False)
    def block_if_needed(model: Model, extra: Any, step: Array) -> Tally:
        if model.pilot is None:
            return block(model, extra, step)
        needed = (step < plan.steps) | batch_max(model.pilot.shifts.count > 0)
        return jax.lax.cond(needed, block, lambda *_: _zeros(shapes), model, extra, step)

    def add_block(sums: Tally, step: Array) -> tuple[Tally, None]:
        small, large = block_if_needed(model, extra, step)
        return (merge(sums[0], small, -1), merge(sums[1], large, 0)), None

    (small, large), _ = jax.lax.scan(add_block, _zeros(shapes), steps)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), small), large


@partial(jax.jit, static_argnames=("measure", "plan"))
def accumulate(
    measure: Measure, plan: Plan, model: Model, draws: Draws, span: Span, extra: Any
) -> Tally:
    """Sum ``measure`` over the paths of ``span``. The results have their slots first."""
    run = partial(_on_one_device, measure, plan)
    if len(plan.devices) == 1:
        return run(model, draws, span, extra, jnp.int32(0))
    sharded = jax.shard_map(
        lambda *arguments: run(*arguments, jax.lax.axis_index("paths")),
        mesh=Mesh(np.array(plan.devices), ("paths",)),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec("paths"),
        check_vma=False,
    )
    return sharded(model, draws, span, extra)


@jax.jit
def merge_runs(a: Tally, b: Tally) -> Tally:
    """The sums over the paths of two runs."""
    return merge(a[0], b[0], 0), merge(a[1], b[1], 0)
