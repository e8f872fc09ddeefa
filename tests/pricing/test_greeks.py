"""First-order Greeks on given draws, where every comparison is exact."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from tests.cases import NORMALS, N, assert_trees_close, market, mixed, ring, shares


def summed(greeks):
    """Sum the Greeks, though not the prices, over firms."""
    names = ("delta", "vega", "rho", "theta")
    return {name: jax.tree.map(lambda x: x.sum(axis=0), getattr(greeks, name)) for name in names}


def check_against_w(network, at, normals=NORMALS, totals=True):
    expected = jg.analytic.greeks(network, at, normals=normals)
    assert_trees_close(jg.greeks(network, at, normals=normals), expected)
    if totals:
        total = jg.total_greeks(network, at, normals=normals)
        assert_trees_close(
            {name: getattr(total, name) for name in summed(expected)}, summed(expected)
        )
        assert_trees_close(total.stderr.system, expected.stderr.system)


@pytest.mark.parametrize("rate", [0.05, -0.02])
@pytest.mark.parametrize("correlation", [0.3, 0.0, -0.2, 1.0, -0.25])
def test_autodiff_equals_w(rate, correlation):
    check_against_w(mixed(1), market(1, rate, correlation))


@pytest.mark.parametrize("rank", [N, 2, 1])
def test_correlation_matrices_may_be_singular(rank):
    loadings = np.random.default_rng(rank).standard_normal((N, rank))
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    check_against_w(mixed(), market(correlation=loadings @ loadings.T), totals=False)


def test_hard_cases():
    none, tiny = np.zeros((N, N)), eqx.tree_at(lambda m: m.spot, market(), 1e-4 * market().spot)
    check_against_w(mixed(), eqx.tree_at(lambda m: m.volatility, market(), jnp.zeros(N)))
    check_against_w(jg.Network([0, 1, 1, 0, 2], ring(N, 0.5), ring(N, 0.2)), market())
    check_against_w(jg.Network(np.arange(1, 6), ring(N, 1.0), none), tiny)
    check_against_w(jg.Network(1.0, ring(N, 0.9999), none), tiny)


def test_paths_with_few_and_many_defaults_in_one_block():
    rng, n = np.random.default_rng(0), 45
    network = jg.Network(1.0, shares(rng, n, 0.6, 0.08), shares(rng, n, 0.2, 0.05))
    at, normals = jg.Market(0.9, 0.4, 0.02, correlation=0.7), rng.standard_normal((300, n))
    check_against_w(network, at, normals)


def test_shared_assets_and_sparse_holdings_over_several_blocks():
    rng, n = np.random.default_rng(0), 45
    owed = scipy.sparse.csr_array(shares(rng, n, 0.7, 0.08))
    network = jg.Network(rng.uniform(1, 2, n), owed, asset_holdings=rng.random((n, 3)) * 0.8)
    normals = 2 * rng.standard_normal((150, 3))
    check_against_w(network, market(n=3, correlation=None), normals, totals=False)


def test_one_firm_in_float32():
    network, at, normals = jg.Network(1.0), jg.Market(1.1, 0.3, 0.02), NORMALS[:, :1]
    expected = jax.device_get(jg.analytic.greeks(network, at, normals=normals))
    with jax.enable_x64(False):
        result = jg.greeks(jg.Network(1.0), jg.Market(1.1, 0.3, 0.02), normals=normals)
    assert result.delta.debt.dtype == np.float32
    assert_trees_close(result, expected, 1e-5)


def test_gradient_of_price_matches_finite_differences_in_every_input():
    flat, rebuild = jax.flatten_util.ravel_pytree((mixed(), market()))
    weights = np.random.default_rng(0).standard_normal((2, N))

    def portfolio(flat):
        prices = jg.price(*rebuild(flat), normals=NORMALS)
        return weights[0] @ prices.equity + weights[1] @ prices.debt

    expected = [
        (portfolio(flat + h) - portfolio(flat - h)) / 2e-6 for h in 1e-6 * np.eye(len(flat))
    ]
    np.testing.assert_allclose(jax.jit(jax.grad(portfolio))(flat), expected, atol=1e-6)


def test_singular_correlation_spoils_only_its_own_derivative():
    at = market(correlation=1.0)
    gradient = jax.grad(lambda m: jg.price(mixed(), m, normals=NORMALS).value.sum())(at)
    assert_trees_close(gradient.spot, jg.total_greeks(mixed(), at, normals=NORMALS).delta.value)
    assert np.isnan(gradient.correlation)


def test_vmap_over_markets_and_networks():
    pairs = [(mixed(seed), market(seed)) for seed in range(3)]
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *pairs)
    batch = jax.vmap(lambda n, m: jg.total_greeks(n, m, normals=NORMALS))(*stacked)
    for i, pair in enumerate(pairs):
        expected = jg.total_greeks(*pair, normals=NORMALS)
        assert_trees_close(jax.tree.map(lambda x, i=i: x[i], batch), expected)


def test_results_follow_a_change_of_currency_unit():
    network, at = mixed(), market()
    scaled = jg.greeks(
        jg.Network(1e9 * network.debt, network.debt_holdings, network.equity_holdings),
        replace(at, spot=1e9 * at.spot),
        normals=NORMALS,
    )
    result = jg.greeks(network, at, normals=NORMALS)
    assert_trees_close((scaled.delta, scaled.spread), (result.delta, result.spread))
    np.testing.assert_allclose(scaled.vega.debt, 1e9 * result.vega.debt, rtol=1e-9)


def test_new_values_and_names_do_not_recompile(caplog):
    jg.total_greeks(mixed(), market(), normals=NORMALS)
    with jax.log_compiles():
        jg.total_greeks(mixed(7, names=list("abcde")), market(7, 0, 0.1), normals=-NORMALS)
    assert "Compiling" not in caplog.text


def test_values_that_bypass_the_constructors_are_checked():
    bad_spot = eqx.tree_at(lambda m: m.spot, market(), market().spot.at[3].set(-1))
    with pytest.raises(ValueError, match="spot of asset 3"):
        jg.total_greeks(mixed(), bad_spot, normals=NORMALS)
    with pytest.raises(ValueError, match="normals: row 9"):
        jg.total_greeks(
            mixed(), market(), normals=np.where(np.arange(64)[:, None] == 9, np.nan, NORMALS)
        )
    closed = eqx.tree_at(lambda n: n.equity_holdings, mixed(), jnp.asarray(ring(N, 1.0)))
    with pytest.raises(RuntimeError, match="did not converge"):
        jg.total_greeks(closed, market(), normals=NORMALS)
