"""The measures against their formulas, on two shapes of network so that little is compiled."""

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks import risk

N, PATHS = 4, 128
NORMALS = np.random.default_rng(0).standard_normal((PATHS, N))
SPOT, SIGMA, RATE, TAU = np.array([0.5, 0.7, 0.9, 0.6]), 0.4, 0.03, 1.5
MARKET = jg.Market(SPOT, SIGMA, RATE, TAU)
GROWTH = np.exp((RATE - SIGMA**2 / 2) * TAU + SIGMA * np.sqrt(TAU) * NORMALS)
DISCOUNT = np.exp(-RATE * TAU)


def holdings(seed):
    owed = jg.networks.erdos_renyi(N, degree=2, weight=0.6, seed=seed)
    return owed, jg.networks.erdos_renyi(N, degree=1.5, weight=0.3, seed=seed + 100)


def by_path(owed, owned):
    """Equity and debt, ``[paths, firms]``, by Picard iteration with all debts 1."""
    equity = debt = np.zeros((PATHS, N))
    for _ in range(100):
        value = SPOT * GROWTH + equity @ owned.T + debt @ owed.T
        equity, debt = np.maximum(value - 1, 0), np.minimum(value, 1)
    return equity, debt


def slopes(network, equity):
    """``W (diag xi; diag(1 - xi))`` on each path."""
    return np.array(
        [
            np.asarray(jg.analytic.w_matrix(network, xi)) @ np.vstack([np.diag(xi), np.diag(~xi)])
            for xi in equity > 0
        ]
    )


