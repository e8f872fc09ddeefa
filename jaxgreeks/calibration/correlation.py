"""The correlation of external assets from the returns of equity.

Equity moves by ``dE = Delta dS``, so a firm's holdings correlate its shares with the others'. The
inverse takes that out: ``dS = Delta^-1 dE``, on each date with that date's market values.
"""

import numpy as np

from jaxgreeks.calibration.returns import FEWEST, History

_NEGLIGIBLE = 0.05  # of a firm's own move
_OWN = 1e-3  # the least share of variance left to an asset, so that all have a density


def asset_moves(history: History, delta: np.ndarray | None, equity: np.ndarray) -> np.ndarray:
    """The moves of each firm's external assets, ``[dates, firms]``, each up to a scale.

    A move is NaN if the firm's return is missing, or those of firms that matter to it.

    Args:
        delta: That of equity; ``None`` for no holdings.
        equity: Today's market values; 0 for a firm whose moves reach no other. Each history is
            scaled to end there, so it may be in another unit, or a share price.
    """
    returns = history.returns()
    if delta is None:
        return returns
    listed, weights = np.ix_(*[np.flatnonzero(equity)] * 2), np.eye(len(equity))
    weights[listed] = np.linalg.inv(delta[listed])
    weights = weights / weights.diagonal()[:, None] - np.eye(len(equity))

    dates, levels = np.arange(len(history.values)), np.ones_like(history.values)
    for firm in np.flatnonzero(equity):
        known = ~np.isnan(values := history.values[:, firm])
        levels[:, firm] = np.interp(dates, dates[known], values[known] / values[known][-1])
        levels[:, firm] *= equity[firm]
    levels, missing = np.sqrt(levels[1:] * levels[:-1]), np.isnan(returns)
    moves = returns + (np.nan_to_num(returns) * levels) @ weights.T / levels
    variance = np.nansum(returns**2, axis=0) / np.maximum(np.sum(~missing, axis=0), 1)
    unseen = (missing * variance * levels**2) @ weights.T**2 / levels**2
    return np.where(unseen > _NEGLIGIBLE**2 * variance, np.nan, moves)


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
