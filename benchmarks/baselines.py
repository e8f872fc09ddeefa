"""Other ways to the same Greeks, for networks with one rank of debt and no equity holdings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.linalg

import jaxgreeks as jg

TOLERANCE = 1e-12  # the engine's own


def _solve(step: Callable[..., jax.Array], start: jax.Array, assets: jax.Array) -> jax.Array:
    solver = optimistix.FixedPointIteration(TOLERANCE, TOLERANCE)
    adjoint = optimistix.ImplicitAdjoint()
    return optimistix.fixed_point(step, solver, start, assets, max_steps=999, adjoint=adjoint).value


def _split(value: jax.Array) -> jax.Array:
    return jnp.stack([jnp.maximum(value - 1, 0), jnp.minimum(value, 1)])


def for_claims(holdings: jax.Array, assets: jax.Array) -> jax.Array:
    """The paper's fixed point, in the 2n claims."""
    return _solve(lambda x, a: _split(a + holdings @ x[1]), _split(assets), assets)


def for_values(holdings: jax.Array, assets: jax.Array) -> jax.Array:
    """The engine's fixed point, in the n firm values: a faster baseline."""
    return _split(_solve(lambda v, a: a + holdings @ jnp.minimum(v, 1), assets, assets))


def optimistix_greeks(
    clear: Callable[..., jax.Array], holdings: jax.Array, totals: bool
) -> Callable[..., Any]:
    """Greeks without standard errors, from a vmapped Optimistix fixed point.

    The result takes ``(spot, volatility, rate, maturity)`` and the normals.
    """

    def prices(parameters: tuple, normals: jax.Array) -> jax.Array:
        spot, volatility, rate, maturity = parameters
        growth = (rate - volatility**2 / 2) * maturity + volatility * maturity**0.5 * normals
        claims = jax.vmap(clear, (None, 0))(holdings, spot * jnp.exp(growth))
        return jnp.exp(-rate * maturity) * claims.mean(axis=0)

    return jax.jit(jax.jacrev(lambda *a: prices(*a).sum(axis=1)) if totals else jax.jacfwd(prices))


def optimistix_delta(
    network: jg.Network, volatility: Any, correlation: float, paths: int
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Total Delta from a spot and a key, by plain sampling, in units of each firm's debt."""
    debt, owed = network.debt, network.debt_holdings
    owed = owed.todense() if isinstance(owed, jg.SparseMatrix) else owed
    holdings = jnp.asarray(owed * debt / debt[:, None])

    def value(spot: jax.Array, key: jax.Array) -> jax.Array:
        z = jax.random.normal(key, (paths, len(debt) + 1))
        z = correlation**0.5 * z[:, :1] + (1 - correlation) ** 0.5 * z[:, 1:]
        assets = spot / debt * jnp.exp(volatility * z - volatility**2 / 2)
        return jnp.mean(jax.vmap(for_values, (None, 0))(holdings, assets).sum(axis=1) @ debt)

    return lambda spot, key: jax.grad(value)(spot, key)


def assert_agrees(result: Any, expected: tuple, axis: int = 0) -> None:
    """Compare the engine's Greeks with those above, which have equity and debt along ``axis``."""
    theta = jax.tree.map(jnp.negative, result.theta)
    for found, other in zip((result.delta, result.vega, result.rho, theta), expected, strict=True):
        claims = np.stack([found.equity, found.debt], axis)
        np.testing.assert_allclose(claims, other, rtol=1e-9, atol=1e-9)


def numpy_delta(holdings: np.ndarray, spot: float, normals: np.ndarray) -> np.ndarray:
    """The paper's method, a path at a time: Picard iteration, then the 2n x 2n system."""
    n = len(holdings)
    stacked = np.block([[np.zeros((n, n)), holdings]] * 2)
    delta = np.zeros((2 * n, n))
    for z in normals:
        growth = np.exp(0.4 * z - 0.08)
        debt, last = np.ones(n), np.zeros(n)
        while np.abs(debt - last).max() > TOLERANCE:
            debt, last = np.minimum(spot * growth + holdings @ debt, 1), debt
        active = np.concatenate([debt == 1, debt < 1])[:, None]
        direct = active * np.vstack([np.diag(growth)] * 2)
        delta += scipy.linalg.solve(np.eye(2 * n) - active * stacked, direct, check_finite=False)
    return delta.reshape(2, n, n) / len(normals)
