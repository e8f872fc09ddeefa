"""Reverse stress tests against closed forms, and against grids cleared by plain iteration."""

import jax
import numpy as np
import pytest
from scipy import sparse

import jaxgreeks as jg
from tests.cases import picard, shares

NAMES = ["Alder", "Birch", "Cedar"]
NONE = np.zeros((3, 3))


def happens(network, assets, event):
    """The event on each row of ``assets``, without the engine's solver."""
    debt = np.asarray(network.debt)
    costs = [network.recovery_external, network.recovery_interbank]
    costs = [np.asarray(x) for x in costs if x is not None]
    owed, owned = np.asarray(network.debt_holdings), np.asarray(network.equity_holdings)
    if network.asset_holdings is not None:
        assets = assets @ np.asarray(network.asset_holdings).T
    equity, paid = picard(debt, owed, owned, assets, *costs, steps=60)
    if "firm" in event:
        return equity[:, event["firm"]] == 0
    return debt.sum() - paid.sum(axis=(0, 2)) >= event["loss"]


def grid_distance(network, market, event, radius):
    """The nearest point of the event on a grid of normals, and on finer ones around the best."""
    size, sigma = len(market.spot), np.asarray(market.volatility)
    factor = np.linalg.cholesky(market.correlation)
    axis = np.linspace(-1, 1, {2: 101, 3: 21}[size])
    cube = np.stack(np.meshgrid(*[axis] * size), axis=-1).reshape(-1, size)
    best = np.zeros(size)
    for level in range(5):
        z = best + radius * cube / 4**level
        z = z[np.linalg.norm(z, axis=1) <= (np.linalg.norm(best) + 1e-9 if level else np.inf)]
        assets = np.asarray(market.spot) * np.exp(sigma * (z @ factor.T - sigma / 2))
        z = z[happens(network, assets, event)]
        best = z[np.argmin(np.linalg.norm(z, axis=1))]
    return np.linalg.norm(best)


def check(network, market, grid=True, **event):
    found = jg.risk.reverse_stress(network, market, **event)
    sigma, factor = np.asarray(market.volatility), np.linalg.cholesky(market.correlation)
    for scenario in (found, *found.alternatives):
        cleared = jg.clear(network, scenario.assets)
        loss = float((network.debt - cleared.debt).sum())
        assert loss >= event["loss"] if "loss" in event else not cleared.solvent[event["firm"]]
        assert scenario.loss == pytest.approx(loss, abs=1e-9)
        assert sorted(scenario.order) == list(np.flatnonzero(~cleared.solvent))
        x = np.log1p(scenario.move) / sigma + sigma / 2
        np.testing.assert_allclose(scenario.deviations, x, atol=1e-9)
        assert scenario.distance == pytest.approx(np.linalg.norm(np.linalg.solve(factor, x)))
        assert scenario.distance >= found.distance
    if grid:
        nearest = grid_distance(network, market, event, 1.3 * found.distance)
        assert 0.95 * nearest <= found.distance <= nearest * (1 + 1e-6)
    return found


def deviations_to(level, spot, sigma):
    return (np.log(np.divide(spot, level)) - np.square(sigma) / 2) / sigma


def random_case(seed, n, costs):
    rng = np.random.default_rng(seed)
    debt, owed, owned = rng.uniform(0.5, 3, n), shares(rng, n, 0.7), shares(rng, n, 0.3)
    recoveries = rng.uniform(0.3, 0.9, (2, n)) if costs else (1, 1)
    network = jg.Network(
        debt, owed, owned, recovery_external=recoveries[0], recovery_interbank=recoveries[1]
    )
    sigma = rng.uniform(0.05, 0.4, n)
    spot = np.maximum(debt - owed @ debt, debt / 5) * np.exp(sigma * rng.uniform(1, 3, n))
    correlation = np.corrcoef(rng.normal(size=(n, 8))) if seed % 2 else np.eye(n)
    return network, jg.Market(spot, sigma, correlation=correlation)


@pytest.mark.parametrize("costs", [False, True])
@pytest.mark.parametrize("n", [pytest.param(2, marks=pytest.mark.slow), 3])
def test_random_networks_against_a_grid(n, costs):
    for seed in range(4):
        network, market = random_case(seed, n, costs)
        check(network, market, firm=seed % n)
        check(network, market, loss=0.15 * float(network.debt.sum()))


