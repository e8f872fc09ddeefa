"""The engine under JAX's strictest rules for broadcasting and for mixing types."""

import jax
import numpy as np
import pytest

import jaxgreeks as jg
from tests.cases import KEY, NORMALS, N, assert_trees_close, market, mixed

COSTLY = mixed(recovery_external=0.7)
JUMPING = jg.Market(np.ones(N), 0.3, jumps=jg.Jumps(0.1, -0.2, 0.1))
FEW = dict(key=KEY, paths=16, sampling="plain")


def gradient(network, at, **options):
    return jax.grad(lambda n, m: jg.price(n, m, **options).value.sum(), (0, 1))(network, at)


CALLS = {
    "clear": lambda: jax.jacfwd(lambda a: jg.clear(COSTLY, a).value)(np.ones(N)),
    "greeks": lambda: jg.greeks(mixed(), market(), normals=NORMALS),
    "W": lambda: jg.analytic.greeks(mixed(), market(), normals=NORMALS),
    "totals": lambda: jg.total_greeks(mixed(), market(), key=KEY, paths=1024),
    "gradient": lambda: gradient(mixed(), market(), normals=NORMALS),
}
# Tracing finds every breach of the rules, so the dearer programs need not be compiled.
TRACED = {
    "costs": lambda: (gradient(COSTLY, JUMPING, key=KEY), jg.greeks(COSTLY, JUMPING, key=KEY)),
    "second order": lambda: jg.second_order_greeks(mixed(), market(), key=KEY),
    "defaults": lambda: jax.jacrev(lambda m: jg.default_probability(mixed(), m, drift=0.1, **FEW))(
        market()
    ),
}


def strictly(call):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return call()


@pytest.mark.parametrize("name", CALLS)
def test_results_are_the_same(name):
    assert_trees_close(strictly(CALLS[name]), CALLS[name](), 1e-12)


@pytest.mark.parametrize("name", TRACED)
def test_programs_lower(name):
    assert "stablehlo" in strictly(lambda: jax.jit(TRACED[name]).lower().as_text())
