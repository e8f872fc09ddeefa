"""Index tables that turn a sparse matrix product into a few row gathers."""

import weakref

import numpy as np

from jaxgreeks._base.arrays import record
from jaxgreeks.model.sparse import Pattern

_WIDTHS = (1, 2, 4, 6, 8, 12, 16, 24, 32)
_SPILL_COST = 6  # a scattered entry takes about as long as this many gathered ones


@record
class Layout:
    """Each row's first ``width`` entries in a padded table, and the rest in a list.

    The list keeps a hub with thousands of links from widening every row. ``entry`` and
    ``spill_entry`` index the matrix's data; padding points just past it, where a zero stands.
    """

    column: np.ndarray  # [width, rows]
    entry: np.ndarray  # [width, rows]
    spill_row: np.ndarray
    spill_column: np.ndarray
    spill_entry: np.ndarray


def round_size(size: int) -> int:
    """Round up by at most a quarter, so that networks of like size share a compiled kernel."""
    step = 1 << max(size.bit_length() - 3, 4)
    return -(-size // step) * step


def _build(row: np.ndarray, column: np.ndarray, rows: int) -> Layout:
    entry = np.argsort(row, kind="stable").astype(np.int32)
    row, column = row[entry], column[entry]
    degree = np.bincount(row, minlength=rows)
    slot = np.arange(len(row)) - (np.cumsum(degree) - degree)[row]
    width = min(_WIDTHS, key=lambda w: w * rows + _SPILL_COST * np.count_nonzero(slot >= w))
    fits = slot < width

    columns = np.zeros((width, rows), np.int32)
    entries = np.full((width, rows), len(row), np.int32)
    columns[slot[fits], row[fits]] = column[fits]
    entries[slot[fits], row[fits]] = entry[fits]
    spilled = int(np.count_nonzero(~fits))
    padding = (0, round_size(spilled) - spilled)
    return Layout(
        columns,
        entries,
        np.pad(row[~fits], padding, constant_values=rows - 1),
        np.pad(column[~fits], padding),
        np.pad(entry[~fits], padding, constant_values=len(row)),
    )


_built: weakref.WeakKeyDictionary[Pattern, tuple[Layout, Layout]] = weakref.WeakKeyDictionary()


def layouts(pattern: Pattern) -> tuple[Layout, Layout]:
    """The layouts of a matrix and of its transpose, built once for each pattern."""
    found = _built.get(pattern)
    if found is None:
        found = _built[pattern] = (
            _build(pattern.row, pattern.col, pattern.shape[0]),
            _build(pattern.col, pattern.row, pattern.shape[1]),
        )
    return found
