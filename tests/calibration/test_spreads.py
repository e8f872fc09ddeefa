"""Jumps fitted to CDS spreads and default probabilities, and the errors of fitted values."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.calibration import Calibration, calibrate
from tests.calibration.test_fit import KEY, SMALL, TERMS, observe, system

SIZE = {"jump_mean": -0.35, "jump_deviation": 0.15}


def stand_alone(debt, market):
    known = jg.analytic.merton(debt, market)
    risk = known.delta.equity * market.spot * market.volatility / known.price.equity
    return known.price.equity, risk, known.default_probability


@pytest.mark.parametrize("crash", [[], [jg.Jumps(0.02, -0.2, 0.1, common=True)]])
def test_without_holdings_it_inverts_mertons_series(crash):
    rng = np.random.default_rng(0)
    debt, intensity = 10 ** rng.uniform(-3, 9, 30), 10 ** rng.uniform(-3, 0, 30)
    spot, volatility = debt * rng.uniform(1.02, 1.6, 30), rng.uniform(0.01, 0.2, 30)
    jumps = [jg.Jumps(intensity, -0.35, 0.15), *crash]
    equity, risk, default = stand_alone(debt, jg.Market(spot, volatility, 0.03, 2, jumps=jumps))
    spread = -np.log1p(-default) * (1 - 0.25) / 2
    terms = {"rate": 0.03, "maturity": 2, "jumps": crash, **SIZE}
    found = calibrate(jg.Network(debt), equity, risk, cds_spread=spread, cds_recovery=0.25, **terms)
    np.testing.assert_allclose(found.market.spot, spot, rtol=1e-6)
    np.testing.assert_allclose(found.market.volatility, volatility, rtol=1e-6)
    np.testing.assert_allclose(found.jump_intensity, intensity, rtol=1e-5)
    assert found.default_fitted.all() and not found.spot_stderr.any()
    given = calibrate(jg.Network(debt), equity, risk, rate=0.03, maturity=2, jumps=jumps)
    np.testing.assert_allclose(given.market.volatility, volatility, rtol=1e-6)


def test_real_world_probabilities_are_matched_under_their_drift():
    jumps = jg.Jumps(0.1, -0.35, 0.15)
    equity, risk, _ = stand_alone(1.0, jg.Market(1.3, 0.1, 0.01, jumps=jumps))
    default = stand_alone(1.0, jg.Market(1.3, 0.1, 0.07, jumps=jumps))[2]
    terms = {"default_probability": default, "rate": 0.01, "drift": 0.07, **SIZE}
    found = calibrate(jg.Network([1.0]), equity, risk, **terms)
    assert found.jump_intensity[0] == pytest.approx(0.1, rel=1e-6)


def test_firms_that_jumps_cannot_match_get_none_and_are_named():
    network = jg.Network([10.0, 10, 10, 0], names=["Ash", "Oak", "Yew", "Elm"])
    with pytest.warns(RuntimeWarning) as caught:
        found = calibrate(network, 3, 0.8, default_probability=[0.01, np.nan, 0.3, 0.1])
    absent, above, beyond = (str(warning.message) for warning in caught)
    assert "'Oak'" in absent and "'Ash'" in above and "already above" in above
    assert "'Elm'" in beyond and "not even" in beyond
    assert (found.jump_intensity > 0).tolist() == [False, False, True, False]
    assert found.default_fitted.tolist() == [False, False, True, False] and found.fitted.all()
    assert found.market.spot[0] == pytest.approx(calibrate(network, 3, 0.8).market.spot[0])


def test_the_firms_of_2006(shared):
    firms = pd.read_csv(shared / "data" / "us2006" / "firms.csv", index_col=0)
    spread = firms["cds_spread (bp)"] / 1e4
    observed = [firms["market_cap"], firms["equity_volatility"]]
    terms = {"rate": 0.0489, "maturity": 5, "cds_spread": spread, **SIZE}
    with pytest.warns(RuntimeWarning, match="'GS'.*'LEH'.*'COF'"):
        found = calibrate(jg.Network(firms["debt"]), *observed, **terms)
    ratios = np.divide(
        stand_alone(firms["debt"], found.market), [*observed, -np.expm1(-spread * 5 / 0.6)]
    )
    matched = (np.abs(ratios - 1) < 1e-6).all(axis=0)
    assert matched.sum() == 17 and not found.jump_intensity[~matched].any()


@pytest.mark.slow
def test_linked_firms_with_jumps_are_recovered_within_their_errors():
    network, market = system(5, 0)
    intensity = np.array([0.2, 0.1, 0.15, 0.3, 0.1])
    jumps = jg.Jumps(intensity, np.full(5, -0.35), np.full(5, 0.15))
    market = jg.Market(market.spot, market.volatility, **TERMS, jumps=jumps, names=network.names)
    other = {"key": jax.random.key(1), "paths": 4096}
    default = jg.greeks(network, market, **other).default_probability
    terms = {"default_probability": default, "key": KEY, "paths": 4096, **TERMS, **SIZE}
    found = calibrate(network, *observe(network, market, **other), tolerance=5e-3, **terms)
    assert found.default_fitted.all() and (found.jump_intensity_stderr < 0.3 * intensity).all()
    errors = [
        (found.market.spot - market.spot) / found.spot_stderr,
        (found.market.volatility - market.volatility) / found.volatility_stderr,
        (found.jump_intensity - intensity) / found.jump_intensity_stderr,
    ]
    assert np.abs(errors).max() < 4 * np.sqrt(2)  # the observations are as noisy as the fit


@pytest.mark.slow
def test_standard_errors_are_the_scatter_between_draws():
    network, market = system(5, 0)
    observed = observe(network, market, **SMALL)
    normals = np.random.default_rng(1).normal(size=(12, 4096, 5))
    fits = [calibrate(network, *observed, **TERMS, normals=draws) for draws in normals]
    values = np.array([[fit.market.spot, fit.market.volatility] for fit in fits])
    stated = np.array([[fit.spot_stderr, fit.volatility_stderr] for fit in fits])
    ratios = values.std(axis=0, ddof=1) / stated.mean(axis=0)
    assert np.abs(np.log(ratios)).max() < 3.5 / np.sqrt(2 * 11)


def test_factors_give_the_fit_of_their_matrix():
    network, market = system(5, 0)
    observed = observe(network, market, **SMALL)
    terms = TERMS | {"correlation": jg.Factors(np.full((5, 2), np.sqrt(0.15)))}
    found = calibrate(network, *observed, **terms, **SMALL).market
    np.testing.assert_allclose(found.volatility, market.volatility, rtol=1e-3)
    assert isinstance(found.correlation, jg.Factors)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"cds_spread": [0.01, 120]}, "cds_spread of firm 'Oak' is 120.*basis points"),
        ({"cds_spread": [0.01, -0.01]}, "cds_spread of firm 'Oak' is -0.01"),
        ({"cds_spread": 0.01, "cds_recovery": 1}, "must be below 1"),
        ({"default_probability": [2, 0.1]}, "default_probability of firm 'Ash' is 2"),
        ({"cds_spread": 0.01, "jump_deviation": [0, -1]}, "jump_deviation of firm 'Oak' is -1"),
        ({"cds_spread": 0.01, "default_probability": 0.1}, "not both"),
        ({"cds_spread": 0.01, "drift": 0.05}, "drift applies only"),
    ],
)
def test_bad_parameters_name_the_firm(given, message):
    with pytest.raises(ValueError, match=message):
        calibrate(jg.Network([10.0, 10], names=["Ash", "Oak"]), 3, 0.3, **given)


def test_a_result_stored_without_the_later_fields_opens():
    old = Calibration(jg.Market([1.0], 0.2), np.array([True]), np.zeros(1), np.zeros(1))
    for name in list(vars(old))[4:]:
        del vars(old)[name]
    opened = pickle.loads(pickle.dumps(old))
    assert jg.io.to_frame(opened).shape == (1, 5) and len(jax.tree.leaves(opened)) == 7
