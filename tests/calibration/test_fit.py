import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks.calibration import calibrate

KEY = jax.random.key(0)


def observe(network, market, **options):
    result = jg.greeks(network, market, **options)
    n = network.n_firms
    loading = np.asarray(result.delta.equity) * market.spot * market.volatility
    correlation = np.where(np.eye(n), 1, market.correlation)
    variance = np.einsum("ij,jk,ik->i", loading, correlation, loading)
    return np.array(result.price.equity), np.sqrt(variance) / np.array(result.price.equity)


def system(n, seed):
    rng = np.random.default_rng(seed)
    links = (rng.random((2, n, n)) < 3 / (n - 1)) * (1 - np.eye(n))
    links /= np.maximum(links.sum(axis=1, keepdims=True), 1)
    held = (scipy.sparse.csr_array(shares) for shares in (0.4 * links[0], 0.15 * links[1]))
    network = jg.Network(np.ones(n), *held, names=map(str, range(n)))
    spot = np.maximum(rng.uniform(1.0, 1.4, n) - 0.4 * links[0].sum(axis=1), 0.4)
    return network, jg.Market(spot, rng.uniform(0.15, 0.4, n), 0.02, 1.5, 0.3)


def test_the_textbook_example():
    # Hull's: equity 3 with volatility 80%, debt 10, rate 5%.
    market = calibrate(jg.Network([10.0]), 3, 0.8, rate=0.05).market
    assert market.spot[0] == pytest.approx(12.40, abs=0.005)
    assert market.volatility[0] == pytest.approx(0.2123, abs=5e-5)


def test_without_holdings_it_inverts_merton():
    rng = np.random.default_rng(0)
    volatility, debt = rng.uniform(0.01, 0.8, 50), 10 ** rng.uniform(-3, 9, 50)
    market = jg.Market(debt * np.exp(volatility * rng.uniform(-2, 4, 50)), volatility, -0.01, 2)
    debt[0] = 0
    known = jg.analytic.merton(debt, market)
    risk = known.delta.equity * market.spot * volatility / known.price.equity
    found = calibrate(jg.Network(debt), known.price.equity, risk, rate=-0.01, maturity=2).market
    np.testing.assert_allclose(found.spot, market.spot, rtol=1e-8)
    np.testing.assert_allclose(found.volatility, volatility, rtol=1e-8)


SMALL = {"normals": np.random.default_rng(0).normal(size=(4096, 5))}
TERMS = {"rate": 0.02, "maturity": 1.5, "correlation": 0.3}


@pytest.mark.parametrize("seed", range(4))
def test_linked_firms_are_recovered_on_the_same_draws(seed):
    network, market = system(5, seed)
    found = calibrate(network, *observe(network, market, **SMALL), **TERMS, **SMALL).market
    np.testing.assert_allclose(found.spot, market.spot, rtol=5e-3)
    np.testing.assert_allclose(found.volatility, market.volatility, rtol=5e-3)


def largest_errors_of_sixty():
    network, market = system(60, 0)
    observed = observe(network, market, key=jax.random.key(1), paths=16_384)
    found = calibrate(network, *observed, **TERMS, key=KEY).market
    return [
        float(np.abs(fitted / true - 1).max())
        for fitted, true in ((found.spot, market.spot), (found.volatility, market.volatility))
    ]


@pytest.mark.slow
@pytest.mark.exhaustive
def test_sixty_linked_firms_are_recovered_on_other_draws():
    # In a process of its own, since the suite turns off the optimisations that this run needs.
    code = f"import runpy; print(*runpy.run_path({__file__!r})['largest_errors_of_sixty']())"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"XLA_FLAGS": ""},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    spot, volatility = map(float, done.stdout.split())
    print(f"largest errors: spot {spot:.2%}, volatility {volatility:.2%}")
    assert spot < 0.01 and volatility < 0.01


def test_a_firm_that_cannot_be_fitted_is_named_and_the_others_are_kept():
    network, market = system(5, 0)
    equity, risk = observe(network, market, **SMALL)
    risk[2] = 0.005  # less than its holdings alone give it
    with pytest.raises(ValueError, match=r"could not fit firm '2' \([^)]*\)\. "):
        calibrate(network, equity, risk, **TERMS, **SMALL)
    with pytest.warns(RuntimeWarning, match="could not fit firm '2'"):
        result = calibrate(network, equity, risk, partial=True, **TERMS, **SMALL)
    missing = jg.io.to_frame(result)["volatility"].isna()
    assert missing.tolist() == [False, False, True, False, False]


def test_bad_observations_name_the_firm():
    network = system(5, 0)[0]
    with pytest.raises(ValueError, match="equity of firm '3' is 0"):
        calibrate(network, [1, 1, 1, 0, 1], 0.3, key=KEY)
    with pytest.raises(ValueError, match="equity_volatility of firm '0' is NaN"):
        calibrate(network, 1, np.nan, key=KEY)
