"""Volatilities and the assets' correlation from simulated histories."""

import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.calibration import calibrate_history
from tests.calibration.test_fit import SMALL, system

NAMES = list("ABCD")
ALONE = jg.Network(np.full(4, 50.0), names=NAMES)
VOLATILITY = np.array([0.2, 0.3, 0.4, 0.25])
LOADINGS = np.array([0.8, 0.6, 0.4, -0.3, 0.1])


pytestmark = pytest.mark.filterwarnings("ignore:the typical market value")


def matrix(loadings):
    return np.where(np.eye(len(loadings)), 1, np.outer(loadings, loadings))


def walk(volatility, days, seed=0):
    """Lognormal values on weekdays, which end at 1."""
    n, rng = len(volatility), np.random.default_rng(seed)
    steps = rng.multivariate_normal(np.zeros(n), matrix(LOADINGS[:n]), days)
    logs = np.cumsum(steps * volatility / np.sqrt(365.25 * 5 / 7), axis=0)
    return pd.DataFrame(np.exp(logs - logs[-1]), pd.bdate_range("2020-01-01", periods=days))


def shares(days=500, seed=0):
    return 10 * walk(VOLATILITY, days, seed).set_axis(NAMES, axis=1)


@pytest.fixture(scope="module")
def linked():
    """Firms with large stakes in each other, one of them near default for a time."""
    sparse, market = system(5, 0)
    debt, equity = sparse.debt_holdings.to_scipy(), sparse.equity_holdings.to_scipy()
    network = jg.Network(np.ones(5), debt, 4 * equity, names=sparse.names)
    volatility = np.array([0.1, 0.15, 0.12, 0.2, 0.1])
    assets = walk(volatility, 400) * np.asarray(market.spot)
    markets = (jg.Market(spot, volatility, 0, 1, matrix(LOADINGS)) for spot in assets.to_numpy())
    prices = [jg.greeks(network, market, **SMALL).price.equity for market in markets]
    realised = np.log(assets).diff().corr().to_numpy()
    return network, pd.DataFrame(np.array(prices), assets.index, network.names), realised


@pytest.mark.slow
def test_the_true_correlation_comes_back_where_the_raw_one_is_off(linked):
    network, history, realised = linked
    found = calibrate_history(network, history, **SMALL)
    error = np.abs(found.market.correlation - matrix(LOADINGS))
    assert (error <= 3.5 * found.correlation_stderr + 1e-12).all()
    assert np.abs(found.market.correlation - realised).max() < 0.15
    assert np.abs(found.equity_correlation - realised).max() > 0.6


@pytest.mark.slow
def test_loadings_come_back_despite_gaps_and_other_units(linked):
    network, history, _ = linked
    gaps = np.random.default_rng(0).random(history.shape) < 0.03
    prices = history.mask(gaps) * [1, 10, 100, 0.1, 3]
    found = calibrate_history(network, prices, equity=history.iloc[-1], factors=1, **SMALL)
    error = np.abs(found.market.correlation.loadings - LOADINGS[:, None])
    assert (error < 3.5 * found.correlation_stderr).all() and found.correlation_stderr.max() < 0.2


def test_without_holdings_it_is_the_sample_estimate():
    history = shares()
    found, returns = calibrate_history(ALONE, history), np.log(history).diff()
    np.testing.assert_allclose(found.market.correlation, returns.corr(), atol=1e-12)
    np.testing.assert_allclose(found.equity_volatility, returns.std() * 261**0.5, rtol=3e-3)
    np.testing.assert_allclose(found.equity_volatility_stderr, VOLATILITY / 1000**0.5, rtol=0.25)
    normal_theory = (1 - matrix(LOADINGS[:4]) ** 2) / 500**0.5
    np.testing.assert_allclose(found.correlation_stderr, normal_theory, rtol=0.4, atol=1e-9)


def test_order_holidays_and_repeated_rows_change_nothing():
    history = shares()
    expected = calibrate_history(ALONE, history).market
    padded = history.resample("D").ffill()
    for other in (history[::-1], history[NAMES[::-1]], padded, pd.concat([history, history[:9]])):
        found = calibrate_history(ALONE, other.assign(Index=1.0)).market
        np.testing.assert_allclose(found.volatility, expected.volatility, rtol=1e-10)
        np.testing.assert_allclose(found.correlation, expected.correlation, atol=1e-10)


@pytest.mark.parametrize(
    "thinned",
    [
        lambda x: x[::5],
        lambda x: x[::21],
        lambda x: x.drop(x.index[500:2500]),
        lambda x: x.mask(np.random.default_rng(1).random(x.shape) < 0.3),
        lambda x: x.mask(np.random.default_rng(1).random(x.shape) < 0.3).ffill(),
        lambda x: x.assign(A=x["A"][2000:]),
    ],
    ids=["weekly", "monthly", "long gap", "gaps", "stale values", "late listing"],
)
def test_any_frequency_and_gaps_give_annual_figures(thinned):
    found = calibrate_history(ALONE, thinned(shares(4000)))
    assert (np.abs(found.equity_volatility - VOLATILITY) < 4 * found.equity_volatility_stderr).all()
    error = np.abs(found.market.correlation - matrix(LOADINGS[:4]))
    assert (error <= 4 * found.correlation_stderr + 1e-12).all()


@pytest.mark.parametrize("after", [np.nan, 0.0, None])
def test_a_delisted_firm_is_named_or_left_out(after):
    history = shares()
    history.iloc[300:, 1] = history.iloc[299, 1] if after is None else after
    with pytest.raises(ValueError, match="firm 'B' end before"):
        calibrate_history(ALONE, history)
    with pytest.warns(RuntimeWarning, match="no equity to fit for firm 'B'"):
        found = calibrate_history(ALONE, history, partial=True)
    assert found.fitted.tolist() == [True, False, True, True]
    assert abs(found.equity_volatility[1] - 0.3) < 4 * found.equity_volatility_stderr[1]


def test_doubtful_histories_are_pointed_out():
    split = shares()
    split.iloc[100:, 2] /= 2
    with pytest.warns(RuntimeWarning, match=r"firm 'C' \(-\d\d% on 2020-05-20\)"):
        calibrate_history(ALONE, split)
    with pytest.warns(RuntimeWarning, match="far from today's for firm 'A'"):
        calibrate_history(
            ALONE, shares().pipe(lambda x: x.assign(A=x["A"] * np.logspace(0, 1, 500)))
        )
    apart = shares().pipe(lambda x: x.assign(A=x["A"][:200], B=x["B"][300:]))
    with pytest.warns(RuntimeWarning, match="fewer than 10 returns on the same dates.*'A'"):
        found = calibrate_history(ALONE, apart, equity=10, factors=1)
    assert np.prod(found.market.correlation.loadings[:2]) == pytest.approx(0.48, abs=0.25)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.pct_change(), "market values, not returns"),
        (lambda x: x.reset_index(drop=True), "must be dates"),
        (lambda x: x.drop(columns="C"), "no entry for 'C'"),
        (lambda x: x[:5], "has 5 dates"),
        (lambda x: x.assign(D=7.0), "fewer than 10 returns for firm 'D'"),
        (lambda x: pd.concat([x, 2 * x[:1]]), "two values of firm 'A' on 2020-01-01"),
        (lambda x: x.to_numpy(), "give the history's dates"),
    ],
)
def test_bad_histories_name_the_cause(change, message):
    with pytest.raises(ValueError, match=message):
        calibrate_history(ALONE, change(shares()))
