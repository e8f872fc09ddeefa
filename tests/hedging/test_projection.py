import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks import hedging as h
from tests.cases import KEY

N = 5


def moved(network, seed, size=0.4):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda x: x + size * rng.normal(size=x.shape), network)


def loans(seed):
    rng = np.random.default_rng(seed)
    return np.exp(rng.normal(size=N)), rng.random((N, N)) * (1 - np.eye(N)) / N


def nearest(y, constraint):
    bounds = [(0, 0 if own else None) for own in np.eye(N).ravel()]
    return scipy.optimize.minimize(
        lambda x: (((x - y.ravel()) ** 2).sum() / 2, x - y.ravel()),
        np.zeros(N * N),
        jac=True,
        bounds=bounds,
        constraints=constraint,
        tol=1e-14,
    ).x.reshape(N, N)


def test_the_projection_is_the_nearest_valid_network():
    for seed in range(8):
        debt, held = loans(seed)
        start = jg.Network(debt, held, held, recovery_external=0.9)
        assert jax.tree.all(jax.tree.map(np.array_equal, h.project_network(start), start))
        stepped = moved(start, seed)
        valid = h.project_network(stepped)
        recovery = {"recovery_external": valid.recovery_external}
        jg.Network(valid.debt, valid.debt_holdings, valid.equity_holdings, **recovery)
        within = {"type": "ineq", "fun": lambda x: 1 - x.reshape(N, N).sum(axis=0)}
        expected = nearest(np.asarray(stepped.debt_holdings), within)
        np.testing.assert_allclose(valid.debt_holdings, expected, atol=1e-7)


def test_the_nearest_network_with_the_same_totals():
    for seed in range(8):
        debt, held = loans(seed)
        start = jg.Network(debt, held)

        def change(x, debt=debt, held=held):
            amounts = (x.reshape(N, N) - held) * debt
            return np.r_[amounts.sum(axis=0), amounts.sum(axis=1)]

        stepped = moved(start, seed, 0.2)
        valid = h.project_network(stepped, totals=start)
        same = {"type": "eq", "fun": lambda x, change=change: change(x)[1:]}
        np.testing.assert_array_equal(valid.debt, debt)
        np.testing.assert_allclose(change(np.asarray(valid.debt_holdings)), 0, atol=1e-10)
        expected = nearest(np.asarray(stepped.debt_holdings), same)
        np.testing.assert_allclose(valid.debt_holdings, expected, atol=1e-6)


def test_sparse_ranks_keep_their_pattern_and_totals():
    debt, held = loans(0)
    ranks = [scipy.sparse.coo_array(np.triu(held)), scipy.sparse.coo_array(held * (held > 0.05))]
    start = jg.Network([debt, 2 * debt], ranks)
    valid = jax.jit(lambda network: h.project_network(network, totals=start))(moved(start, 0, 0.05))
    for ours, given in zip(valid.debt_holdings, ranks, strict=True):
        change = (ours.to_scipy() - given).toarray() * debt
        assert np.abs(change).max() > 1e-3 and ours.data.min() >= 0
        np.testing.assert_allclose([change.sum(axis=0), change.sum(axis=1)], 0, atol=1e-10)


def test_rewiring_cuts_creditors_loss():
    start = network = jg.Network(np.ones(N), 0.15 * (1 - np.eye(N)))
    assets = np.linspace(0.25, 0.55, N) * np.exp(0.2 * jax.random.normal(KEY, (64, N)))
    loss = jax.value_and_grad(lambda network: N - jg.clear(network, assets).debt.sum() / 64)
    for _ in range(10):
        network = jax.tree.map(lambda x, g: x - 0.3 * g, network, loss(network)[1])
        network = h.project_network(network, totals=start)
    assert loss(network)[0] < 0.95 * loss(start)[0]


def test_nan_and_other_builds_are_refused():
    start = jg.Network(*loans(0))
    with pytest.raises(ValueError, match="NaN"):
        h.project_network(moved(start, 0, np.nan), totals=start)
    with pytest.raises(ValueError, match="same firms"):
        h.project_network(start, totals=jg.Network(np.ones(N)))


def test_with_totals_only_the_wiring_moves():
    loans, units = 0.15 * (1 - np.eye(3)), np.eye(3) + 0.1
    start = jg.Network(1.0, loans, asset_holdings=units, recovery_external=0.7)
    found = jg.hedging.project_network(jax.tree.map(lambda x: x + 0.1, start), totals=start)
    for name in ("debt", "asset_holdings", "recovery_external", "recovery_interbank"):
        np.testing.assert_allclose(getattr(found, name), getattr(start, name))
