"""Products of a holdings matrix with a block of paths. Paths are always the last axis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import matmul, record, take
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.layout import Layout

T = TypeVar("T")
Block = Float[Array, "rows paths"]

_GATHER_WIDTHS = (8, 12)
_GATHER_FROM = 40  # with fewer firms a dense product is as fast as a gather


@record
class Dense:
    """A matrix product."""

    matrix: Float[Array, "rows columns"]

    def __matmul__(self, x: Block) -> Block:
        return matmul(self.matrix, x)

    def todense(self, columns: int) -> Float[Array, "rows columns"]:
        return self.matrix

    def entries(self) -> list[Array]:
        return [self.matrix]


@record
class Gather:
    """A sum of weighted row gathers, plus a scatter for the entries that do not fit."""

    column: Int[Array, "width rows"]
    weight: Float[Array, "width rows"]
    spill: tuple[Array, Array, Array] | None = None  # row, column, weight

    def __matmul__(self, x: Block) -> Block:
        terms = [w[:, None] * take(x, c) for c, w in zip(self.column, self.weight, strict=True)]
        total = sum(terms[1:], terms[0])
        if self.spill is None:
            return total
        row, column, weight = self.spill
        return total.at[row].add(
            weight[:, None] * take(x, column), indices_are_sorted=True, mode="promise_in_bounds"
        )

    def todense(self, columns: int) -> Float[Array, "rows columns"]:
        rows = self.column.shape[1]
        matrix = jnp.zeros((rows, columns), self.weight.dtype)
        matrix = matrix.at[jnp.arange(rows), self.column].add(self.weight)
        return matrix if self.spill is None else matrix.at[self.spill[:2]].add(self.spill[2])

    def entries(self) -> list[Array]:
        return [self.weight] + ([] if self.spill is None else [self.spill[2]])


Kernel = Dense | Gather


def gather_from_layout(data: Float[Array, " entries"], layout: Layout) -> Gather:
    """Fill a sparse layout with the matrix's zero-padded ``data``."""
    column, entry, spill_row, spill_column, spill_entry = map(jnp.asarray, vars(layout).values())
    spill = (spill_row, spill_column, take(data, spill_entry)) if spill_row.size else None
    return Gather(column, take(data, entry), spill)


@record
class Operator:
    """The kernels of all held claims, with faster stand-ins for mostly empty dense matrices.

    The choice is made on the device, so it follows the values without a new compilation.
    """

    kernels: tuple[Kernel, ...]
    narrow: tuple[tuple[Gather, ...], ...] = ()
    choice: Int[Array, ""] | None = None

    def run(self, loop: Callable[[tuple[Kernel, ...]], T]) -> T:
        """Call ``loop`` with the fastest kernels. The result must not be differentiated."""
        if self.choice is None:
            return loop(self.kernels)
        return jax.lax.switch(self.choice, [partial(loop, k) for k in (*self.narrow, self.kernels)])

    def general(self) -> "Operator":
        """Without the stand-ins, for rarely run code where compile time matters more."""
        return replace(self, narrow=(), choice=None)


def _narrow(matrix: Float[Array, "n n"]) -> tuple[Gather, Array]:
    """The first few entries of each row, and the number of entries in the longest row."""
    n, filled = len(matrix), matrix != 0
    if n <= 256:  # here a product is quicker than a running sum
        triangle = jnp.triu(jnp.ones((n, n), jnp.float32))
        seen = matmul(filled.astype(jnp.float32), triangle).astype(jnp.int32)
    else:
        seen = jnp.cumsum(filled, axis=1, dtype=jnp.int32)
    width, index = _GATHER_WIDTHS[-1], jnp.arange(n, dtype=jnp.int32)
    slot = jnp.where(filled, seen - 1, width)
    column = jnp.zeros((width, n), jnp.int32).at[slot, index[:, None]].set(index, mode="drop")
    used = jnp.arange(width)[:, None] < seen[:, -1]
    return Gather(column, jnp.where(used, matrix[index, column], 0)), seen[:, -1].max()


def make_operator(kernels: tuple[Kernel, ...]) -> Operator:
    """Bundle ``kernels`` and look for rows with few entries."""
    matrices = [jax.lax.stop_gradient(k.matrix) for k in kernels if isinstance(k, Dense)]
    if not matrices or len(matrices) < len(kernels) or len(matrices[0]) < _GATHER_FROM:
        return Operator(kernels)
    narrow, longest = zip(*map(_narrow, matrices), strict=True)
    choice = jnp.sum(jnp.stack(longest).max() > jnp.array(_GATHER_WIDTHS), dtype=jnp.int32)
    options = [tuple(Gather(k.column[:w], k.weight[:w]) for k in narrow) for w in _GATHER_WIDTHS]
    return Operator(kernels, tuple(options), batch_max(choice))
