"""Pathwise Jacobians kept as factors, so that their sums take one pass over memory."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import epsilon, matmul, record
from jaxgreeks.sampling.draws import Batch
from jaxgreeks.sampling.moments import Moments

_UNROLL = 16  # paths in one fused pass; XLA's own reduction over the first axis is not vectorised


def _entries(rows: Array, columns: Array, through: Array) -> Array:
    return (
        rows[..., None, :, :, None] * columns[..., None, None, :] * through[..., None, None, :, :]
    )


@record
class Product:
    """On path ``p``, entry ``[k, c, i, j]`` is ``rows[c, i] * through[i, j] * columns[k, j]``."""

    rows: Float[Array, "claims firms paths"]
    through: Float[Array, "paths firms assets"]
    columns: Float[Array, "2 assets paths"]

    def _by_path(self) -> tuple[Array, Array, Array]:
        return jnp.moveaxis(self.rows, -1, 0), jnp.moveaxis(self.columns, -1, 0), self.through

    def along(self, directions: Float[Array, "d 2 assets"]) -> Float[Array, "d claims firms paths"]:
        """Each path's derivatives along ``directions``."""
        moves = jnp.add(*(directions[:, k, :, None] * self.columns[k] for k in range(2)))
        return matmul(self.through, moves.T).T[:, None] * self.rows

    def folded(self, batch: Batch) -> Float[Array, "groups 2 claims firms assets"]:
        """The sum over each group's paths."""
        points = len(self.through) // len(batch.count)
        if points > _UNROLL:
            return batch.fold(_entries(*self._by_path()), 0)
        parts = zip(*(jnp.split(x, points) for x in self._by_path()), strict=True)
        return reduce(jnp.add, (_entries(*part) for part in parts))

    def pooled(self, count: Float[Array, " paths"]) -> Moments:
        """The moments of plain paths, with the value as one more claim.

        Without default costs only one claim of a firm moves on any path, so the squares of the
        claims add up to the square of the value.
        """
        size = min(_UNROLL, len(count))
        padding = -len(count) % size
        blocks = [
            jnp.pad(x, [(0, padding), (0, 0), (0, 0)]).reshape(-1, size, *x.shape[1:])
            for x in self._by_path()
        ]

        def add(sums: tuple[Array, Array], block: list[Array]) -> tuple[Any, None]:
            terms = [_entries(*(x[p] for x in block)) for p in range(size)]
            return (sum(terms, sums[0]), sum((term * term for term in terms), sums[1])), None

        zero = jnp.zeros((2, len(self.rows), *self.through.shape[1:]), count.dtype)
        total, square = (
            jnp.concatenate([x, x.sum(axis=1, keepdims=True)], axis=1)[None]
            for x in jax.lax.scan(add, (zero, zero), blocks)[0]
        )
        paths = jnp.sum(count, keepdims=True)
        scatter = square - total**2 / jnp.maximum(paths, 1)
        return Moments(paths, total, jnp.where(scatter <= 64 * epsilon() * square, 0, scatter))
