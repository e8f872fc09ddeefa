"""Running sums over groups of paths, and the means and standard errors that follow."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.model.arrays import epsilon, record
from jaxgreeks.pricing.draws import REPLICATES


@record
class Moments:
    """Sums for each slot: a Sobol replicate, or a position in the blocks of plain paths.

    ``scatter`` is the sum of squared deviations from the slot's mean. It is kept only for plain
    paths; the replicates' own scatter does its job for Sobol points.
    """

    count: Float[Array, " slots"]
    total: Any
    scatter: Any = None


def _along(count: Array, x: Array, axis: int) -> Array:
    return count if axis == -1 else count.reshape(-1, *[1] * (x.ndim - 1))


def merge(a: Moments, b: Moments, axis: int) -> Moments:
    """Add the paths of ``b`` to ``a`` (Chan's update), with the slots first or last."""
    count, total = a.count + b.count, jax.tree.map(jnp.add, a.total, b.total)
    if a.scatter is None:
        return Moments(count, total)
    per_a, per_b = 1 / jnp.maximum(a.count, 1), 1 / jnp.maximum(b.count, 1)
    both = a.count * b.count / jnp.maximum(count, 1)

    def combine(scatter_a: Array, scatter_b: Array, x: Array, y: Array) -> Array:
        gap = x * _along(per_a, x, axis) - y * _along(per_b, x, axis)
        return scatter_a + scatter_b + _along(both, x, axis) * gap**2

    return Moments(count, total, jax.tree.map(combine, a.scatter, b.scatter, a.total, b.total))


def pool_paths(count: Array, samples: Any) -> Moments:
    """Reduce large samples, ``[paths, ...]``, to one slot in a single pass over memory."""
    leaves, tree = jax.tree.flatten(samples)
    paths = jnp.sum(count)
    if not leaves:
        return Moments(paths[None], samples, samples)
    shape = leaves[0].shape
    parts = [part for leaf in leaves for part in _same_shaped(leaf, shape)]
    zeros = [jnp.zeros((), count.dtype)] * (2 * len(parts))
    sums = jax.lax.reduce(
        parts + [part * part for part in parts],
        zeros,
        lambda xs, ys: [x + y for x, y in zip(xs, ys, strict=True)],
        [0],
    )
    totals, squares = (_regroup(s, leaves, shape) for s in (sums[: len(parts)], sums[len(parts) :]))

    def scatter(total: Array, square: Array) -> Array:
        excess = square - total**2 / jnp.maximum(paths, 1)
        return jnp.where(excess <= 64 * epsilon() * square, 0, excess)

    return Moments(
        paths[None], tree.unflatten(totals), tree.unflatten(list(map(scatter, totals, squares)))
    )


def _same_shaped(leaf: Array, shape: tuple[int, ...]) -> list[Array]:
    """Split off the rank axis, if ``leaf`` has one."""
    return [leaf] if leaf.shape == shape else list(jnp.moveaxis(leaf, 1, 0))


def _regroup(sums: Any, leaves: list[Array], shape: tuple[int, ...]) -> list[Array]:
    parts = iter(sums)
    return [
        next(parts)[None]
        if leaf.shape == shape
        else jnp.stack([next(parts) for _ in range(leaf.shape[1])])[None]
        for leaf in leaves
    ]


def summarise(moments: Moments, replicated: bool) -> tuple[Any, Any]:
    """Means and standard errors, from moments with the slots first. Errors carry no derivative."""
    if replicated:
        moments = jax.tree.map(lambda x: x[:REPLICATES], moments)
    paths = jnp.sum(moments.count)
    mean = jax.tree.map(lambda total: jnp.sum(total, axis=0) / paths, moments.total)

    def between_slots(total: Array, mean: Array) -> Array:
        count = _along(moments.count, total, 0)
        return jnp.sum(count * (total / jnp.maximum(count, 1) - mean) ** 2, axis=0)

    scatter = jax.tree.map(between_slots, moments.total, mean)
    if moments.scatter is not None:
        scatter = jax.tree.map(lambda a, b: a + jnp.sum(b, axis=0), scatter, moments.scatter)
    freedom = REPLICATES - 1 if replicated else paths - 1
    scatter = jax.lax.stop_gradient(scatter)
    return mean, jax.tree.map(lambda s: jnp.sqrt(s / (freedom * paths)), scatter)
