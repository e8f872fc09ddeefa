"""Jumps against Merton's series and a NumPy simulation, both written without the package."""

import math

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import jaxgreeks as jg
from tests.cases import KEY, N, assert_trees_close, assert_within_errors, market, mixed, picard

DEBT, ONE = 1.0, jg.Network([1.0])
FIRM = {"spot": 1.3, "volatility": 0.15, "rate": 0.03, "maturity": 2.0}
JUMP = {"intensity": 0.4, "mean": -0.3, "deviation": 0.2}
SIZES = np.linspace(-0.4, 0.1, N), np.linspace(0.05, 0.25, N)
OWN, CRASH = (np.linspace(0.1, 0.5, N), *SIZES), (0.15, SIZES[0][::-1] - 0.2, SIZES[1])


def series(spot, volatility, rate, maturity, intensity, mean, deviation):
    """The put on one firm's asset at its debt, and its default probability (Merton, 1976)."""
    k, expected, growth = np.arange(60), intensity * maturity, mean + deviation**2 / 2
    chance = np.exp(-expected) * expected**k / np.array([float(math.factorial(i)) for i in k])
    forward = spot * np.exp(rate * maturity - expected * np.expm1(growth) + k * growth)
    width = np.sqrt(volatility**2 * maturity + k * deviation**2)
    d = np.log(DEBT / forward) / width + width / 2
    put = np.exp(-rate * maturity) * (DEBT * ndtr(d) - forward * ndtr(d - width))
    return np.array([chance @ put, chance @ ndtr(d)])


def debt_and_default(**values):
    put, default = series(**values)
    return np.array([DEBT * np.exp(-values["rate"] * values["maturity"]) - put, default])


def slope(function, values, name, step=1e-5):
    up, down = (function(**values | {name: values[name] + h}) for h in (step, -step))
    return (up - down) / (2 * step)


def one_market(intensity, mean, deviation, common=False, **firm):
    return jg.Market(**firm, jumps=jg.Jumps(intensity, mean, deviation, common))


def jumping(own=OWN, crash=CRASH, **changes):
    base = market()
    fields = {name: getattr(base, name) for name in (*FIRM, "correlation")} | changes
    return jg.Market(**fields, jumps=[jg.Jumps(*own), jg.Jumps(*crash, common=True)])


def simulated(network, market, paths=60_000):
    """Each path's discounted equity and debt and its defaults, with every jump drawn by itself."""
    rng, market, network = np.random.default_rng(0), *jax.device_get((market, network))
    time, sigma, rho = market.maturity, market.volatility, market.correlation
    x = np.sqrt(rho) * rng.normal(size=(paths, 1)) + np.sqrt(1 - rho) * rng.normal(size=(paths, N))
    logs = (market.rate - sigma**2 / 2) * time + sigma * np.sqrt(time) * x
    for kind in market.jumps:
        count = rng.poisson(kind.intensity * time, (paths, 1 if kind.common else N))
        for k in range(count.max()):
            logs += (count > k) * (kind.mean + kind.deviation * rng.normal(size=count.shape))
        logs -= kind.intensity * time * np.expm1(kind.mean + kind.deviation**2 / 2)
    costs = [x for x in (network.recovery_external, network.recovery_interbank) if x is not None]
    holdings = (network.debt, network.debt_holdings, network.equity_holdings)
    equity, paid = picard(*holdings, market.spot * np.exp(logs), *costs, steps=35)
    discount = np.exp(-market.rate * time)
    return np.stack([discount * equity, discount * paid[0], equity == 0], axis=1)


def test_one_firm_has_the_prices_and_greeks_of_the_series():
    values, law = FIRM | JUMP, one_market(**FIRM, **JUMP)
    debt, default = debt_and_default(**values)
    slopes = [slope(debt_and_default, values, name)[0] for name in FIRM] * np.array([1, 1, 1, -1])
    for found in (jg.analytic.merton(DEBT, law), jg.greeks(ONE, law, key=KEY)):
        figures = [found.price, found.delta, found.vega, found.rho, found.theta]
        np.testing.assert_allclose([x.debt.item() for x in figures], [debt, *slopes], 1e-6)
        np.testing.assert_allclose([x.value.item() for x in figures], [1.3, 1, 0, 0, 0], atol=1e-9)
        assert found.default_probability.item() == pytest.approx(default)


@pytest.mark.slow
@pytest.mark.parametrize("intensity", [0.4, 0.0])
def test_one_firm_has_the_gradients_of_the_series(intensity):
    jump = JUMP | {"intensity": intensity}

    def figures(jump):
        law = one_market(**FIRM, **jump)
        debt, default = jg.price(ONE, law, key=KEY).debt, jg.default_probability(ONE, law, key=KEY)
        return jax.numpy.concatenate([debt, default])

    for name, found in jax.jacfwd(figures)(jump).items():
        np.testing.assert_allclose(found, slope(debt_and_default, FIRM | jump, name), 1e-6, 1e-9)


@pytest.mark.parametrize("recovery", [1, pytest.param(0.6, marks=pytest.mark.slow)])
def test_a_network_against_a_simulation(recovery):
    network = mixed(recovery_external=recovery, recovery_interbank=recovery**0.5)
    found, paths = jg.greeks(network, jumping(), key=KEY), simulated(network, jumping())
    mean, error = (
        [x.price.equity, x.price.debt, x.default_probability] for x in (found, found.stderr)
    )
    assert_within_errors(mean, paths.mean(axis=0), error, paths.std(axis=0) / len(paths) ** 0.5)


