import json

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks.stress import stress_test

N = 5


def random_system(seed, ranks=None, **more):
    rng = np.random.default_rng(seed)
    shape = (N,) if ranks is None else (ranks, N)
    held = rng.random((*shape[:-1], N, N)) * (1 - np.eye(N)) / N
    debt = rng.uniform(5, 10, shape)
    assets = np.atleast_2d(debt).sum(axis=0) * rng.uniform(0.8, 1.1, N)
    return jg.Network(debt, held, **more), assets, assets * rng.uniform(0, 0.5, N)


@pytest.mark.parametrize("case", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_answers_of_neva_and_systemicrisk(shared, case):
    case = json.loads((shared / "reference/contagion.json").read_text())[case]
    loans, assets, shock = (np.array(case[k]) for k in ("exposures", "external_assets", "shock"))
    debt = case["external_liabilities"] + loans.sum(axis=0)
    for model, expected in case["expected"]["equity"].items():
        terms = {k: case[k] for k in ("volatility", "maturity", "recovery") if "exante" in model}
        result = stress_test(jg.Network(debt, loans / debt), assets, shock, model, **terms)
        np.testing.assert_allclose(result.net_worth, expected, rtol=0, atol=1e-8)
        np.testing.assert_array_equal(result.defaulted, np.less_equal(expected, 0))
    for row in case["expected"]["clearing"]:
        costs = {"recovery_external": row["alpha"], "recovery_interbank": row["beta"]}
        network = jg.Network(debt, loans / debt, **costs)
        result = stress_test(network, assets, shock, "rogers_veraart")
        expected = assets - shock + loans / debt @ row["payments"] - debt
        np.testing.assert_allclose(result.net_worth, expected, rtol=0, atol=1e-8)


def test_rogers_veraart_equals_clearing_with_ranks_and_equity_holdings():
    more = {"equity_holdings": 0.1 * (1 - np.eye(N)), "recovery_external": 0.8}
    for seed in range(10):
        network, assets, shock = random_system(seed, ranks=2, recovery_interbank=0.6, **more)
        shocks = np.outer([0, 0.5, 1], shock)
        result, cleared = (
            stress_test(network, assets, shocks, "rogers_veraart"),
            jg.clear(network, assets - shocks),
        )
        gross = np.add(cleared.value, cleared.deadweight_loss)
        np.testing.assert_allclose(result.net_worth, gross - np.sum(network.debt, 0), atol=1e-9)
        np.testing.assert_array_equal(result.defaulted, np.logical_not(cleared.solvent))


def test_a_cascade_runs_down_a_chain_and_losses_add_up():
    network = jg.Network(np.full(N, 10.0), np.eye(N, k=-1) / 2)
    result = stress_test(network, [11, 6, 6, 12, 6], [2, 0, 0, 0, 0], "furfine")
    np.testing.assert_allclose(result.net_worth, [-1, -4, -4, 2, 1])
    np.testing.assert_allclose(result.network_loss, [0, 5, 5, 5, 0])
    assert result.first_round_defaulted.tolist() == [True, False, False, False, False]
    assert result.defaulted.tolist() == [True, True, True, False, False]


def test_rounding_does_not_set_off_an_unstable_debtrank():
    for seed in range(20):
        network = random_system(seed)[0]
        assets = np.asarray(network.debt) - np.dot(network.debt_holdings, network.debt) + 0.1
        assert not np.any(stress_test(network, assets, 0, "linear_debtrank").network_loss)
        assert np.all(stress_test(network, assets, 1e-6, "linear_debtrank").defaulted)


def test_debt_that_is_almost_all_held_inside():
    network = jg.Network(np.ones(N), 0.9999 * np.roll(np.eye(N), 1, axis=0))
    result = stress_test(network, 2e-4, 1.5e-4)
    np.testing.assert_allclose(result.net_worth, -0.5, atol=1e-8)


def test_exante_valuations_equal_simulated_payments():
    rng, paths, steps = np.random.default_rng(0), 40_000, 20
    log = np.cumsum(0.3 * rng.normal(size=(paths, steps)) / steps**0.5 - 0.045 / steps, axis=1)
    network = jg.Network(np.full(N, 8.0), np.eye(N, k=-1) * [0.5, 0, 0, 0, 0])
    end = 10 * np.exp(log[:, -1])
    above = np.maximum(np.c_[np.zeros(paths), log] - np.log(0.8), 0)
    survives = np.prod(1 - np.exp(-2 * above[:, 1:] * above[:, :-1] * steps / 0.09), axis=1)
    for model, paid in {
        "exante_merton": np.where(end > 8, 1, 0.6 * end / 8),
        "exante_black_cox": 0.6 + 0.4 * survives,
    }.items():
        result = stress_test(network, 11, 1, model, recovery=0.6, volatility=0.3)
        assert abs(1 - result.network_loss[1] / 4 - paid.mean()) < 4 * paid.std() / paths**0.5


def test_a_valuation_of_ones_own():
    network, assets, shock = random_system(0)
    result = stress_test(network, assets, shock, lambda firm: 0.75)
    np.testing.assert_allclose(result.network_loss, np.dot(network.debt_holdings, network.debt) / 4)


def test_failures_raise():
    network, assets, _ = random_system(0, names=list("abcde"))
    with pytest.raises(ValueError, match="loan to firm 'a' is not a number between 0 and 1"):
        stress_test(network, assets, 0, lambda firm: firm.net_worth * jnp.nan)
    with pytest.raises(RuntimeError, match="did not settle"):
        stress_test(network, assets, 0, lambda firm: firm.net_worth < firm.initial_net_worth)
    with pytest.raises(ValueError, match="shock to firm 'b' is more than"):
        stress_test(network, assets, [0, 99, 0, 0, 0])
    with pytest.raises(ValueError, match="unknown model 'en'"):
        stress_test(network, assets, 0, "en")
    with pytest.raises(ValueError, match="need the volatility"):
        stress_test(network, assets, 0, "exante_merton")
    with pytest.warns(UserWarning, match="furfine has no recovery"):
        stress_test(network, assets, 0, "furfine", recovery=0.5)


def test_debts_and_loans_count_at_their_present_value():
    network, discount = jg.Network([100.0, 50.0], [[0, 0], [0.4, 0]]), np.exp(-0.05 * 5)
    result = jg.stress.stress_test(network, [90, 10], [0, 0], rate=0.05, maturity=5)
    np.testing.assert_allclose(result.net_worth, [90 - 100 * discount, 10 - 10 * discount])
    assert not result.defaulted.any()