def creditor(recovery, spot, sigma, owed=(0.5, 0.0)):
    """Cedar holds the shares ``owed`` of the debt of Alder and Birch."""
    network = jg.Network(
        [100.0] * 3,
        [[0, 0, 0], [0, 0, 0], [*owed, 0]],
        NONE,
        recovery_external=recovery,
        names=NAMES,
    )
    return network, jg.Market(spot, sigma, correlation=np.eye(3))


def test_a_firm_without_holdings_has_mertons_distance_to_default():
    network, _ = creditor(1, 1, 1)
    market = jg.Market([130.0, 140, 70], 0.1, 0.03, 2.0, 0.5 + 0.5 * np.eye(3))
    for drift, growth in ((None, 0.03), (0.08, 0.08)):
        found = jg.risk.reverse_stress(network, market, firm="Birch", drift=drift)
        distance = deviations_to(100, 140 * np.exp(2 * growth), 0.1 * 2**0.5)
        np.testing.assert_allclose(found.deviations, -distance * np.array([0.5, 1, 0.5]), 1e-6)
        assert found.distance == pytest.approx(distance, rel=1e-8)
        assert found.move[1] == pytest.approx(100 / 140 - 1) and not found.alternatives


@pytest.mark.parametrize("recovery", [1, 0.5])
def test_the_likeliest_way_runs_through_another_firm(recovery):
    found = check(*creditor(recovery, [150.0, 200, 53], [0.2, 0.1, 0.015]), firm=2)
    assert list(found.order) == [0, 2] and found.deviations[0] < -1.9
    (alone,) = found.alternatives
    assert list(alone.order) == [2]
    assert alone.distance == pytest.approx(deviations_to(50, 53, 0.015))


def test_a_corner_where_two_debtors_must_fail_together():
    spot, sigma = np.array([120.0, 140, 45]), np.array([0.1, 0.2, 0.01])
    found = check(*creditor(0.5, spot, sigma, (0.4, 0.45)), firm=2)
    corner = deviations_to(100, spot[:2], sigma[:2])
    np.testing.assert_allclose(found.deviations, [*-corner, 0], atol=1e-6)
    assert found.order[-1] == 2


def test_a_cascade_is_listed_in_its_order_although_all_fail_at_once():
    """Birch brings down Cedar, and Cedar brings down Alder, which has the least net worth."""
    owed = [[0, 0, 0.5], [0, 0, 0], [0, 0.5, 0]]
    network = jg.Network([100.0] * 3, owed, NONE, recovery_external=0.3)
    market = jg.Market([52.0, 130, 60], [0.005, 0.2, 0.01], correlation=np.eye(3))
    assert list(check(network, market, firm=0).order) == [1, 2, 0]


@pytest.mark.slow
def test_ranks_and_shared_assets_against_a_grid():
    rng = np.random.default_rng(3)
    owed, exposure = [shares(rng, 3, 0.6) for _ in range(2)], rng.uniform(0.2, 1, (3, 2))
    debt = np.outer([0.7, 0.3], exposure.sum(axis=1))
    network = jg.Network(debt, owed, NONE, asset_holdings=exposure, recovery_external=0.7)
    market = jg.Market([1.3, 1.2], [0.3, 0.2], correlation=[[1, -0.4], [-0.4, 1]])
    for event in ({"firm": 0}, {"firm": 2}, {"loss": 1.0}):
        check(network, market, **event)


@pytest.mark.slow
def test_a_sparse_network_with_factors_equals_the_dense_one_with_a_matrix():
    rng, n = np.random.default_rng(0), 40
    owed, loadings = shares(rng, n, 0.5, fill=0.08), rng.uniform(0, 0.6, (n, 2))
    spot, sigma = 1.3 - owed.sum(axis=1).clip(max=1), rng.uniform(0.05, 0.15, n)
    matrix = np.where(np.eye(n), 1, loadings @ loadings.T)
    dense = jg.Network(1.0, owed, recovery_external=0.6), jg.Market(spot, sigma, correlation=matrix)
    network = jg.Network(1.0, sparse.csr_array(owed), recovery_external=0.6)
    market = jg.Market(spot, sigma, correlation=jg.Factors(loadings))
    for event in ({"firm": int(owed.sum(axis=1).argmax())}, {"loss": 1.0}):
        found = jg.risk.reverse_stress(network, market, **event)
        np.testing.assert_allclose(found.assets, check(*dense, grid=False, **event).assets, 1e-4)


