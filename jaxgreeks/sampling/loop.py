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

from jaxgreeks._base.guards import batch_max
from jaxgreeks.estimators.setting import Model
from jaxgreeks.sampling.draws import Batch, Draws, Plan, SobolDraws, Span
from jaxgreeks.sampling.moments import Moments, merge, pack, pool

Tally = tuple[Moments, Moments | None]


@dataclass(frozen=True)
class Measure:
    """What to average.

    Attributes:
        sample: Maps a model, a batch and the run's extra arguments to a pytree of sums over each
            group, with the groups last. A second result may hold the ``Moments`` of arrays that
            are too large to keep for each group.
        errors: Whether standard errors are wanted.
    """

    sample: Callable[[Model, Batch, Any], tuple[Any, Moments | None]]
    errors: bool = True


def _zeros(shapes: Any) -> Any:
    return jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)


def _merge(a: Tally, b: Tally) -> Tally:
    return merge(a[0], b[0]), None if a[1] is None or b[1] is None else merge(a[1], b[1])


merge_runs = jax.jit(_merge)
"""The sums over the paths of two runs."""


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
            return Moments(batch.count, pack(small)), large
        pooled = pool(batch.count, pack(small), -1)
        return Moments(pooled.count, pooled.total.joined(), pooled.scatter.joined()), large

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
        return _merge(sums, block_if_needed(model, extra, step)), None

    (small, large), _ = jax.lax.scan(add_block, _zeros(shapes), steps)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), small), large


@partial(jax.jit, static_argnames=("measure", "plan"))
def accumulate(
    measure: Measure, plan: Plan, model: Model, draws: Draws, span: Span, extra: Any
) -> Tally:
    """Sum ``measure`` over the paths of ``span``. The results have their slots first."""
    run: Callable[..., Tally] = partial(_on_one_device, measure, plan)
    if len(plan.devices) == 1:
        return run(model, draws, span, extra, jnp.int32(0))
    sharded = jax.shard_map(
        lambda *arguments: run(*arguments, device=jax.lax.axis_index("paths")),
        mesh=Mesh(np.array(plan.devices), ("paths",)),
        in_specs=PartitionSpec(),
        out_specs=PartitionSpec("paths"),
        check_vma=False,
    )
    return sharded(model, draws, span, extra)
