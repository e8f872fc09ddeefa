import json

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from tests.cases import N, assert_trees_close, market, mixed, picard, ring, shares


@pytest.mark.parametrize("seed", range(20))
def test_properties_of_random_networks(seed):
    rng, network = np.random.default_rng(seed), mixed(seed)
    debt, owed, owned = map(np.asarray, jax.tree.leaves(network))
    assets = rng.uniform(0, 2, N)
    result = jg.clear(network, assets)
    equity, paid = picard(debt, owed, owned, assets)
    assert_trees_close((result.equity, result.debt), (equity[0], paid[0, 0]), 1e-11)
    assert (result.solvent == (result.value > debt)).all()

    outside = (1 - owned.sum(0)) @ result.equity + (1 - owed.sum(0)) @ result.debt
    assert outside == pytest.approx(assets.sum(), rel=1e-11)
    richer = jg.clear(network, assets + rng.uniform(0, 0.3, N))
    assert (richer.equity >= result.equity).all() and (richer.debt >= result.debt).all()
    in_cents = jg.clear(jg.Network(1e11 * debt, owed, owned), 1e11 * assets)
    np.testing.assert_allclose(in_cents.value, 1e11 * result.value, rtol=1e-11)
    order = rng.permutation(N)
    shuffled = jg.Network(debt[order], owed[order][:, order], owned[order][:, order])
    np.testing.assert_allclose(jg.clear(shuffled, assets[order]).value, result.value[order])


def test_reference_payments(shared):
    for case in json.loads((shared / "reference" / "contagion.json").read_text()):
        exposures = np.array(case["exposures"])
        debt = case["external_liabilities"] + exposures.sum(axis=0)
        for expected in case["expected"]["clearing"]:
            network = jg.Network(
                debt,
                exposures / debt,
                recovery_external=expected["alpha"],
                recovery_interbank=expected["beta"],
            )
            result = jg.clear(network, np.subtract(case["external_assets"], case["shock"]))
            np.testing.assert_allclose(result.debt, expected["payments"], rtol=1e-11)


def test_all_derivatives_match_finite_differences():
    arguments = (mixed(), 0.7 * market().spot)
    flat, rebuild = jax.flatten_util.ravel_pytree(arguments)

    def claims(flat):
        result = jg.clear(*rebuild(flat))
        return jnp.concatenate([result.equity, result.debt])

    assert 0 < jg.clear(*arguments).solvent.sum() < N
    bumps = 1e-5 * np.eye(len(flat))
    expected = np.transpose([(claims(flat + h) - claims(flat - h)) / 2e-5 for h in bumps])
    np.testing.assert_allclose(jax.jit(jax.jacfwd(claims))(flat), expected, atol=1e-6)
    np.testing.assert_allclose(jax.jacrev(claims)(flat), expected, atol=1e-6)


def test_vmap_and_batches_equal_a_loop():
    networks = [mixed(0), jg.Network(np.ones(N), ring(N, 0.9999), ring(N, 0.2))]
    assets = np.array([np.ones(N), np.full(N, 1e-5)])
    stack = lambda trees: jax.tree.map(lambda *x: jnp.stack(x), *trees)  # noqa: E731
    expected = stack([jg.clear(n, a) for n, a in zip(networks, assets, strict=True)])
    assert_trees_close(jax.vmap(jg.clear)(stack(networks), assets), expected)
    many = np.random.default_rng(0).uniform(0, 2, (3, 700, N))
    equity, _ = picard(*map(np.asarray, jax.tree.leaves(networks[0])), many.reshape(-1, N))
    np.testing.assert_allclose(
        jg.clear(networks[0], many).equity.reshape(-1, N), equity, atol=1e-11
    )


