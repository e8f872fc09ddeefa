import numpy as np
import pytest
import scipy.sparse
from scipy.stats import norm

import jaxgreeks as jg
from jaxgreeks import risk

OWED = jg.networks.erdos_renyi(4, degree=2, weight=0.6, seed=0)
SPOT = np.array([0.5, 0.7, 0.9, 0.6])


def picard(owed, spot, sigma, rate, tau):
    value, bond, width = spot, np.exp(-rate * tau), sigma * np.sqrt(tau)
    for _ in range(300):
        up = np.log(value / bond) / width + width / 2
        put = bond * norm.cdf(width - up) - value * norm.cdf(-up)
        value = spot + owed @ (bond - put)
    return value


@pytest.mark.parametrize("seed", range(4))
def test_the_local_valuation_is_the_discounted_fixed_point_with_its_derivative(seed):
    rng = np.random.default_rng(seed)
    owed = jg.networks.erdos_renyi(4, degree=2, weight=rng.uniform(0.2, 0.9), seed=rng)
    spot, terms = rng.uniform(0.2, 1.2, 4), (rng.uniform(0.1, 0.5, 4), 0.05, 2.0)
    network = jg.Network(1.0, scipy.sparse.csr_array(owed) if seed % 2 else owed)
    found = risk.local_valuation(network, jg.Market(spot, *terms))
    np.testing.assert_allclose(found.value, picard(owed, spot, *terms), rtol=1e-10)
    np.testing.assert_allclose(found.net_worth, np.asarray(found.value) - np.exp(-0.1))
    step = 1e-6 * rng.standard_normal(4)
    change = (picard(owed, spot + step, *terms) - picard(owed, spot - step, *terms)) / 2
    np.testing.assert_allclose(np.asarray(found.delta) @ step, change, atol=1e-12)


def test_without_volatility_the_local_valuation_is_clearing():
    network = jg.Network(1.0, jg.networks.ring(4, weight=0.6))
    found = risk.local_valuation(network, jg.Market(0.2, 0.4), volatility=0)
    np.testing.assert_allclose(found.debt, 0.2 / (1 - 0.6))


def test_the_two_probability_formulas_equal_their_series():
    network, p = jg.Network(1.0, OWED), np.diag([0.1, 0.9, 0.0, 0.5])
    outgoing = sum(np.linalg.matrix_power(OWED @ p, k) for k in range(80))
    incoming = sum(np.linalg.matrix_power(p @ OWED, k) @ p for k in range(80))
    np.testing.assert_allclose(risk.marginal_contagion(network, p.diagonal()), outgoing, atol=1e-14)
    found = risk.independent_default_delta(network, p.diagonal())
    np.testing.assert_allclose(found, incoming, atol=1e-14)


def test_errors_are_measured_against_the_exact_greeks():
    network, market = jg.Network(1.0, OWED), jg.Market(SPOT, 0.4)
    normals = np.random.default_rng(0).standard_normal((128, 4))
    errors = risk.approximation_errors(network, market, normals=normals)
    exact = jg.analytic.greeks(network, market, normals=normals)
    for name, found in errors.items():
        target = exact.delta.debt if name == "independent_default_delta" else exact.delta.value
        gap = np.abs(np.asarray(found.approximate) - np.asarray(target))
        assert found.largest == pytest.approx(gap.max())
        assert 0.01 < found.relative == pytest.approx(gap.sum() / np.sum(np.asarray(target)))

    # With certain outcomes there is nothing to approximate.
    certain = risk.approximation_errors(network, jg.Market(SPOT / 2, 0.0), normals=normals)
    assert len(certain) == 3 and max(found.largest for found in certain.values()) < 1e-9


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"debt": 1.0, "equity_holdings": OWED}, "equity holdings"),
        ({"debt": 1.0, "asset_holdings": np.eye(4)}, "shared external assets"),
        ({"debt": np.ones((2, 4))}, "ranks of debt"),
        ({"debt": np.ones(4), "recovery_interbank": 0.5}, "default costs"),
        ({"debt": 1.0, "debt_holdings": jg.networks.ring(4, weight=1)}, "all of its own debt"),
    ],
)
def test_what_the_formulas_do_not_cover_is_refused(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        risk.marginal_contagion(jg.Network(**arguments), 1.0)


def test_a_probability_above_one_is_refused():
    with pytest.raises(ValueError, match="default_probability"):
        risk.independent_default_delta(jg.Network(1.0, OWED), 1.5)
