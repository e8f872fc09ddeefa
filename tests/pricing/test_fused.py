"""The kernel's one pass from draws to sums equals its definition in JAX, entry by entry."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks._base import native
from tests.cases import KEY, NORMALS, N, assert_trees_close, market, mixed, shares

pytestmark = pytest.mark.skipif(not native.in_use(), reason="the native kernel is not in use")


def by_definition(function, network, market, **options):
    """The same call, as if the case were not the common one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxgreeks.pricing.simulation.is_common_case", lambda *_: False)
        return function(network, market, **options)


def ranked():
    rng = np.random.default_rng(1)
    debt = rng.uniform(0.3, 0.8, (2, N)) * (rng.random((2, N)) < 0.8)  # some ranks are empty
    owed = np.stack([shares(rng, N, 0.5), shares(rng, N, 0.7)])
    loadings = jg.Factors(rng.uniform(-0.6, 0.6, (N, 2)))
    spot = rng.uniform(0.6, 2.5, N)
    return jg.Network(debt, owed, shares(rng, N, 0.3)), jg.Market(spot, 0.2, 0.01, 2, loadings)


def dense_and_safe():
    rng = np.random.default_rng(2)
    network = jg.Network(np.ones(40), shares(rng, 40, 0.3, fill=0.9))
    return network, jg.Market(rng.uniform(1.0, 1.2, 40), 0.06, correlation=0.5)


def sparse_and_independent():
    rng = np.random.default_rng(3)
    network = jg.Network(np.ones(50), scipy.sparse.csr_array(shares(rng, 50, 0.8, fill=0.06)))
    volatility = np.r_[0, rng.uniform(0.1, 0.4, 49)]
    return network, jg.Market(np.r_[rng.uniform(0.3, 1.6, 49), 0], volatility)


CASES = {
    "mixed": lambda: (mixed(), market()),
    "ranked": ranked,
    "dense": dense_and_safe,
    "sparse": sparse_and_independent,
}


@pytest.mark.parametrize("sampling", ["sobol", "plain"])
@pytest.mark.parametrize("case", CASES)
def test_total_greeks_and_their_errors(case, sampling):
    arguments, options = CASES[case](), {"key": KEY, "paths": 1000, "sampling": sampling}
    traced = jax.jit(jg.total_greeks, static_argnames=("paths", "sampling"))  # so it never warns
    expected = by_definition(jax.jit(lambda *x, **_: jg.total_greeks(*x, **options)), *arguments)
    assert_trees_close(traced(*arguments, **options), expected)


@pytest.mark.parametrize("function", [jg.price, jg.default_probability])
@pytest.mark.parametrize("options", [{"key": KEY}, {"normals": NORMALS[:37]}])
def test_prices_and_probabilities(function, options):
    expected = by_definition(function, *ranked(), **options)
    assert_trees_close(function(*ranked(), **options), expected)


def test_nested_batches_of_networks_and_keys():
    networks = jax.tree.map(lambda *x: np.stack(x), *map(mixed, range(3)))
    keys = jax.random.split(KEY, 2)

    def one(network, key):
        return jg.total_greeks(network, market(), key=key, paths=256)

    found = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(networks, keys)
    for i, k in np.ndindex(3, 2):
        expected = by_definition(lambda network, _, k=k: one(network, keys[k]), mixed(i), None)
        assert_trees_close(jax.tree.map(lambda x, at=(i, k): x[at], found), expected)


def test_the_common_case_is_one_call_of_the_kernel():
    def lowered(function):
        return jax.jit(function).lower(market().spot).as_text()

    def value(spot):
        return jg.price(mixed(), jg.Market(spot, 0.3), key=KEY).value.sum()

    assert "replicate_sums" in lowered(value)
    assert "solve_adjoint" in lowered(jax.grad(value))
