"""Cases where plain iteration is too slow or stops too early."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks.clearing.portable import linear, values
from jaxgreeks.clearing.system import assemble, unpack
from tests.cases import N, ring, shares

NONE = np.zeros((N, N))


@jax.jit
def cleared_with_delta(network, assets):
    return jg.clear(network, assets), jax.grad(lambda a: jg.clear(network, a).value.sum())(assets)


@pytest.mark.parametrize(
    ("owed", "owned", "assets", "value"),
    [(0.9999, 0, 5e-5, 0.5), (0, 0.9999, 1.5, 5001), (0.9999, 0.9999, 3e-4, 3)],
)
def test_column_sums_near_one(owed, owned, assets, value):
    network = jg.Network(np.ones(N), ring(N, owed), ring(N, owned))
    result, delta = cleared_with_delta(network, np.full(N, assets))
    np.testing.assert_allclose(result.value, value, rtol=1e-10)
    np.testing.assert_allclose(delta, 1e4, rtol=1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_nearly_and_wholly_closed_networks(seed):
    rng = np.random.default_rng(seed)
    owed, owned = shares(rng, N, 1, 0.4) + ring(N, 0.1), shares(rng, N, 1, 0.4) + ring(N, 0.1).T
    owed *= (1.0, 0.9999)[seed % 2] / owed.sum(axis=0)
    owned *= (0, 0.5, 0.9999)[seed % 3] / owned.sum(axis=0)
    debt, assets = rng.uniform(0.5, 2, N), 10 ** rng.uniform(-7, -2) * rng.random(N)
    result, _ = cleared_with_delta(jg.Network(debt, owed, owned), assets)
    # The exact solution of the linear piece, and the proof that it is the right piece.
    solvent = np.asarray(result.solvent)
    slope = owned * solvent + owed * ~solvent
    value = np.linalg.solve(np.eye(N) - slope, assets + (owed - owned) @ (debt * solvent))
    assert ((value > debt) == solvent).all()
    np.testing.assert_allclose(result.value, value, rtol=1e-8)


def test_sizes_a_billion_apart():
    size = np.array([1e9, 1e9, 1, 1, 1e-3])
    owed = NONE.copy()
    owed[0, 1] = owed[1, 0] = 0.1
    owed[2, 3] = owed[3, 2] = 0.9
    owed[4, 0] = 1e-13
    assets = size * [0.45, 0.45, 0.05, 0.05, 0.2]
    result, delta = cleared_with_delta(jg.Network(size, owed, NONE), assets)
    np.testing.assert_allclose(result.debt, size * [0.5, 0.5, 0.5, 0.5, 0.25], rtol=1e-11)
    np.testing.assert_allclose(delta, [1 / 0.9, 1 / 0.9, 10, 10, 1], rtol=1e-11)


def test_a_firm_without_debt_never_defaults():
    network = jg.Network([0, 0, 1, 1, 1], NONE, ring(N, 0.5))
    result, _ = cleared_with_delta(network, np.array([2.0, 0, 0, 0, 0]))
    assert result.solvent.tolist() == [True, True, False, False, False]
    assert result.equity.tolist() == [2, 0, 0, 0, 0]


@pytest.mark.parametrize(("n", "form"), [(500, np.asarray), (3000, scipy.sparse.csr_array)])
def test_long_default_chains(n, form):
    chain = scipy.sparse.eye_array(n, k=-1)
    chain = form(chain.toarray() if form is np.asarray else chain)
    assets = jnp.full(n, 0.1 / n).at[0].set(0.5)
    result, delta = cleared_with_delta(jg.Network(1.0, chain), assets)
    np.testing.assert_allclose(result.debt, np.cumsum(assets), rtol=1e-11)
    np.testing.assert_allclose(delta, np.arange(n, 0, -1), rtol=1e-11)


def test_a_large_sparse_network_with_column_sums_near_one():
    rng, n = np.random.default_rng(0), 1500
    links = sum(scipy.sparse.eye_array(n).tocsr()[rng.permutation(n)] for _ in range(3)).tolil()
    links.setdiag(0)
    owed = scipy.sparse.csr_array(links * (0.9999 / links.sum(axis=0)))
    assets = rng.uniform(0, 1e-4, n)
    result, delta = cleared_with_delta(jg.Network(1.0, owed), assets)
    assert not result.solvent.any()
    expected = np.linalg.solve(np.eye(n) - owed.toarray(), assets)
    np.testing.assert_allclose(result.debt, expected, rtol=1e-9)
    np.testing.assert_allclose(delta, 1e4, rtol=1e-9)


def test_float32_works_to_its_own_precision():
    with jax.enable_x64(False):
        network = jg.Network(np.ones(N), ring(N, 0.999), ring(N, 0.5))
        result, delta = cleared_with_delta(network, jnp.full(N, 5e-4))
        assert result.value.dtype == delta.dtype == np.float32
        np.testing.assert_allclose(result.value, 0.5, rtol=1e-3)
        np.testing.assert_allclose(delta, 1e3, rtol=1e-3)


def test_default_costs_that_cancel_most_of_a_value():
    owed, assets = np.array([[0, 1, 0.23], [0, 0, 0.76], [0, 0, 0]]), [0.0182, 0.0008, 0.0008]
    result = jg.clear(jg.Network([0.5, 1, 1], owed, recovery_external=0.1), assets)
    np.testing.assert_allclose(result.debt, [1.9792e-3, 1.408e-4, 8e-5], rtol=1e-12)


def test_small_firms_that_live_on_thin_junior_payouts():
    senior = np.array([[0, 0.99, 0, 0], [0.5, 0, 0.99, 0.3], [0.49, 0, 0, 0.69], [0, 0, 0, 0]])
    junior = np.array([[0, 1.0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 0], [1, 0, 0, 0]])
    debt = np.array([[0.18, 0.18, 0.43, 0.83], [0.27, 0.59, 0.03, 0.41]])
    assets = np.random.default_rng(25).uniform(0, 3e-3, (512, 4)) * [1, 1, 1, 0]
    result = jg.clear(jg.Network(debt, [senior, junior]), assets)
    paid = np.clip(result.value[:, None] - debt[0] * [[0], [1]], 0, debt)
    income = paid[:, 0] @ senior.T + paid[:, 1] @ junior.T
    np.testing.assert_allclose(result.value, assets + income, rtol=0, atol=1e-14)


@pytest.mark.parametrize("slow_paths", [1, 40])
def test_the_jax_solver_factorises_only_the_unsettled_paths(monkeypatch, slow_paths):
    solved, correct = [], linear.correct

    def counted(system, slopes, transpose, b, **options):
        jax.debug.callback(lambda: solved.append(b.shape[1]))
        return correct(system, slopes, transpose, b, **options)

    monkeypatch.setattr(values, "correct", counted)
    assets, slow = np.full((3, 2048), 2.0), np.arange(slow_paths) * 50 + 7
    assets[:, slow] = 1e-5
    system = assemble(unpack(jg.Network(1.0, ring(3, 0.9999))))
    found = jax.jit(lambda assets: values.solve(system, assets))(assets)
    np.testing.assert_allclose(found, np.where(assets < 1, 1e-5 / 1e-4, 2.9999), rtol=1e-9)
    assert slow_paths <= sum(solved) <= 4 * (slow_paths + 16)
