"""Matrices over firms, with or without labels."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxgreeks.io import names, numbers
from jaxgreeks.io.grid import Dialect, Grid
from jaxgreeks.io.table import HEADER_WITHIN, in_unit


@dataclass(frozen=True)
class Matrix:
    """The cells of a matrix, and the firm of each of its rows and columns.

    ``values`` is NaN where the diagonal is blank. ``corner`` is the top left label.
    """

    values: np.ndarray
    percent: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    corner: str
    where: numbers.Where

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise an error for the first of the ``bad`` cells."""
        if bad.any():
            first = int(np.argmax(bad))
            raise ValueError(f"{self.where(first)}: {self.values.flat[first]:g} {cause}")


def _header_row(grid: Grid, firms: Sequence[str]) -> int | None:
    n, known = len(firms), set(firms)
    if grid.cells.shape == (n, n) and numbers.is_number(grid.take([0])).all():
        return None  # also if the firms' names are numbers
    for place, row in enumerate(grid.cells[:HEADER_WITHIN]):
        labels = [names.clean(cell) for cell in row[1:] if cell]
        if labels and 2 * sum(label in known for label in labels) >= len(labels):
            return place
    return None


def _not_totals(labels: np.ndarray, firms: Sequence[str], source: str) -> np.ndarray:
    known = set(firms)
    totals = [x not in known and (names.says_total(x) or x == "All") for x in labels]
    if any(totals):
        warnings.warn(f"{source}: skipped the totals of the matrix", stacklevel=2)
    return ~np.array(totals, bool)


def _match(labels: np.ndarray, firms: Sequence[str], where: numbers.Where) -> np.ndarray:
    names.check_distinct(labels, where)
    return names.positions(labels, firms, where)


def read_matrix(grid: Grid, firms: Sequence[str], dialect: Dialect, expected: str) -> Matrix:
    """Match labels by name. Without labels, rows and columns are in the order of ``firms``.

    Args:
        expected: What else the file could have been, for the message if it is no matrix.
    """
    source, n, top = grid.source, len(firms), _header_row(grid, firms)
    start = 0 if top is None else top + 1
    if top is None:
        start = int(np.argmax(numbers.is_number(grid.take(slice(HEADER_WITHIN))).any(axis=1)))
    body = grid.take(slice(start, None))
    first = names.clean_all(body.cells[:, 0])
    header = None if top is None else names.clean_all(grid.cells[top])
    if header is None:
        labelled = body.cells.shape[1] == n + 1 and set(first) <= set(firms)
    else:
        labelled = header[0] not in set(firms)
    rows = columns = None
    if header is not None:
        kept = np.flatnonzero(_not_totals(header, firms, source))
        kept = kept[kept >= labelled]
        line = grid.rows[top]
        columns = _match(
            header[kept], firms, lambda j: f"{source}, row {line}, column {kept[j] + 1}"
        )
    else:
        kept = np.arange(int(labelled), body.cells.shape[1])
    if labelled:
        keep = _not_totals(first, firms, source)
        body = body.take(keep)
        rows = _match(first[keep], firms, lambda i: f"{source}, row {body.rows[i]}, column 1")
    body = body.take(slice(None), kept)
    if rows is None or columns is None:
        order = next((side for side in (rows, columns) if side is not None), np.arange(n))
        if body.cells.shape != (len(order),) * 2:
            raise ValueError(
                f"{source}: expected {expected}a matrix with the firms' names as labels, or one "
                f"with {n} rows and columns of numbers; found {body.cells.shape[0]} rows and "
                f"{body.cells.shape[1]} columns, and row {grid.rows[0]} has "
                f"{[cell[:40] for cell in grid.cells[0, :6]]}"
            )
        rows = columns = order

    def where(cell: int) -> str:
        i, j = divmod(cell, len(kept))
        return f"{source}, row {body.rows[i]}, column {kept[j] + 1} ({firms[columns[j]]!r})"

    mark = numbers.decimal_mark(body, dialect, where)
    parsed = numbers.parse(body, mark, where, may_be_empty=rows[:, None] == columns)
    corner = header[0] if header is not None and labelled else ""
    values, percent = in_unit(*parsed, corner)
    return Matrix(values, percent, rows, columns, corner, where)


def read_correlation(grid: Grid, firms: Sequence[str], dialect: Dialect) -> np.ndarray:
    """A correlation matrix in the order of ``firms``."""
    matrix = read_matrix(grid, firms, dialect, "")
    for side, found in (("row", matrix.rows), ("column", matrix.columns)):
        if len(found) < len(firms):
            missing = firms[np.setdiff1d(np.arange(len(firms)), found)[0]]
            raise ValueError(f"{grid.source}: the correlation has no {side} for {missing!r}")
    values = np.nan_to_num(matrix.values, nan=1.0)
    place = np.ix_(matrix.rows, matrix.columns)
    result = np.empty_like(values)
    result[place] = values
    diagonal = matrix.rows[:, None] == matrix.columns
    matrix.refuse(np.abs(values) > 1 + 1e-10, "is not a correlation, which is between -1 and 1")
    matrix.refuse(diagonal & (np.abs(values - 1) > 1e-10), "is on the diagonal, which must be 1")
    matrix.refuse(
        np.abs(values - result.T[place]) > 1e-10,
        "differs from its mirror image; a correlation matrix must be symmetric",
    )
    return result
