"""Correlation matrices as people keep them: rounded, as one triangle, or with more firms."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.layouts.matrix import LabelledMatrix, read_matrix

_EXACT = 1e-10
_MOST_STEPS = 200


def read_correlation(
    grid: Grid, firms: Sequence[str], dialect: Dialect, nearest: bool = False
) -> np.ndarray:
    """A valid correlation matrix in the order of ``firms``; see :func:`_repaired`."""
    matrix = read_matrix(grid, firms, dialect, "", other_firms=True)
    _refuse_missing_firms(matrix, firms)
    diagonal = matrix.rows[:, None] == matrix.columns
    if matrix.unit.parts == 100 and diagonal.any() and (matrix.values[diagonal] == 0.01).all():
        matrix = replace(matrix, values=100 * matrix.values)  # the title's % was about the returns
    values, slack = matrix.values, _last_digit(matrix.values) + _EXACT
    matrix.refuse(np.abs(values) > 1 + slack, "is not a correlation, which is between -1 and 1")
    matrix.refuse(diagonal & (np.abs(values - 1) > slack), "is on the diagonal, which must be 1")
    if values.shape[0] == values.shape[1] and (matrix.rows == matrix.columns).all():
        upper = np.triu(np.ones(values.shape, bool), 1)
        for half in (upper, upper.T):
            if not values[half].any() and (np.abs(values.T[half]) > slack).any():
                notice(f"{grid.source}: one triangle is all 0, so the other is mirrored")
                values = np.where(half, np.nan, values)

    place, full = np.ix_(matrix.rows, matrix.columns), np.full((len(firms),) * 2, np.nan)
    full[place] = values
    if not nearest:
        matrix.refuse(
            np.abs(values - full.T[place]) > slack,
            "differs from its mirror image; a correlation matrix must be symmetric. To take the "
            "nearest valid one, give --nearest-correlation",
        )
    full = np.where(np.isnan(full), full.T, full)
    np.fill_diagonal(full, np.nan_to_num(full.diagonal(), nan=1.0))
    if np.isnan(full).any():
        i, j = np.argwhere(np.isnan(full))[0]
        raise ValueError(
            f"{grid.source}: the correlation has no entry for {firms[i]!r} and {firms[j]!r}"
        )
    return _repaired(full, firms, grid.source, nearest)


def _refuse_missing_firms(matrix: LabelledMatrix, firms: Sequence[str]) -> None:
    """Only a triangle without its diagonal may lack a row, and then another firm's column."""
    rows, columns = (set(range(len(firms))) - set(side) for side in (matrix.rows, matrix.columns))
    if (rows or columns) and not (len(rows) == len(columns) == 1 and rows != columns):
        side, missing = ("row", rows) if rows else ("column", columns)
        raise ValueError(
            f"{matrix.body.source}: the correlation has no {side} for {firms[min(missing)]!r}"
        )


def _last_digit(values: np.ndarray) -> float:
    """The step to which the values are rounded, taken to lie between 1e-6 and 0.01."""
    known = values[~np.isnan(values)]
    exact = (d for d in range(2, 6) if np.allclose(known, known.round(d), 0, 1e-12))
    return 10.0 ** -next(exact, 6)


def _repaired(matrix: np.ndarray, firms: Sequence[str], source: str, nearest: bool) -> np.ndarray:
    """``matrix`` if it is valid, else the nearest valid one, with a notice.

    Unless ``nearest`` is set, no entry may move by more than one in its last digit.
    """
    smallest, n = np.linalg.eigvalsh((matrix + matrix.T) / 2)[0], len(matrix)
    defects = (matrix - matrix.T, matrix.diagonal() - 1, np.maximum(np.abs(matrix) - 1, 0))
    if smallest >= -_EXACT * n and all(np.abs(defect).max() <= _EXACT for defect in defects):
        return matrix
    allowed = np.inf if nearest else _last_digit(matrix) + _EXACT
    if smallest >= -allowed * n:  # or else no change that small can help
        valid = nearest_correlation(matrix)
        change = np.abs(valid - matrix)
        i, j = np.unravel_index(change.argmax(), change.shape)
        if change[i, j] <= allowed:
            notice(
                f"{source} is not quite a correlation matrix, so the nearest valid one is used; "
                f"the largest change is {change[i, j]:.2g}, for {firms[i]!r} and {firms[j]!r}"
            )
            return valid
    raise ValueError(
        f"{source} is not a correlation matrix: it must be positive semidefinite, but its smallest "
        f"eigenvalue is {smallest:.3g}, more than rounding explains. To take the nearest valid "
        "one, give --nearest-correlation, or nearest=True to BalanceSheets.correlation"
    )


def nearest_correlation(matrix: np.ndarray) -> np.ndarray:
    """The nearest correlation matrix in the Frobenius norm.

    Higham's (2002) method: project in turn on the positive semidefinite matrices, with Dykstra's
    correction, and on those with a unit diagonal. The last scaling makes the result valid even if
    the steps run out.
    """
    shifted = (matrix + matrix.T) / 2
    for _ in range(_MOST_STEPS):
        values, vectors = np.linalg.eigh(shifted)
        semidefinite = (vectors * np.maximum(values, 0)) @ vectors.T
        gap = 1 - semidefinite.diagonal()
        if np.abs(gap).max() < 1e-9:
            break
        shifted = shifted + np.diag(gap)
    scale = np.sqrt(semidefinite.diagonal())
    valid = semidefinite / np.outer(scale, scale)
    return np.clip((valid + valid.T) / 2, -1, 1)
