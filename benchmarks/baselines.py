"""Other ways to the same Greeks, for networks with unit debt and no equity holdings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.linalg

TOLERANCE = 1e-12  # the engine's own


def optimistix_greeks(holdings: jax.Array) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Total and full Greeks, without standard errors, from a vmapped Optimistix fixed point.

    It solves for the n firm values, as the engine does, and not for the paper's 2n claims. Both
    functions take ``(spot, volatility, rate, maturity)`` and the normals.
    """

    def path(parameters: tuple, z: jax.Array) -> jax.Array:
        spot, volatility, rate, maturity = parameters
        assets = spot * jnp.exp(
            (rate - volatility**2 / 2) * maturity + volatility * maturity**0.5 * z
        )
        value = optimistix.fixed_point(
            lambda v, a: a + holdings @ jnp.minimum(v, 1),
            optimistix.FixedPointIteration(TOLERANCE, TOLERANCE),
            assets,
            assets,
            max_steps=1000,
            adjoint=optimistix.ImplicitAdjoint(),
        ).value
        claims = jnp.stack([jnp.maximum(value - 1, 0), jnp.minimum(value, 1)])
        return jnp.exp(-rate * maturity) * claims

    def prices(parameters: tuple, normals: jax.Array) -> jax.Array:
        return jax.vmap(path, (None, 0))(parameters, normals).mean(axis=0)

    return jax.jit(jax.jacrev(lambda *a: prices(*a).sum(axis=1))), jax.jit(jax.jacfwd(prices))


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