@pytest.mark.parametrize("seed", range(12))
def test_ranks_and_default_costs_give_the_greatest_solution(seed):
    rng = np.random.default_rng(seed)
    debt = rng.uniform(0.2, 1, (3, N)) * (rng.random((3, N)) < 0.8)
    owed, owned = np.stack([shares(rng, N, 0.8) for _ in debt]), shares(rng, N, 0.7)
    assets, alpha, beta = rng.uniform(0, 1.5, (40, N)), rng.random(N), rng.random(N)
    network = jg.Network(debt, owed, owned, recovery_external=alpha, recovery_interbank=beta)
    result = jg.clear(network, assets)
    equity, paid = picard(debt, owed, owned, assets, alpha, beta)
    assert_trees_close((result.equity, result.debt), (equity, paid.swapaxes(0, 1)))
    outside = result.equity @ (1 - owned.sum(0)) + np.einsum(
        "prj,rj->p", result.debt, 1 - owed.sum(1)
    )
    np.testing.assert_allclose(outside + result.deadweight_loss.sum(axis=1), assets.sum(axis=1))


def test_sparse_kernels_equal_dense_ones_with_a_hub():
    rng, n = np.random.default_rng(0), 200
    owed, owned = shares(rng, n, 0.5, 0.02), shares(rng, n, 0.3, 0.01)
    owed[0, 1:] += 0.2
    owed[1:, 0] += 0.4 / n
    assets, weights = rng.uniform(0.2, 1.2, n), rng.standard_normal(n)
    run = jax.jit(jax.value_and_grad(lambda net: weights @ jg.clear(net, assets).value))
    dense, dense_gradient = run(jg.Network(1.0, owed, owned))
    sparse, gradient = run(jg.Network(1.0, *map(scipy.sparse.csc_array, (owed, owned))))
    assert sparse == pytest.approx(float(dense), rel=1e-11)
    expected = np.where(owed > 0, dense_gradient.debt_holdings, 0)
    np.testing.assert_allclose(gradient.debt_holdings.to_scipy().toarray(), expected, atol=1e-10)


@pytest.mark.parametrize("fill", [0.03, 0.1, 0.9])
def test_random_dense_holdings_solve_the_equation(fill):
    rng, n = np.random.default_rng(1), 50
    owed, assets = shares(rng, n, 0.8, fill), rng.uniform(0.1, 1, n)
    _, paid = picard(np.ones(n), owed, 0 * owed, assets)
    np.testing.assert_allclose(jg.clear(jg.Network(1.0, owed), assets).debt, paid[0, 0], rtol=1e-11)


@pytest.mark.parametrize("n", [50, 260])
@pytest.mark.parametrize("longest", [1, 8, 9, 12, 13, 49])
def test_every_kernel_for_dense_holdings_solves_the_equation(n, longest):
    rng, owed = np.random.default_rng(1), ring(n, 0.4)
    owed[7] = 0
    owed[7, n - longest :][np.arange(n - longest, n) != 7] = 0.4
    assets = rng.uniform(0.01, 0.5, n)
    debt = 1 + 20 * (np.arange(n) == 7)
    _, paid = picard(debt, owed, 0 * owed, assets)
    np.testing.assert_allclose(
        jg.clear(jg.Network(debt, owed), assets).debt, paid[0, 0], rtol=1e-11
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda f, x: f(x),
        lambda f, x: jax.jit(f)(x),
        lambda f, x: jax.jit(jax.grad(f))(x),
    ],
)
def test_a_failed_solve_raises(call):
    def value(share):
        network = eqx.tree_at(lambda n: n.equity_holdings, mixed(), share * ring(N, 1.0))
        return jg.clear(network, 5.0).value.sum()

    assert np.isfinite(np.asarray(call(value, 0.5)))
    with pytest.raises(Exception, match="did not converge"):
        jax.block_until_ready(call(value, 1.0))
    with pytest.raises(Exception, match=r"more than 100%.*firm 0"):
        jax.block_until_ready(call(value, 1.5))


def test_known_arguments_work_inside_jit():
    network = mixed()
    assert_trees_close(jax.jit(lambda: jg.clear(network, 0.7))(), jg.clear(network, 0.7))


def test_a_derivative_that_does_not_exist_raises():
    network = jg.Network(np.ones(N), ring(N, 1.0), np.zeros((N, N)))
    assert jg.clear(network, 0.0).debt.tolist() == [1] * N
    with pytest.raises(RuntimeError, match="holds all of its own debt"):
        jax.grad(lambda a: jg.clear(network, a).debt.sum())(jnp.zeros(N))