@pytest.mark.slow
def test_float32_scenarios_give_the_event():
    with jax.enable_x64(False):
        network, market = creditor(0.5, [120.0, 140, 45], [0.1, 0.2, 0.01], (0.4, 0.45))
        found = jg.risk.reverse_stress(network, market, firm=2)
        assert not jg.clear(network, found.assets).solvent[2]
    corner = deviations_to(100, np.array([120, 140]), np.array([0.1, 0.2]))
    assert found.distance == pytest.approx(np.linalg.norm(corner), rel=1e-3)


def test_an_event_at_the_median_has_no_distance():
    with pytest.warns(UserWarning, match="'Alder' happens even with every asset at its median"):
        found = jg.risk.reverse_stress(*creditor(1, [90.0, 200, 70], 0.1), firm=0)
    assert found.distance == 0 and list(found.order) == [0]


def test_events_that_cannot_happen():
    network, market = creditor(1, [150.0, 200, 110], [0.2, 0.1, 0])
    with pytest.raises(ValueError, match="'Cedar' cannot happen: it can pay its debt"):
        jg.risk.reverse_stress(network, market, firm="Cedar")
    with pytest.raises(ValueError, match="250 cannot happen: creditors lose only 200"):
        jg.risk.reverse_stress(network, market, loss=250)
    with pytest.raises(ValueError, match="firm 1 cannot happen: it has no debt"):
        jg.risk.reverse_stress(jg.Network([1.0, 0, 1], NONE, NONE), market, firm=1)
    opposed = jg.Market([150.0, 150, 110], [0.2, 0.2, 0], 0, 1, [[1, -1, 0], [-1, 1, 0], [0, 0, 1]])
    with pytest.raises(ValueError, match="correlation keeps the assets from falling together"):
        jg.risk.reverse_stress(network, opposed, loss=150)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ({}, "either firm"),
        ({"firm": 0, "loss": 1}, "either firm"),
        ({"firm": "Brich"}, "did you mean 'Birch'"),
        ({"firm": 3}, "index below 3"),
        ({"firm": 1.0}, "index below 3"),
        ({"loss": 0}, "one positive amount"),
        ({"loss": np.nan}, "one positive amount"),
    ],
)
def test_bad_events(event, message):
    with pytest.raises(ValueError, match=message):
        jg.risk.reverse_stress(*creditor(1, 150.0, 0.1), **event)


def test_jumps_and_derivatives_are_refused():
    network, market = creditor(1, 150.0, 0.1)
    with pytest.raises(ValueError, match="cannot honour the market's jumps"):
        jg.risk.reverse_stress(network, jg.Market(150, 0.1, jumps=jg.Jumps(0.1, -0.3, 0.1)), firm=0)
    with pytest.raises(NotImplementedError, match="cannot run under"):
        jax.grad(lambda m: jg.risk.reverse_stress(network, m, firm=0).distance)(market)


@pytest.mark.parametrize("seed", range(4))
def test_a_corner_where_one_asset_rises_clears_to_the_event(seed):
    """Firm 3 fails only if 0 and 1 both do, and their assets move against each other."""
    rng = np.random.default_rng(seed)
    owed = np.zeros((5, 5))
    owed[[0, 0, 0, 1, 2, 2, 3, 3, 4, 4], [1, 3, 4, 0, 1, 4, 1, 2, 2, 3]] = (
        np.array([13, 20, 18, 30, 6, 12, 11, 16, 14, 10]) / 100
    )
    network = jg.Network([2.0, 1.82, 1.49, 1.44, 1.0], owed, recovery_external=0.4)
    correlation = np.eye(5)
    correlation[np.triu_indices(5, 1)] = (
        np.array([-77, 62, -20, 40, -73, 44, -21, -54, 9, 17]) / 100
    )
    spot = np.array([1.73, 1.38, 1.37, 1.16, 0.91]) * (1 + 0.002 * seed * rng.normal(size=5))
    correlation = np.triu(correlation) + np.triu(correlation, 1).T
    market = jg.Market(spot, [0.09, 0.03, 0.03, 0.03, 0.08], correlation=correlation)
    found = jg.risk.reverse_stress(network, market, firm=3)
    for scenario in (found, *found.alternatives):
        cleared = jg.clear(network, scenario.assets)
        assert 3 in scenario.order
        assert sorted(scenario.order.tolist()) == np.flatnonzero(~cleared.solvent).tolist()
        assert scenario.loss == pytest.approx(np.sum(network.debt - cleared.debt))
    assert len(found.order) == 5 and (seed or found.loss == pytest.approx(4.305, abs=1e-3))