def shared_asset(spot, intensity, mean, deviation, rate, maturity, volatility, recovery):
    """The debt of two firms that each owe 2, hold half of the other's debt, and share one asset.

    They default together, when the asset is below 1. Each then pays ``2 * recovery * asset``.
    """
    put, default = series(spot, volatility, rate, maturity, intensity, mean, deviation)
    discount = np.exp(-rate * maturity)
    return 2 * (2 * discount * (1 - default) + 2 * recovery * (discount * default - put))


@pytest.mark.parametrize("recovery", [1, pytest.param(0.6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("intensity", [0.4, 0.0])
def test_sampled_gradients_have_no_bias(intensity, recovery):
    """No control knows the answer for a shared asset. The slope in maturity is theta."""
    owed, values = [[0, 0.5], [0.5, 0]], FIRM | JUMP | {"intensity": intensity}
    network = jg.Network(2.0, owed, asset_holdings=np.ones((2, 1)), recovery_external=recovery)

    def debt(values, key):
        return jg.price(network, one_market(**values), key=key).debt.sum()

    runs = [jax.grad(debt)(values, key) for key in jax.random.split(KEY, 16)]
    for name in values:
        found = np.array([run[name] for run in runs])
        exact = slope(shared_asset, values | {"recovery": recovery}, name)
        assert_within_errors(found.mean(), exact, found.std(ddof=1) / 4, 1e-8)
        assert found.std() <= 0.05 * abs(exact) + 1e-8


@pytest.mark.slow
def test_theta_of_a_network_is_the_slope_of_its_prices():
    found = jg.greeks(mixed(), jumping(), key=KEY)
    later, sooner = (
        jg.greeks(mixed(), jumping(maturity=1.5 + step), key=KEY, paths=2**16)
        for step in (0.1, -0.1)
    )
    errors = (found.stderr.theta.debt, *(x.stderr.price.debt / 0.2 for x in (later, sooner)))
    assert_within_errors(found.theta.debt, (sooner.price.debt - later.price.debt) / 0.2, *errors)


@pytest.mark.slow
def test_a_crash_of_one_in_ten_thousand_years_is_priced_to_two_percent():
    values = {"spot": 1.5, "volatility": 0.03, "rate": 0.0, "maturity": 1.0}
    values |= {"intensity": 1e-4, "mean": -0.6, "deviation": 0.15}
    owed = [[0, 0.5], [0.5, 0]]
    # Perfectly correlated assets of their own, and one shared asset, are the same system.
    for exposure, spot in ((None, [1.5, 1.5]), (np.ones((2, 1)), 1.5)):
        network = jg.Network(2.0, owed, asset_holdings=exposure)
        law = one_market(**values | {"spot": spot}, common=True, correlation=1.0)
        runs = [jg.price(network, law, key=key, paths=4096) for key in jax.random.split(KEY, 16)]
        losses = 4 - np.array([run.debt.sum() for run in runs])
        np.testing.assert_allclose(losses, 4 - shared_asset(**values, recovery=1), rtol=0.02)


def test_the_w_formula_covers_jumps():
    run = {"key": KEY, "paths": 256}
    found = jg.greeks(mixed(), jumping(), sampling="plain", **run)
    known = jg.analytic.greeks(mixed(), jumping(), **run)
    for field in ("price", "delta", "vega", "rho", "theta", "default_probability", "spread"):
        assert_trees_close(getattr(found, field), getattr(known, field))


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("intensity", -1, "jump intensity of asset 'Oak' is -1"),
        ("mean", np.nan, "jump mean of asset 'Oak' is NaN"),
        ("deviation", -0.1, "jump deviation of asset 'Oak' is -0.1"),
        ("intensity", 200, "'Oak' is expected to jump more than 50 times"),
        ("mean", 30, "jumps of asset 'Oak'.*too large"),
    ],
)
def test_bad_parameters_name_the_firm(field, value, message):
    names = ["Ash", "Oak", "Yew", "Elm", "Fir"]
    network = mixed(names=names)
    own = {name: pd.Series(x, names) for name, x in zip(JUMP, OWN, strict=True)}
    own[field]["Oak"] = value
    with pytest.raises(ValueError, match=message):
        jg.greeks(network, jumping(own.values()), key=KEY)


def test_hedging_paths_refuse_more_jumps_than_they_can_draw():
    law = one_market(**FIRM, intensity=1000.0, mean=0.0, deviation=0.01)
    with pytest.raises(Exception, match="expected to jump more than 50 times"):
        jax.block_until_ready(jg.hedging.creditor_risk(ONE, law, key=KEY, paths=64))


def test_what_cannot_honour_jumps_says_so():
    with pytest.raises(ValueError, match="one clock"):
        jg.Jumps([0.1, 0.2], -0.3, 0.1, common=True)
    for function in (jg.price, jg.analytic.greeks):
        with pytest.raises(ValueError, match="given normals cannot honour the market's jumps"):
            function(mixed(), jumping(), normals=np.zeros((8, N)))
