"""Running sums over groups of paths, and the means and standard errors that follow.

The group, or the slot that pools several, is the last axis of every array.
"""

from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base import native
from jaxgreeks._base.arrays import count_numbers, epsilon, record, sum_last
from jaxgreeks.sampling.draws import REPLICATES

T = TypeVar("T")
_Rows = tuple[Array, list[Array]]  # each path's share in the mean, and blocks

# Two degrees fewer turn the scale of Student's t into its standard deviation, so that 1.96 standard
# errors cover 95% and not 93%.
FREEDOM = REPLICATES - 3
# A run that met fewer rare events than usual sees both too low a mean and too little scatter. A
# variance that is larger by 1 + 6 / k gives Poisson's exact upper limit for k events within 15%.
_POISSON = 6
_JOINED = 2**16  # numbers; a copy of more would cost more than it saves


@record
class Moments(Generic[T]):
    """Sums for each slot: a Sobol replicate, or the plain paths of one device.

    ``scatter`` is the sum of squared deviations from the slot's mean. It is kept only for plain
    paths; the replicates' own scatter does its job for Sobol points.
    """

    count: Float[Array, " slots"]
    total: T
    scatter: T | None = None

    @property
    def is_pooled(self) -> bool:
        """Whether each slot pools plain paths, whose own figures are then what was summed."""
        return self.scatter is not None


@record
class Powers:
    """The sums of an array and of its square, where it is too large to keep for each plain path."""

    total: Array
    square: Array


def merge(a: Moments[T], b: Moments[T]) -> Moments[T]:
    """Add the paths of ``b`` to those of ``a``, by Chan's update."""
    count, total = a.count + b.count, jax.tree.map(jnp.add, a.total, b.total)
    if not a.is_pooled:
        return Moments(count, total)
    per_a, per_b = 1 / jnp.maximum(a.count, 1), 1 / jnp.maximum(b.count, 1)
    both = a.count * b.count / jnp.maximum(count, 1)

    def combine(scatter_a: Array, scatter_b: Array, x: Array, y: Array) -> Array:
        return scatter_a + scatter_b + both * (x * per_a - y * per_b) ** 2

    return Moments(count, total, jax.tree.map(combine, a.scatter, b.scatter, a.total, b.total))


def _moments_in_jax(arguments: _Rows, _: object) -> list[Array]:
    share, blocks = arguments
    totals = [sum_last(x)[..., None] for x in blocks]
    pairs = zip(blocks, totals, strict=True)
    return [y for x, total in pairs for y in (total, sum_last((x - share * total) ** 2)[..., None])]


def _moments_on_kernel(arguments: _Rows, _: object) -> list[Array]:
    share, blocks = arguments
    shapes = [jax.ShapeDtypeStruct((*x.shape[:-1], 1), x.dtype) for x in blocks for _ in range(2)]
    return native.call("row_moments", shapes, share, *blocks)


@jax.custom_jvp
def _row_moments(share: Array, blocks: list[Array]) -> list[tuple[Array, Array]]:
    """The total and the scatter of each block. Only the total carries a derivative."""
    moments = native.either(_moments_on_kernel, _moments_in_jax, (share, blocks))
    return list(zip(moments[::2], moments[1::2], strict=True))


@_row_moments.defjvp
def _row_moments_rule(
    primals: _Rows, tangents: _Rows
) -> tuple[list[tuple[Array, Array]], list[tuple[Array, Array]]]:
    totals = [sum_last(x)[..., None] for x in tangents[1]]
    return _row_moments(*primals), [(total, jnp.zeros_like(total)) for total in totals]


def pool(count: Float[Array, " paths"], samples: T) -> Moments[T]:
    """Pool plain paths into one slot."""
    paths = jnp.sum(count, keepdims=True)
    leaves, structure = jax.tree.flatten(samples, is_leaf=lambda x: isinstance(x, Powers))
    blocks = [x for x in leaves if not isinstance(x, Powers)]
    by_rows = iter(_row_moments(count / jnp.maximum(paths, 1), blocks))

    def moments(x: Array | Powers) -> tuple[Array, Array]:
        if not isinstance(x, Powers):
            return next(by_rows)
        total, square = x.total[..., None], x.square[..., None]
        scatter = square - total**2 / jnp.maximum(paths, 1)
        return total, jnp.where(scatter <= 64 * epsilon() * square, 0, scatter)

    total, scatter = (
        jax.tree.unflatten(structure, x) for x in zip(*map(moments, leaves), strict=True)
    )
    return Moments(paths, total, scatter)


def _over_slots(x: Array) -> Array:
    return x[..., 0] if x.shape[-1] == 1 else sum_last(x)


def _between_slots(count: Array, total: Array, replicated: bool) -> Array:
    """The sum of squared deviations that lies between the slots' means."""
    deviation = total / jnp.maximum(count, 1) - (_over_slots(total) / jnp.sum(count))[..., None]
    scatter = _over_slots(count * deviation**2)
    if not replicated:
        return scatter
    # If k paths met a rare event, (sum d^3)^2 / (sum d^2)^3 is about 1 / k.
    norm = jnp.sqrt(jnp.where(scatter > 0, scatter, 1))[..., None]
    return scatter * (1 + _POISSON * _over_slots((jnp.sqrt(count) * deviation / norm) ** 3) ** 2)


def _on_rows(function: Callable[[Array], Array], tree: T) -> T:
    """``function`` of each array's last axis. Small arrays are joined, to compile it only once."""
    leaves, structure = jax.tree.flatten(tree)
    if count_numbers(leaves) > _JOINED:
        return jax.tree.map(function, tree)
    rows = [x.reshape(-1, x.shape[-1]) for x in leaves]
    parts = jnp.split(function(jnp.concatenate(rows)), np.cumsum([len(x) for x in rows[:-1]]))
    shaped = [part.reshape(x.shape[:-1]) for part, x in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def summarise(moments: Moments[T]) -> tuple[T, T]:
    """Means and standard errors. The errors carry no derivative."""
    paths, replicated = jnp.sum(moments.count), not moments.is_pooled
    mean = jax.tree.map(lambda total: _over_slots(total) / paths, moments.total)
    fixed = jax.lax.stop_gradient(moments)
    scatter = _on_rows(partial(_between_slots, fixed.count, replicated=replicated), fixed.total)
    if not replicated:
        scatter = jax.tree.map(lambda a, b: a + _over_slots(b), scatter, fixed.scatter)
    freedom = FREEDOM if replicated else paths - 1
    return mean, jax.tree.map(lambda s: jnp.sqrt(s / (freedom * paths)), scatter)
