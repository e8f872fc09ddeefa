"""Networks, markets and plain reference code that several test modules share.

Each new shape costs seconds of compilation, so most tests draw on the few here.
"""

import jax
import numpy as np

import jaxgreeks as jg

KEY = jax.random.key(0)
N = 5
NORMALS = np.random.default_rng(0).standard_normal((64, N))


def shares(rng, n, held, fill=0.7):
    """A random holdings matrix whose columns sum to at most ``held``."""
    matrix = rng.random((n, n)) * (rng.random((n, n)) < fill) * (1 - np.eye(n))
    return matrix / np.maximum(matrix.sum(axis=0), 1e-9) * held * rng.uniform(0.5, 1, n)


def mixed(seed=0, n=N, **options):
    """Firms that hold each other's equity and debt."""
    rng = np.random.default_rng(seed)
    return jg.Network(rng.uniform(1, 2, n), shares(rng, n, 0.6), shares(rng, n, 0.4), **options)


def market(seed=0, rate=0.03, correlation=0.3, n=N):
    rng = np.random.default_rng(seed + 100)
    return jg.Market(rng.uniform(0.7, 1.4, n), rng.uniform(0.2, 0.5, n), rate, 1.5, correlation)


def ring(n, weight):
    return weight * np.roll(np.eye(n), 1, axis=1)


def picard(debt, debt_holdings, equity_holdings, assets, alpha=1.0, beta=1.0, steps=400):
    """Equity and ranked debt at the greatest solution, by plain iteration on ``[paths, n]``."""
    debt = np.atleast_2d(debt)
    owed = np.reshape(debt_holdings, (len(debt), *np.shape(equity_holdings)))
    senior = (np.cumsum(debt, axis=0) - debt)[:, None]
    assets = np.atleast_2d(assets)
    equity, paid = np.full(assets.shape, 1e3), debt[:, None] + 0 * assets
    for _ in range(steps):
        income = equity @ equity_holdings.T + np.einsum("rij,rpj->pi", owed, paid)
        funds = np.where(
            assets + income >= debt.sum(0), assets + income, alpha * assets + beta * income
        )
        equity, paid = np.maximum(funds - debt.sum(0), 0), np.clip(funds - senior, 0, debt[:, None])
    return equity, paid


def assert_trees_close(actual, expected, tolerance=1e-9):
    actual, expected = (jax.tree.leaves_with_path(tree) for tree in (actual, expected))
    assert len(actual) == len(expected) > 0
    for (path, x), (_, y) in zip(actual, expected, strict=True):
        assert np.shape(x) == np.shape(y), path
        np.testing.assert_allclose(x, y, rtol=tolerance, atol=tolerance, err_msg=str(path))


def assert_within_errors(actual, expected, *errors, sigmas=4.5):
    """Compare estimates, given the standard error of each side that has one."""
    error = np.sqrt(sum(np.square(e) for e in errors))
    np.testing.assert_array_less(np.abs(np.asarray(actual) - expected), sigmas * error + 1e-12)
