"""Running sums over groups of paths, and the means and standard errors that follow."""

import math
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import STATIC, record, sum_last
from jaxgreeks.sampling.draws import REPLICATES

_BUNDLE = 20_000  # numbers; XLA splits a larger kernel over threads, and waking them takes longer


@record
class Packed:
    """A pytree of arrays as the rows of a few bundles, which take far fewer kernels to update."""

    bundles: tuple[Array, ...]
    structure: Any = field(metadata=STATIC)
    shapes: tuple[tuple[int, ...], ...] = field(metadata=STATIC)

    def joined(self) -> "Packed":
        """The same rows in one bundle."""
        return replace(self, bundles=(jnp.concatenate(self.bundles),))

    def unpack(self) -> Any:
        """The pytree, once the groups have been averaged out."""
        sizes = [math.prod(shape) for shape in self.shapes]
        parts = jax.lax.split(jnp.concatenate(self.bundles), sizes)
        return self.structure.unflatten(map(jnp.reshape, parts, self.shapes))


def pack(tree: Any) -> Packed:
    """Pack arrays whose last axis is the group."""
    leaves, structure = jax.tree.flatten(tree)
    bundles: list[list[Array]] = []
    for leaf in leaves:
        if not bundles or leaf.size + sum(x.size for x in bundles[-1]) > _BUNDLE:
            bundles.append([])
        bundles[-1].append(leaf.reshape(-1, leaf.shape[-1]))
    shapes = tuple(leaf.shape[:-1] for leaf in leaves)
    return Packed(tuple(map(jnp.concatenate, bundles)), structure, shapes)


@record
class Moments:
    """Sums for each slot: a Sobol replicate, or the plain paths of one device.

    ``scatter`` is the sum of squared deviations from the slot's mean. It is kept only for plain
    paths; the replicates' own scatter does its job for Sobol points.
    """

    count: Float[Array, " slots"]
    total: Any
    scatter: Any = None


def _along(count: Array, x: Array) -> Array:
    return count.reshape(-1, *[1] * (x.ndim - 1))


def merge(a: Moments, b: Moments) -> Moments:
    """Add the paths of ``b`` to those of ``a``, by Chan's update."""
    count, total = a.count + b.count, jax.tree.map(jnp.add, a.total, b.total)
    if a.scatter is None:
        return Moments(count, total)
    per_a, per_b = 1 / jnp.maximum(a.count, 1), 1 / jnp.maximum(b.count, 1)
    both = a.count * b.count / jnp.maximum(count, 1)

    def combine(scatter_a: Array, scatter_b: Array, x: Array, y: Array) -> Array:
        gap = x * _along(per_a, x) - y * _along(per_b, x)
        return scatter_a + scatter_b + _along(both, x) * gap**2

    return Moments(count, total, jax.tree.map(combine, a.scatter, b.scatter, a.total, b.total))


def pool(count: Float[Array, " paths"], samples: Any, axis: int) -> Moments:
    """Pool plain paths, which lie along the first or last ``axis``, into one slot."""
    paths = jnp.sum(count, keepdims=True)
    share = count / jnp.maximum(paths, 1)

    def add_up(x: Array) -> Array:
        return sum_last(x)[..., None] if axis else jnp.sum(x, 0, keepdims=True)

    def scatter(x: Array, total: Array) -> Array:
        return add_up((x - (share if axis else _along(share, x)) * total) ** 2)

    total = jax.tree.map(add_up, samples)
    return Moments(paths, total, jax.tree.map(scatter, samples, total))


def summarise(moments: Moments, replicated: bool) -> tuple[Any, Any]:
    """Means and standard errors, from moments with the slots first. Errors carry no derivative."""
    if replicated:
        moments = jax.tree.map(lambda x: x[:REPLICATES], moments)
    paths = jnp.sum(moments.count)
    mean = jax.tree.map(lambda total: jnp.sum(total, axis=0) / paths, moments.total)

    def between_slots(total: Array, mean: Array) -> Array:
        count = _along(moments.count, total)
        return jnp.sum(count * (total / jnp.maximum(count, 1) - mean) ** 2, axis=0)

    scatter = jax.tree.map(between_slots, moments.total, mean)
    if moments.scatter is not None:
        scatter = jax.tree.map(lambda a, b: a + jnp.sum(b, axis=0), scatter, moments.scatter)
    # Two degrees fewer turn the scale of Student's t into its standard deviation, so that 1.96
    # standard errors cover 95% and not 93%.
    freedom = REPLICATES - 3 if replicated else paths - 1
    scatter = jax.lax.stop_gradient(scatter)
    return mean, jax.tree.map(lambda s: jnp.sqrt(s / (freedom * paths)), scatter)
