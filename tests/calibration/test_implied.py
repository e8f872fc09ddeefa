"""Volatilities that spreads imply, fits on a schedule, and gradients in the quotes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.calibration import calibrate, calibrate_history, implied_market
from tests.calibration.test_fit import KEY, TERMS, observe, system
from tests.calibration.test_spreads import stand_alone
from tests.cases import assert_within_errors

BANKS = jg.Network([90.0, 900.0, 40.0], names=["Ash", "Oak", "Yew"])
EQUITY, SPREAD = np.array([12.0, 9.0, 30.0]), np.array([0.006, 0.05, 0.002])
FIVE_YEARS = {"rate": 0.02, "maturity": 5}


def spread_of(probability, maturity):
    return -np.log1p(-np.asarray(probability)) * 0.6 / maturity


def test_without_holdings_every_pair_of_quotes_has_its_market():
    rng = np.random.default_rng(0)
    debt = 10 ** rng.uniform(-3, 9, 200)
    equity, spread = debt * 10 ** rng.uniform(-5, 2, 200), 10 ** rng.uniform(-6, -0.3, 200)
    fit = calibrate(jg.Network(debt), equity, cds_spread=spread, **FIVE_YEARS)
    price, volatility, default = stand_alone(debt, fit.market)
    np.testing.assert_allclose(price, equity, rtol=1e-6)
    np.testing.assert_allclose(spread_of(default, 5), spread, rtol=1e-6)
    np.testing.assert_allclose(fit.model_equity_volatility, volatility, rtol=1e-6)
    assert fit.fitted.all() and fit.market.jumps is None


def test_an_observed_volatility_is_only_compared():
    fit = calibrate(BANKS, EQUITY, [0.3, np.nan, 0.2], match="cds", cds_spread=SPREAD)
    np.testing.assert_array_equal(
        fit.market.spot, calibrate(BANKS, EQUITY, cds_spread=SPREAD).market.spot
    )
    np.testing.assert_allclose(
        fit.equity_volatility_error, fit.model_equity_volatility / [0.3, np.nan, 0.2] - 1
    )


@pytest.mark.parametrize(
    ("network", "given", "message"),
    [
        (BANKS, {}, "equity alone does not tell"),
        (BANKS, {"cds_spread": [0.01, 0, 0.01]}, "cds_spread of firm 'Oak' is 0"),
        (BANKS, {"cds_spread": [0.01, np.nan, 0.01]}, "cds_spread of firm 'Oak' is NaN"),
        (jg.Network([1.0, 0, 1]), {"cds_spread": 0.01}, r"firm 1 \(.*it has no debt"),
        (
            BANKS,
            {"cds_spread": [0.5, 1e-4, 0.5], "jumps": jg.Jumps(0.2, -0.3, 0.1)},
            r"'Oak' \(.*jumps",
        ),
    ],
)
def test_quotes_that_no_market_meets_name_the_firm(network, given, message):
    for fit in (calibrate, implied_market):
        with pytest.raises(ValueError, match=message):
            fit(network, EQUITY, **given)


def test_gradients_agree_with_fitting_again_under_jit_and_vmap():
    def fitted(quotes):
        market = implied_market(BANKS, quotes[0], cds_spread=quotes[1], **FIVE_YEARS)
        return jnp.log(jnp.stack([market.spot, market.volatility]))

    quotes = np.stack([EQUITY, SPREAD])
    steps = 1e-5 * np.eye(6).reshape(6, 2, 3) * quotes
    both = jax.jit(jax.vmap(fitted))(jnp.concatenate([quotes + steps, quotes - steps]))
    slopes = np.einsum("abcd,kcd->kab", jax.jacrev(fitted)(quotes), steps)
    np.testing.assert_allclose(slopes, (both[:6] - both[6:]) / 2, rtol=1e-5, atol=1e-14)
    with pytest.raises(ValueError, match="a quote of firm 'Oak' is out of range"):
        jax.vmap(fitted)((quotes * [1, -1, 1])[None])
    with pytest.raises(NotImplementedError, match="in the quotes only"):
        jax.grad(lambda r: implied_market(BANKS, EQUITY, cds_spread=SPREAD, rate=r).spot[0])(0.02)


@pytest.mark.slow
def test_gradients_pass_through_fitted_jumps():
    def intensity(quotes):
        market = implied_market(jg.Network([10.0]), *quotes[:2], cds_spread=quotes[2], maturity=2)
        return market.jumps.intensity[0]

    quotes = np.array([3.0, 0.3, 0.02])
    bumps = [(intensity(quotes + h) - intensity(quotes - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(intensity)(quotes), bumps, rtol=1e-3)


@pytest.mark.parametrize(
    ("debt", "schedule", "more"),
    [
        (BANKS.debt, jg.Schedule(np.arange(1, 11) / 2), {}),
        pytest.param(
            np.outer([0.1, 0.9], BANKS.debt),
            jg.Schedule(np.arange(1, 11) / 2, barrier=0.98, due=[2, 5]),
            {"jumps": jg.Jumps(0.003, -0.1, 0.1, common=True), "cds_recovery": None},
            marks=pytest.mark.slow,
        ),
        pytest.param(
            BANKS.debt,
            jg.Schedule([1, 3, 5]),
            {
                "equity_volatility": [0.1, 0.5, 0.1],
                "jump_mean": [-0.3, -0.03, -0.6],
                "jump_deviation": 0.02,
            },
            marks=pytest.mark.slow,
        ),
    ],
)
def test_with_a_schedule_the_term_structure_gives_back_the_quotes(debt, schedule, more):
    network = jg.Network(debt, recovery_external=0.7)
    fit = calibrate(network, EQUITY, cds_spread=SPREAD, schedule=schedule, **FIVE_YEARS, **more)
    terms = {"cds_recovery": more.get("cds_recovery", 0.4), "paths": 2**17, "greeks": False}
    found = jg.term_structure(network, fit.market, schedule, key=KEY, **terms)
    assert_within_errors(found.cds_spread[-1], SPREAD, found.stderr.cds_spread[-1])
    assert_within_errors(found.equity, EQUITY, found.stderr.equity, 1e-4 * EQUITY)
    assert fit.default_fitted.all() and np.all(found.stderr.cds_spread[-1] < 0.05 * SPREAD)


@pytest.mark.slow
@pytest.mark.parametrize("schedule", [None, jg.Schedule([0.5, 1, 1.5])])
def test_linked_firms_with_default_costs_are_recovered_from_spreads(schedule):
    plain, market = system(5, 1)
    network = jg.Network(
        plain.debt, plain.debt_holdings, plain.equity_holdings, recovery_external=0.7
    )
    other = {"key": jax.random.key(1), "paths": 2**16}
    if schedule is None:
        equity = jg.price(network, market, **other).equity
        spread = spread_of(jg.default_probability(network, market, **other), 1.5)
    else:
        found = jg.term_structure(
            network, market, schedule, cds_recovery=0.4, greeks=False, **other
        )
        equity, spread = found.equity, found.cds_spread[-1]
    fit = calibrate(network, equity, cds_spread=spread, schedule=schedule, **TERMS)
    assert_within_errors(fit.market.spot, market.spot, 1.2 * fit.spot_stderr)
    assert_within_errors(fit.market.volatility, market.volatility, 1.2 * fit.volatility_stderr)
    assert np.all(fit.volatility_stderr < 0.05 * market.volatility)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["cds_spread", "equity_volatility"])
def test_with_holdings_gradients_agree_with_fitting_again(name):
    network, market = system(5, 0)
    equity, second = observe(network, market, key=KEY)
    if name == "cds_spread":
        second = spread_of(jg.default_probability(network, market, key=KEY), 1.5)

    terms = TERMS | {"tolerance": 2e-4, "paths": 65536}

    def total(quotes):
        found = implied_market(network, quotes[0], **{name: quotes[1]}, **terms)
        return found.spot @ np.arange(1, 6) + 3 * found.volatility.sum()

    quotes, bump = np.stack([equity, second]), 0.1
    slopes = jax.jit(jax.grad(total))(quotes) * quotes
    # A simulated probability is a count, so each of the two fits is off by about its error.
    fit = calibrate(network, equity, **{name: second}, **terms)
    noise = np.linalg.norm([fit.spot_stderr * np.arange(1, 6), 3 * fit.volatility_stderr])
    error = noise * 2**0.5 / (2 * bump)
    assert error < 0.02
    for place in ((0, 1), (0, 4), (1, 0), (1, 3)):
        step = np.zeros_like(quotes)
        step[place] = bump * quotes[place]
        bumped = (total(quotes + step) - total(quotes - step)) / (2 * bump)
        assert slopes[place] == pytest.approx(float(bumped), abs=2 * error)


def test_the_history_of_assets_is_recovered_on_every_date():
    rng, dates = np.random.default_rng(0), pd.bdate_range("2024-01-01", periods=250)
    assets = 105 * np.exp(np.cumsum(rng.normal(0, 0.08 / 261**0.5, (250, 2)), axis=0))
    assets[100] = assets[99]  # a holiday
    equity = np.array(stand_alone(np.full(500, 100.0), jg.Market(assets.ravel(), 0.08))[0])
    history = pd.DataFrame(equity.reshape(250, 2), dates)
    history.iloc[7, 1] = assets[7, 1] = np.nan
    fit = calibrate_history(jg.Network([100.0, 100.0]), history[::-1], method="likelihood")
    np.testing.assert_array_equal(fit.dates, dates.to_numpy("datetime64[D]"))
    np.testing.assert_allclose(fit.asset_history, assets, rtol=0.01)
    np.testing.assert_allclose(fit.asset_history[-1], fit.market.spot, rtol=1e-9)


@pytest.fixture
def panel(shared):
    folder = shared / "data/us2005-2010"
    files = {"rates": folder / "rates.csv", "cds": folder / "cds.csv"}
    dated = jg.io.BalanceSheets.by_date(
        folder / "balance_sheets.csv", date="2006Q1:2010Q4", **files
    )
    return dated, folder / "market_caps.csv"


@pytest.mark.filterwarnings("ignore")
def test_every_firm_with_both_quotes_fits_in_every_quarter_of_the_crisis(panel):
    dated, values = panel
    values = pd.read_csv(values, index_col=0, parse_dates=True)
    for date, sheets in dated.items():
        equity, spread = (
            values.loc[: str(date)].iloc[-1][list(sheets.names)],
            sheets.column("cds_spread"),
        )
        terms = {"rate": sheets.rate, "maturity": 5, "partial": True}
        fit = calibrate(sheets.network(), equity, cds_spread=spread, **terms)
        np.testing.assert_array_equal(fit.fitted, (equity > 0) & (spread > 0))


@pytest.mark.filterwarnings("ignore")
def test_a_firm_whose_assets_the_history_cannot_tell_is_not_fitted(panel):
    sheets = next(x for date, x in panel[0].items() if str(date) == "2009-06-30")
    terms = {"date": sheets.date, "window": "1y", "method": "likelihood", "partial": True}
    with pytest.warns(RuntimeWarning, match="cannot tell the assets of.*'FNMA'.*Match the CDS"):
        fit = calibrate_history(sheets.network(), sheets.history(panel[1]), **terms)
    assert not fit.fitted[sheets.names.index("FNMA")] and fit.fitted[sheets.names.index("JPM")]
