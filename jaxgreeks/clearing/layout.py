"""The index tables of a sparse matrix: row gathers for JAX, and columns for the kernel."""

import weakref
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxgreeks._base.arrays import record
from jaxgreeks.model.sparse import Pattern

_WIDTHS = (1, 2, 4, 6, 8, 12, 16, 24, 32)
_SPILL_COST = 6  # a scattered entry takes about as long as this many gathered ones


@record
class RowTable:
    """Each row's first ``width`` entries in a padded table, and the rest in a list.

    The list keeps a hub with thousands of links from widening every row. ``entry`` and
    ``spill_entry`` index the matrix's data; padding points just past it, where a zero stands.
    """

    column: Array  # [width, rows]
    entry: Array  # [width, rows]
    spill_row: Array
    spill_column: Array
    spill_entry: Array


@record
class Columns:
    """Column ``j`` has the entries ``entry[e]`` in the rows ``row[e]``, from ``e = start[j]``."""

    start: Array
    row: Array
    entry: Array


@record
class Tables:
    """The layouts of a matrix and of its transpose, and its compressed columns."""

    forward: RowTable
    backward: RowTable
    columns: Columns


def round_size(size: int) -> int:
    """Round up by at most a quarter, so that networks of like size share a compiled program."""
    step = 1 << max(size.bit_length() - 3, 4)
    return -(-size // step) * step


def _layout(row: np.ndarray, column: np.ndarray, entry: np.ndarray, rows: int) -> RowTable:
    """The layout of entries that are sorted by row."""
    degree = np.bincount(row, minlength=rows)
    slot = np.arange(len(row)) - (np.cumsum(degree) - degree)[row]
    width = min(_WIDTHS, key=lambda w: w * rows + _SPILL_COST * np.maximum(degree - w, 0).sum())
    fits = slot < width

    columns = np.zeros((width, rows), np.int32)
    entries = np.full((width, rows), len(row), np.int32)
    columns[slot[fits], row[fits]] = column[fits]
    entries[slot[fits], row[fits]] = entry[fits]
    spilled = int(np.count_nonzero(~fits))
    padding = (0, round_size(spilled) - spilled)
    parts: Any = (
        columns,
        entries,
        np.pad(row[~fits], padding, constant_values=rows - 1),
        np.pad(column[~fits], padding),
        np.pad(entry[~fits], padding, constant_values=len(row)),
    )
    return RowTable(*parts)


def _build(pattern: Pattern) -> Tables:
    row, column, size = pattern.row, pattern.col, len(pattern.row)
    order = np.argsort(column, kind="stable").astype(np.int32)
    start = np.searchsorted(column[order], np.arange(pattern.shape[1] + 1)).astype(np.int32)
    padding = (0, round_size(size + 1) - size)
    compressed: Any = (start, np.pad(row[order], padding), np.pad(order, padding))
    return Tables(
        _layout(row, column, np.arange(size, dtype=np.int32), pattern.shape[0]),
        _layout(column[order], row[order], order, pattern.shape[1]),
        Columns(*compressed),
    )


_built: weakref.WeakKeyDictionary[Pattern, Tables] = weakref.WeakKeyDictionary()


def tables(pattern: Pattern) -> Tables:
    """The tables of ``pattern``, built and copied to the device once."""
    if pattern not in _built:
        with jax.ensure_compile_time_eval():
            _built[pattern] = jax.device_put(_build(pattern))
    return _built[pattern]
