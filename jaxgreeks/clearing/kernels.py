"""Products of a holdings matrix with a block of paths. Paths are always the last axis."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgreeks.clearing.layout import Layout
from jaxgreeks.model.arrays import matmul, record, take
from jaxgreeks.model.guards import batch_max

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
    narrow: tuple[Gather, ...] | None = None
    choice: Int[Array, ""] | None = None

    def run(self, loop: Callable[[tuple[Kernel, ...]], T]) -> T:
        """Call ``loop`` with the fastest kernels. The result must not be differentiated."""
        if self.narrow is None or self.choice is None:
            return loop(self.kernels)
        options: list[tuple[Kernel, ...]] = [
            tuple(Gather(k.column[:width], k.weight[:width]) for k in self.narrow)
            for width in _GATHER_WIDTHS
        ]
        return jax.lax.switch(self.choice, [partial(loop, k) for k in (*options, self.kernels)])

    def general(self) -> "Operator":
        """Without the stand-ins, for rarely run code where compile time matters more."""
        return replace(self, narrow=None, choice=None)


def make_operator(kernels: tuple[Kernel, ...]) -> Operator:
    """Bundle ``kernels`` and look for rows with few entries."""
    matrices = [jax.lax.stop_gradient(k.matrix) for k in kernels if isinstance(k, Dense)]
    if not matrices or len(matrices) < len(kernels) or len(matrices[0]) < _GATHER_FROM:
        return Operator(kernels)
    slots = jnp.arange(_GATHER_WIDTHS[-1], dtype=jnp.int32)
    narrow, longest = [], []
    for matrix in matrices:
        seen = jnp.cumsum(matrix != 0, axis=1, dtype=jnp.int32)
        column = jnp.sum(seen <= slots[:, None, None], axis=2, dtype=jnp.int32)
        used = column < len(matrix)
        column = jnp.where(used, column, 0)
        narrow.append(Gather(column, jnp.where(used, matrix[jnp.arange(len(matrix)), column], 0)))
        longest.append(seen[:, -1].max())
    choice = jnp.sum(jnp.max(jnp.stack(longest)) > jnp.array(_GATHER_WIDTHS), dtype=jnp.int32)
    return Operator(kernels, tuple(narrow), batch_max(choice))