def assert_is_mean(estimate, samples):
    np.testing.assert_allclose(estimate.mean, samples.mean(axis=0), atol=1e-9)
    error = samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    np.testing.assert_allclose(estimate.stderr, error, atol=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_impact_threat_and_total_delta_follow_from_w(seed):
    network = jg.Network(1.0, *holdings(seed))
    slope = slopes(network, by_path(*holdings(seed))[0])
    assert_is_mean(risk.impact_index(network, MARKET, normals=NORMALS), slope.sum(axis=1))
    threat = risk.expected_threat_index(network, MARKET, normals=NORMALS)
    assert_is_mean(threat, slope[:, N:].sum(axis=1))
    delta = risk.total_delta(network, MARKET, normals=NORMALS)
    assert_is_mean(delta, DISCOUNT * GROWTH * slope.sum(axis=1))


def test_the_threat_index_solves_demanges_equation():
    owed = holdings(0)[0]
    default = by_path(owed, 0 * owed)[0] == 0
    threat = np.asarray(risk.threat_index(jg.Network(1.0, owed), SPOT * GROWTH))
    assert threat.max() > 1.5 and not default.all()
    np.testing.assert_allclose(threat, default * (1 + threat @ owed), atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_outside_investors_hold_exactly_the_external_assets(seed):
    owed, owned = holdings(seed)
    network, (equity, debt) = jg.Network(1.0, owed, owned), by_path(owed, owned)
    free_equity, free_debt = 1 - owned.sum(axis=0), 1 - owed.sum(axis=0)
    values = risk.outside_values(network, MARKET, normals=NORMALS)
    assert_is_mean(values, DISCOUNT * (free_equity * equity + free_debt * debt))
    assert float(values.mean.sum()) == pytest.approx(DISCOUNT * GROWTH.mean(axis=0) @ SPOT)

    slope = slopes(network, equity) * DISCOUNT * GROWTH[:, None]
    portfolios = risk.outside_portfolios(network, MARKET, normals=NORMALS)
    outside = free_equity[:, None] * slope[:, :N] + free_debt[:, None] * slope[:, N:]
    assert_is_mean(portfolios, outside)
    np.testing.assert_allclose(portfolios.mean.sum(axis=0), DISCOUNT * GROWTH.mean(axis=0))


def test_ratios_and_their_errors_follow_from_the_paths():
    network = jg.Network(1.0, *holdings(0))
    equity, debt = (DISCOUNT * x for x in by_path(*holdings(0)))
    value = equity + debt
    ratio, share = equity.mean(axis=0) / value.mean(axis=0), SPOT / value.mean(axis=0)
    linearised = ratio + (equity - ratio * value) / value.mean(axis=0)
    assert_is_mean(risk.capital_ratio(network, MARKET, normals=NORMALS), linearised)
    linearised = share * (2 - value / value.mean(axis=0))
    assert_is_mean(risk.external_share(network, MARKET, normals=NORMALS), linearised)


def test_link_importance_matches_central_differences():
    matrices = np.array(holdings(0))
    found = risk.link_importance(jg.Network(1.0, *matrices), MARKET, normals=NORMALS)
    samples = np.zeros((PATHS, *matrices.shape))
    for where in np.ndindex(matrices.shape):
        step = np.zeros_like(matrices)
        step[where] = 1e-6
        up, down = (by_path(*(matrices + sign * step))[1].sum(axis=1) for sign in (1, -1))
        samples[:, *where] = -DISCOUNT * (up - down) / 2e-6
    mean, error = (np.array([x.debt_holdings, x.equity_holdings]) for x in (found, found.stderr))
    assert_is_mean(jg.Estimate(mean, error), samples)

    links, effect = found.top(None), np.abs(matrices * mean)
    assert len(links) == np.count_nonzero(matrices) and found.top(3) == links[:3]
    first = (["debt", "equity"].index(links[0].kind), links[0].holder, links[0].issuer)
    assert first == np.unravel_index(effect.argmax(), effect.shape)
    assert (links[0].fraction, links[0].stderr) == (matrices[first], error[first])


def test_link_importance_takes_sparse_holdings_and_any_risk():
    owed, owned = holdings(0)
    dense = risk.link_importance(jg.Network(1.0, owed, owned), MARKET, normals=NORMALS)
    network = jg.Network(1.0, scipy.sparse.csr_array(owed), scipy.sparse.csr_array(owned))
    found = risk.link_importance(
        network, MARKET, normals=NORMALS, risk=lambda price: price.debt.sum() ** 2
    )
    factor = -2 * DISCOUNT * by_path(owed, owned)[1].sum(axis=1).mean()
    expected = factor * np.where(owed > 0, dense.debt_holdings, 0)
    np.testing.assert_allclose(found.debt_holdings.to_scipy().toarray(), expected, atol=1e-9)
    assert [link[:3] for link in found.top(4)] == [link[:3] for link in dense.top(4)]


def test_a_network_without_holdings_has_no_links():
    found = risk.link_importance(jg.Network(np.ones(N)), MARKET, key=jax.random.key(0))
    assert found.debt_holdings is None and found.top() == []


def test_mean_slopes_refuse_default_costs():
    network = jg.Network(1.0, holdings(0)[0], recovery_external=0.5)
    for measure in (risk.impact_index, risk.expected_threat_index):
        with pytest.raises(ValueError, match="default costs"):
            measure(network, MARKET, normals=NORMALS)


@pytest.mark.slow
def test_the_indices_see_a_default_that_is_too_rare_for_plain_paths():
    network = jg.Network(1.0, [[0, 0.5], [0, 0]])
    market, options = jg.Market([9.0, 2.4], 0.2), {"key": jax.random.key(0), "paths": 4096}
    chance = float(jg.analytic.merton(1.0, market).default_probability[1])
    assert chance < 1e-4
    for measure, calm, slope in [(risk.impact_index, 1, 0.5), (risk.expected_threat_index, 0, 1)]:
        found = measure(network, market, **options)
        assert abs(found.mean[1] - calm - slope * chance) < 4 * found.stderr[1] < 0.5 * chance


@pytest.mark.slow
def test_ranks_and_a_shared_asset_match_the_symmetric_closed_form():
    owed, owned = (jg.networks.ring(20, weight=weight, sparse=True) for weight in (0.6, 0.2))
    shared = scipy.sparse.csr_array(np.ones((20, 1)))
    network = jg.Network(np.full((2, 20), 0.5), [owed, owed], owned, asset_holdings=shared)
    market = jg.Market(0.4, 0.4, 0.02)
    options = {"key": jax.random.key(0), "paths": 4096, "sampling": "plain"}
    exact = jg.analytic.symmetric(1.0, market, debt_share=0.6, equity_share=0.2)
    chance = exact.default_probability
    for measure, expected in [
        (risk.impact_index, 20 * ((1 - chance) / 0.8 + chance / 0.4)),
        (risk.outside_values, 0.4),
        (risk.capital_ratio, exact.price.equity / exact.price.value),
        (risk.external_share, 0.4 / exact.price.value),
    ]:
        found = measure(network, market, **options)
        assert np.all(np.abs(found.mean - expected) < 4 * found.stderr)
        assert np.all(found.stderr < 0.05 * expected)

    def debt(weight):
        return jg.analytic.symmetric(1.0, market, debt_share=weight, equity_share=0.2).price.debt

    links = risk.link_importance(network, market, **options).top(None)
    links = [link for link in links if link.kind == "debt"]
    assert {link.rank for link in links} == {0, 1}
    slope = -20 * (debt(0.6001) - debt(0.5999)) / 2e-4
    error = sum(link.stderr for link in links)
    assert abs(sum(link.gradient for link in links) - slope) < 4 * error < 0.2 * abs(slope)


@pytest.mark.slow
def test_default_costs_come_out_of_outside_investors_and_enter_link_importance():
    """Firm 0 holds half of the debt of firm 1, whose assets are all but riskless and cover it."""
    network = jg.Network([1.5, 1.0], [[0, 0.5], [0, 0]], recovery_external=0.6)
    market = jg.Market([1.1, 5.0], [0.2, 0.01])
    options = {"key": jax.random.key(0), "paths": 4096, "sampling": "plain"}

    def parts(held):
        alone = jg.analytic.merton(1.5 - held, jg.Market(1.1, 0.2))
        in_default, chance = 1.1 * alone.delta.debt, alone.default_probability
        return 1.5 * (1 - chance) + 0.6 * in_default + held * chance, 0.4 * in_default

    values = risk.outside_values(network, market, **options)
    assert abs(values.mean.sum() - (6.1 - parts(0.5)[1])) < 4 * values.stderr.sum()
    (link,) = risk.link_importance(network, market, **options).top()
    slope = -(parts(0.5001)[0] - parts(0.4999)[0]) / 2e-4
    assert abs(link.gradient - slope) < 4 * link.stderr < 0.1 * abs(slope)


@pytest.mark.slow
def test_link_importance_is_the_gradient_of_the_same_run_and_scatters_as_stated():
    owed, owned = holdings(0)

    def network(owed):
        return jg.Network(1.0, owed, owned)

    runs = [{"key": jax.random.key(seed), "paths": 512} for seed in range(24)]
    found = [risk.link_importance(network(owed), MARKET, **run) for run in runs]
    gradient = jax.grad(lambda x: -jg.price(network(x), MARKET, **runs[0]).debt.sum())(owed)
    np.testing.assert_allclose(found[0].debt_holdings, gradient, atol=1e-9)
    scatter = np.std([x.debt_holdings for x in found], axis=0, ddof=1)
    stated = np.sqrt(np.mean([x.stderr.debt_holdings**2 for x in found], axis=0))
    assert (abs(np.log(stated / scatter)[owed > 0]) < 0.7).all()
