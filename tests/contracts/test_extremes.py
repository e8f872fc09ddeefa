"""A traced contract picks its extremes by position, and pays and moves as the function does."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

import jaxgreeks as jg
from jaxgreeks.contracts.tracing import ruin, trace


def extremes(assets, cleared):
    gaps = assets[:, None] * assets**2 - assets
    first = jnp.minimum(cleared.default_time.min(), 3)
    return jnp.hstack([gaps.max(), jax.jit(lambda x: x.min(axis=0))(gaps), first])


def test_values_and_slopes_are_those_of_the_function():
    network = jg.Network(np.ones(3))
    traced, (_, ruined) = trace(extremes, network, 1), ruin(network, jnp.ones(1), 0.0)
    assert not any(x in str(traced.program.jaxpr) for x in ("reduce_max", "reduce_min"))
    survivors = replace(ruined, default_time=jnp.full(3, jnp.inf))
    for cleared in (ruined, survivors):
        for assets in np.random.default_rng(0).normal(size=(4, 3)):
            path = (jnp.asarray(assets), cleared)
            np.testing.assert_allclose(traced(*path), extremes(*path))
            np.testing.assert_allclose(jax.jacrev(traced)(*path), jax.jacrev(extremes)(*path))
