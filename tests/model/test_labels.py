"""Labelled input is matched by name, or refused; it is never read by position in silence."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgreeks as jg
from jaxgreeks.model.market import aligned

NAMES = ["Oak", "Ash", "Yew"]
DEBT = pd.Series([1.0, 2.0, 3.0], NAMES)
HELD = pd.DataFrame([[0, 0.1, 0.2], [0.3, 0, 0], [0.05, 0.4, 0]], NAMES, NAMES)
SPOT, SIGMA = pd.Series([0.7, 1.9, 2.5], NAMES), pd.Series([0.2, 0.3, 0.4], NAMES)
RHO = pd.DataFrame([[1, 0.1, 0.2], [0.1, 1, 0.5], [0.2, 0.5, 1]], NAMES, NAMES)
SORTED, BACKWARDS = sorted(NAMES), NAMES[::-1]
NETWORK = jg.Network(DEBT.values, HELD.values, names=NAMES)
PLAIN = jg.Market(SPOT.values, SIGMA.values, correlation=RHO.values)
LABELLED = jg.Market(SPOT[SORTED], SIGMA[BACKWARDS], correlation=RHO.loc[BACKWARDS, NAMES])
NORMALS = np.random.default_rng(0).standard_normal((16, 3))


def assert_same(found, expected):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, rtol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_any_order_of_any_axis_gives_the_same_network_and_market(seed):
    rng = np.random.default_rng(seed)

    def mixed(x):
        return x.sample(frac=1, random_state=rng).T.sample(frac=1, random_state=rng).T

    recovery = pd.Series([0.5, 0.6, 0.7], NAMES)
    found = jg.Network(DEBT, mixed(HELD), mixed(HELD.T), recovery_external=mixed(recovery))
    assert found.names == tuple(NAMES)
    assert_same(
        found,
        jg.Network(DEBT.values, HELD.values, HELD.values.T, recovery_external=[0.5, 0.6, 0.7]),
    )
    assert_same(jg.Network(mixed(DEBT), mixed(HELD), names=NAMES), NETWORK)
    ranked = jg.Network([DEBT, mixed(2 * DEBT)], [mixed(HELD), mixed(HELD)])
    assert_array_equal(ranked.debt[1], 2 * DEBT)
    assert_array_equal(ranked.debt_holdings[1], HELD)
    assert_same(aligned(jg.Market(mixed(SPOT), mixed(SIGMA), 0, 1, mixed(RHO)), NETWORK), PLAIN)


@pytest.mark.parametrize(
    "function",
    [
        lambda market: jg.price(NETWORK, market, normals=NORMALS),
        lambda market: jg.analytic.greeks(NETWORK, market, normals=NORMALS),
        lambda market: jg.risk.local_valuation(NETWORK, market),
    ],
)
def test_a_labelled_market_is_matched_to_the_network(function):
    assert_same(function(LABELLED), function(PLAIN))


def test_a_gradient_follows_the_names_of_its_market():
    gradient = jax.grad(lambda m: jg.price(NETWORK, m, normals=NORMALS).value.sum())
    found = gradient(LABELLED)
    assert_allclose(pd.Series(np.array(found.spot), found.names)[NAMES], gradient(PLAIN).spot)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jg.clear(NETWORK, x),
        lambda x: jg.stress.stress_test(NETWORK, x, 0.1 * x),
        lambda x: jg.risk.marginal_contagion(NETWORK, x / 10),
        lambda x: jg.analytic.w_matrix(NETWORK, x > 1),
        lambda x: jg.analytic.merton(x, jg.Market(SPOT, 0.3)).price,
        lambda x: jg.stress.shocked(jg.Market(SPOT, 0.3), x / 2),
        lambda x: jg.hedging.Portfolio(NETWORK, equity=x),
        lambda x: jg.calibration.calibrate(jg.Network(DEBT), x, x / 5).market,
        lambda x: jg.networks.maximum_entropy(DEBT * 5.1 / 6, x),
    ],
)
def test_labelled_vectors_are_matched(function):
    assert_same(function(SPOT[BACKWARDS]), function(SPOT.values))


def test_a_policy_matches_its_labels_to_the_instruments():
    h, market = jg.hedging, jg.Market(SPOT, 0.2)
    problem = h.Problem(NETWORK, market, h.Portfolio(NETWORK, assets=1.0))
    state = h.State(market, np.zeros(3), jax.random.key(0))
    units = pd.Series([1.0, 2.0, 3.0], problem.instruments.labels)[::-1]
    for policy in (h.BuyAndHold(units), h.NoTradeBand(h.BuyAndHold(2 * units), units)):
        assert_allclose(jax.jit(lambda p: p(problem, state))(policy), [1, 2, 3])
    with pytest.raises(ValueError, match="holdings is matched by name, but has no entry for"):
        h.BuyAndHold(DEBT)(problem, state)


def test_scenarios_and_shared_assets_are_matched_by_column():
    units = pd.DataFrame([[1.0, 0], [0.5, 0.5], [0, 2]], NAMES, ["oil", "gold"])
    network = jg.Network(DEBT, asset_holdings=units.loc[SORTED])
    scenarios = pd.DataFrame({"gold": [10.0], "oil": [4.0]})
    assert_allclose(jg.clear(network, scenarios).value, [[4, 7, 20]])
    assert_array_equal(aligned(jg.Market(scenarios.iloc[0], 0.2), network).spot, [4, 10])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jg.Network(DEBT, HELD.rename(index={"Yew": "Elm"})), "no entry for 'Yew'.*'Elm'"),
        (lambda: jg.Network(DEBT.set_axis(["a", "a", "b"])), "duplicate name 'a'"),
        (lambda: jg.Network(DEBT, names=["a", "b", "c"]), "debt is matched by name"),
        (lambda: jg.clear(NETWORK, SPOT[:2]), "no entry for 'Yew'"),
        (lambda: aligned(jg.Market(SPOT.rename(str.upper), 0.2), NETWORK), "unknown labels 'ASH'"),
        (lambda: aligned(jg.Market(SPOT.values, SIGMA[SORTED]), NETWORK), "spot has none"),
        (lambda: jg.Market(pd.Series([1, 2])[::-1], pd.Series([0.1, 0.2])), "the same index"),
    ],
)
def test_labels_that_do_not_match_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_row_numbers_are_not_names():
    table = pd.DataFrame({"name": NAMES, "debt": DEBT.values, "spot": SPOT.values})
    assert jg.Network(table["debt"]).names is None
    table = table.sort_values("name")
    for names in (table["name"], list(table["name"]), None):
        network = jg.Network(table["debt"], names=names)
        assert_array_equal(network.debt, DEBT[SORTED])
        assert_array_equal(aligned(jg.Market(table["spot"], 0.2), network).spot, SPOT[SORTED])
    with pytest.warns(UserWarning, match="read by position"):
        aligned(jg.Market(table["spot"], 0.2), jg.Network(DEBT.values))


def test_a_labelled_shock_without_names_to_match():
    with pytest.warns(UserWarning, match="the market has no names.*by position"):
        jg.stress.shocked(jg.Market(SPOT.values, 0.3), SPOT / 2)
    result = jg.stress.stress_test(jg.Network(DEBT.values), SPOT, SPOT[BACKWARDS] / 10)
    assert_allclose(result.first_round_loss, SPOT / 10)
