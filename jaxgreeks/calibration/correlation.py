"""A correlation matrix, or factor loadings, from returns with gaps."""

import numpy as np

from jaxgreeks.calibration.market_values import FEWEST

_OWN = 1e-3  # the least share of variance left to an asset, so that all have a density


def pairwise(moves: np.ndarray) -> np.ndarray:
    """The correlation of each pair on the dates that both have; NaN if those are too few."""
    known, moves = 1.0 * ~np.isnan(moves), np.nan_to_num(moves)
    count = known.T @ known
    with np.errstate(divide="ignore", invalid="ignore"):
        sums = moves.T @ known
        spread = (moves**2).T @ known - sums**2 / count
        matrix = (moves.T @ moves - sums * sums.T / count) / np.sqrt(spread * spread.T)
    matrix = np.where((count >= FEWEST) & np.isfinite(matrix), matrix.clip(-1, 1), np.nan)
    np.fill_diagonal(matrix, 1)
    return matrix


def _filled(matrix: np.ndarray) -> np.ndarray:
    """With the mean of the known correlations in place of the others."""
    known = matrix[~np.isnan(matrix) & ~np.eye(len(matrix), dtype=bool)]
    return np.nan_to_num(matrix, nan=known.mean() if known.size else 0)


def as_matrix(matrix: np.ndarray) -> np.ndarray:
    """A valid correlation matrix: pairs from different dates need not make one."""
    values, vectors = np.linalg.eigh(matrix := _filled(matrix))
    if values[0] < _OWN:
        matrix = (vectors * np.maximum(values, _OWN)) @ vectors.T
        matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    return np.clip((matrix + matrix.T) / 2, -1, 1)


def as_loadings(matrix: np.ndarray, factors: int, near: np.ndarray | None = None) -> np.ndarray:
    """The loadings that best give the known entries off the diagonal: principal-axis factoring.

    The diagonal and the unknown entries are replaced in turn by what the loadings make of them.

    Args:
        near: Loadings to start from, and to rotate the result towards.
    """
    unknown = np.isnan(matrix) | np.eye(len(matrix), dtype=bool)
    if near is None:
        values, vectors = np.linalg.eigh(_filled(matrix))
        loadings = (vectors * np.sqrt(np.maximum(values, _OWN)))[:, : -factors - 1 : -1]
    else:
        loadings = near
    for _ in range(200):
        product = loadings @ loadings.T
        reduced = np.where(unknown, product, matrix)
        basis = np.linalg.qr(np.hstack([loadings, reduced @ loadings]))[0]
        values, vectors = np.linalg.eigh(basis.T @ reduced @ basis)
        loadings = (basis @ vectors * np.sqrt(np.maximum(values, 0)))[:, : -factors - 1 : -1]
        loadings /= np.sqrt(np.maximum(np.sum(loadings**2, axis=1) / (1 - _OWN), 1))[:, None]
        if np.abs(loadings @ loadings.T - product).max() < 1e-5:
            break
    if near is None:
        return loadings * np.where(loadings.sum(axis=0) < 0, -1, 1)
    left, _, right = np.linalg.svd(loadings.T @ near)
    return loadings @ left @ right
