"""Gradients of measures that step at default, and SRISK."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgreeks as jg
from tests import cases
from tests.cases import KEY, assert_within_errors


def mean_and_error(function, runs=8):
    found = [function(jax.random.key(run)) for run in range(runs)]
    return jax.tree.map(lambda *x: np.mean(x, 0), *found), jax.tree.map(
        lambda *x: np.std(x, 0, ddof=1) / runs**0.5, *found
    )


@pytest.mark.parametrize("case", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_gradients_of_the_shortfall_and_of_a_default_probability_match_the_reference(shared, case):
    case = json.loads((shared / "reference/contracts.json").read_text())[case]
    network, market = jg.Network(**case["network"]), jg.Market(**case["market"])
    measures = {
        "shortfall": lambda n, m, key: jg.risk.expected_shortfall(n, m, level=0.95, key=key).total,
        "default": lambda n, m, key: (
            jg.default_probability(n, m, key=key)[0] * jnp.exp(-market.rate * market.maturity)
        ),
    }
    for name, measure in measures.items():
        gradient = jax.jit(jax.grad(measure, (0, 1)))
        found = mean_and_error(lambda key, gradient=gradient: gradient(network, market, key), 16)
        fields = {
            "delta": [m.spot for _, m in found],
            "vega": [m.volatility for _, m in found],
            "links": [n.debt_holdings[*np.transpose(case["links"])] for n, _ in found],
        }
        for field, (value, error) in fields.items():
            wanted = {key: np.array(x) for key, x in case["expected"][name][field].items()}
            bumped = 0.02 * np.abs(wanted["value"]) / 4.5  # the reference's finite differences
            assert_within_errors(value, wanted["value"], error, wanted["stderr"], bumped)


def test_srisk_matches_plain_iteration():
    network, market = cases.mixed(recovery_external=0.8), cases.market()
    found = jg.risk.srisk(network, market, key=KEY, fall=0.5, capital_ratio=0.1, drift=0.06)
    today = jg.price(network, market, key=KEY, paths=2**16).equity
    rng, paths = np.random.default_rng(0), 40_000
    x = 0.3**0.5 * rng.standard_normal((paths, 1)) + 0.7**0.5 * rng.standard_normal(
        (paths, cases.N)
    )
    deviation = np.asarray(market.volatility) * 1.5**0.5
    assets = np.asarray(market.spot) * np.exp(0.09 + deviation * x - deviation**2 / 2)
    held = (np.asarray(m) for m in (network.debt, network.debt_holdings, network.equity_holdings))
    equity = cases.picard(*held, assets, alpha=0.8, steps=60)[0]
    crisis = equity[equity.sum(axis=1) < 0.5 * today.sum()]
    mean, error = crisis.mean(axis=0), crisis.std(axis=0) / len(crisis) ** 0.5
    assert_within_errors(found.srisk, 0.1 * network.debt - 0.9 * mean, found.stderr.srisk, error)
    assert_within_errors(
        found.equity_loss, 1 - mean / today, found.stderr.equity_loss, error / today
    )
    assert_within_errors(found.probability, len(crisis) / paths, found.stderr.probability, 0.0025)
    assert np.all(found.stderr.equity_loss < 0.02)


def test_srisk_refuses_what_has_no_answer():
    network, market = cases.mixed(recovery_external=0.8), cases.market()
    calm = eqx.tree_at(
        lambda m: (m.spot, m.volatility), market, (market.spot + 3, jnp.full(5, 1e-3))
    )
    with pytest.raises(ValueError, match="no simulated path has a crisis"):
        jg.risk.srisk(network, calm, key=KEY)
    with pytest.raises(ValueError, match="fall is 40"):
        jg.risk.srisk(network, market, key=KEY, fall=40)
    with pytest.raises(NotImplementedError, match="no unbiased derivative"):
        jax.grad(lambda m: jg.risk.srisk(network, m, key=KEY).srisk[0])(market)
