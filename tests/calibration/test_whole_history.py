"""The iterative and the likelihood estimate of the assets' volatility."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.calibration import calibrate_history
from tests.calibration.test_fit import SMALL, system
from tests.calibration.test_history import LOADINGS, matrix, walk

METHODS = ["iterative", "likelihood"]
VOLATILITY = np.array([0.08, 0.06, 0.1, 0.05, 0.07])
pytestmark = pytest.mark.filterwarnings("ignore:one move makes")


def falling(seed, jumps=None, debt=99.0):
    """The equity of firms without holdings, whose leverage has risen."""
    assets = 100 * walk(VOLATILITY, 260, seed).mul(np.linspace(1.15, 1, 260), axis=0)
    market = jg.Market(assets.to_numpy().ravel(), np.tile(VOLATILITY, 260), jumps=jumps)
    equity = np.asarray(jg.analytic.merton(debt, market).price.equity)
    return pd.DataFrame(equity.reshape(260, 5), assets.index)


@pytest.mark.parametrize("method", METHODS)
def test_errors_are_the_scatter_around_the_truth(method):
    network, scores = jg.Network(np.full(5, 99.0)), []
    for seed in range(8):
        fit = calibrate_history(network, falling(seed), method=method, correlation=0.0)
        scores.append((fit.market.volatility - VOLATILITY) / fit.volatility_stderr)
    assert abs(np.mean(scores)) < 0.6 and 0.7 < np.std(scores) < 1.4


@pytest.mark.slow
def test_jumps_are_fitted_along_with_the_volatility():
    jumps, network = jg.Jumps(0.1, -0.3, 0.15), jg.Network(np.full(5, 88.0))
    history = falling(0, jumps, 88.0)
    given = calibrate_history(network, history, method="likelihood", jumps=jumps)
    assert (np.abs(given.market.volatility - VOLATILITY) < 3.5 * given.volatility_stderr).all()
    target = jg.analytic.merton(88.0, given.market).default_probability
    fit = calibrate_history(network, history, method="likelihood", default_probability=target)
    np.testing.assert_allclose(fit.jump_intensity, 0.1, rtol=0.02)
    np.testing.assert_allclose(fit.market.volatility, given.market.volatility, rtol=0.01)


def test_nothing_outside_the_window_is_used():
    network, history = jg.Network(np.full(5, 99.0)), falling(0)
    found = calibrate_history(network, history, method="iterative", date="2020-10-30", window="6m")
    expected = calibrate_history(network, history["2020-04-30":"2020-10-30"], method="iterative")
    np.testing.assert_array_equal(found.market.volatility, expected.market.volatility)
    for message, wrong in {
        "no values in the": {"date": "2021-06-30"},
        "starts on 2020-01-01": {"date": "2019-06-30"},
        "the window is 'long'": {"window": "long"},
        "unknown method": {"method": "kmv"},
    }.items():
        with pytest.raises(ValueError, match=message):
            calibrate_history(network, history, **wrong)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_volatility_of_a_simulated_network_comes_back():
    sparse, market = system(5, 0)
    debt, equity = sparse.debt_holdings.to_scipy(), sparse.equity_holdings.to_scipy()
    network = jg.Network(np.ones(5), debt, 4 * equity, names=sparse.names)
    assets = walk(VOLATILITY, 200).mul(np.linspace(1.15, 1, 200), axis=0) * np.asarray(market.spot)

    def price(spot):
        return jg.price(
            network, jg.Market(spot, VOLATILITY, 0, 1, matrix(LOADINGS)), **SMALL
        ).equity

    history = pd.DataFrame(jax.lax.map(price, assets.to_numpy()), assets.index, network.names)
    returns = np.log(assets).diff()
    for method in METHODS:
        fit = calibrate_history(network, history, method=method, **SMALL)
        np.testing.assert_allclose(fit.market.volatility, returns.std() * 261**0.5, rtol=0.06)
        np.testing.assert_allclose(fit.market.correlation, returns.corr(), atol=0.03)
        assert (np.abs(fit.market.spot - market.spot) < 3 * fit.spot_stderr + 1e-3).all()


@pytest.mark.parametrize("method", METHODS)
def test_us_firms_in_the_crisis_match_the_reference(shared, method):
    folder = shared / "data" / "us2005-2010"
    history = pd.read_csv(folder / "market_caps.csv", index_col=0)
    panel = pd.read_csv(folder / "balance_sheets.csv", index_col=["Quarter", "Firm"]).sort_index()
    for date, rows in pd.read_csv(shared / "reference" / "asset_volatility.csv").groupby("date"):
        sheets = panel.loc[f"Q{int(date[5:7]) // 3} {date[:4]}"].loc[rows["name"]]
        network = jg.Network(sheets["Total assets"] - sheets["Book equity"])
        terms = {"rate": rows["rate"].iloc[0], "date": date, "window": "1y"}
        fit = calibrate_history(network, history, method=method, **terms)
        np.testing.assert_allclose(fit.market.volatility, rows[method], rtol=0.03)


@pytest.mark.slow
def test_the_errors_of_a_lenders_and_its_borrowers_volatility_do_not_cancel():
    """The error of the lender's assets is that of refitting with each volatility moved alone."""
    network, options = jg.Network([100.0, 60.0], [[0, 0.5], [0, 0]]), {"key": jax.random.key(0)}
    steps = np.random.default_rng(0).normal(0, [0.035, 0.06], (250, 2))
    history = [7.0, 3.6] * np.exp(steps.cumsum(0) - steps.sum(0))
    days = np.datetime64("2024-01-01") + np.arange(250)
    fit = jg.calibration.calibrate_history(
        network, history, dates=days, method="likelihood", correlation=0.0, **options
    )
    found = jg.greeks(network, fit.market, **options)
    slopes = np.linalg.solve(found.delta.equity, found.vega.equity)
    expected = np.linalg.norm(slopes * fit.volatility_stderr, axis=1)
    np.testing.assert_allclose(fit.spot_stderr, expected, rtol=0.25)
