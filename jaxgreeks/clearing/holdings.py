"""Holdings matrices that multiply a block of paths."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgreeks._base import planner
from jaxgreeks._base.arrays import Block, matmul, record, take
from jaxgreeks.clearing.layout import RowTable

Labels = Int[Array, " items"]


@record
class Dense:
    """A matrix product."""

    matrix: Float[Array, "rows columns"]

    @property
    def rows(self) -> int:
        return len(self.matrix)

    def __matmul__(self, x: Block) -> Block:
        return matmul(self.matrix, x)

    def todense(self, columns: int) -> Float[Array, "rows columns"]:
        return self.matrix

    def entries(self) -> list[Array]:
        return [self.matrix]

    def least_linked(self, columns: Labels, rows: Labels) -> Labels:
        """For each row, the least of its own label and those of the columns that it holds."""
        return jnp.where(self.matrix != 0, columns, rows[:, None]).min(axis=1).clip(max=rows)

    def between(self, rows: Labels, columns: Labels) -> "Dense":
        """Only the entries whose row and column have different labels."""
        return Dense(jnp.where(rows[:, None] != columns, self.matrix, 0))


@record
class Sparse:
    """A sum of weighted row gathers, plus a scatter for the entries that do not fit.

    Its methods are those of :class:`Dense`.
    """

    column: Int[Array, "width rows"]
    weight: Float[Array, "width rows"]
    spill: tuple[Array, Array, Array]  # row, column, weight

    @property
    def rows(self) -> int:
        return self.column.shape[1]

    def __matmul__(self, x: Block) -> Block:
        terms = [w[:, None] * take(x, c) for c, w in zip(self.column, self.weight, strict=True)]
        row, column, weight = self.spill
        return _add_to_rows(sum(terms[1:], terms[0]), row, weight[:, None] * take(x, column))

    def todense(self, columns: int) -> Float[Array, "rows columns"]:
        matrix = jnp.zeros((self.rows, columns), self.weight.dtype)
        matrix = matrix.at[jnp.arange(self.rows), self.column].add(self.weight)
        return matrix.at[self.spill[:2]].add(self.spill[2])

    def entries(self) -> list[Array]:
        return [self.weight, self.spill[2]]

    def least_linked(self, columns: Labels, rows: Labels) -> Labels:
        least = jnp.where(self.weight != 0, columns[self.column], rows).min(axis=0).clip(max=rows)
        row, column, weight = self.spill
        return least.at[row].min(jnp.where(weight != 0, columns[column], rows[row]))

    def between(self, rows: Labels, columns: Labels) -> "Sparse":
        row, column, weight = self.spill
        spill = (row, column, jnp.where(rows[row] != columns[column], weight, 0))
        return Sparse(self.column, jnp.where(rows != columns[self.column], self.weight, 0), spill)


Matrix = Dense | Sparse


def _add_to_rows(total: Block, row: Int[Array, " terms"], terms: Block) -> Block:
    """``row`` is sorted. An accelerator's scatter adds in any order, so that an iteration might
    never round the same way twice; there the terms of a row are summed by a segmented scan."""
    if planner.hardware().cpu or not len(row):
        return total.at[row].add(terms, indices_are_sorted=True, mode="promise_in_bounds")

    def join(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return b[0], b[1] + jnp.where((a[0] == b[0])[:, None], a[1], 0)

    rows = jnp.arange(len(total), dtype=row.dtype)
    last = jnp.maximum(jnp.searchsorted(row, rows, side="right") - 1, 0)
    running = jax.lax.associative_scan(join, (row, terms))[1]
    return total + jnp.where((row[last] == rows)[:, None], take(running, last), 0)


def fill(layout: RowTable, data: Float[Array, " entries"]) -> Sparse:
    """Fill a layout with the zero-padded ``data`` of its matrix."""
    spill = (layout.spill_row, layout.spill_column, take(data, layout.spill_entry))
    return Sparse(layout.column, take(data, layout.entry), spill)
