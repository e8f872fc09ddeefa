"""Real-world probabilities against closed forms, for firms without holdings."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal, norm

import jaxgreeks as jg
from tests.cases import KEY, assert_within_errors
from tests.pricing.test_jumps import FIRM, JUMP, ONE, one_market, series

NETWORK = jg.Network([1.0, 1.0], names=["Ash", "Oak"])
SPOT, SIGMA, DRIFT = np.array([[1.2, 1.4], [0.2, 0.3], [0.08, -0.02]])
MARKET = jg.Market(SPOT, SIGMA, 0.03, 2.0, 0.4)
WIDTH = SIGMA * 2**0.5
DISTANCE = (np.log(SPOT) + 2 * DRIFT) / WIDTH - WIDTH / 2


def test_default_probabilities_and_their_slope_in_the_drift():
    def probability(drift):
        return jg.default_probability(NETWORK, MARKET, key=KEY, drift=drift)

    np.testing.assert_allclose(probability(DRIFT), norm.cdf(-DISTANCE), 1e-9)
    np.testing.assert_allclose(probability(0.03), probability(None), 1e-12)
    by_name = probability(pd.Series({"Oak": DRIFT[1], "Ash": DRIFT[0]}))
    np.testing.assert_array_equal(by_name, probability(DRIFT))
    slopes = np.diag(-2 * norm.pdf(DISTANCE) / WIDTH)
    np.testing.assert_allclose(jax.jacfwd(probability)(DRIFT), slopes, atol=1e-9)


def test_jumps_stay_compensated_under_a_drift():
    found = jg.default_probability(ONE, one_market(**FIRM, **JUMP), key=KEY, drift=0.1)
    np.testing.assert_allclose(found, series(**FIRM | {"rate": 0.1}, **JUMP)[1], 1e-9)


def test_joint_defaults_and_their_number():
    single = norm.cdf(-DISTANCE)
    both = multivariate_normal(cov=[[1, 0.4], [0.4, 1]], seed=0).cdf(-DISTANCE)
    pairs = jg.risk.joint_default_probability(NETWORK, MARKET, key=KEY, drift=DRIFT)
    assert_within_errors(pairs.mean, [[single[0], both], [both, single[1]]], pairs.stderr)
    counts = jg.risk.default_distribution(NETWORK, MARKET, key=KEY, drift=DRIFT)
    expected = [1 - single.sum() + both, single.sum() - 2 * both, both]
    assert_within_errors(counts.mean, expected, counts.stderr)


def test_the_shortfall_grows_at_the_drift_and_is_discounted_at_the_rate():
    found = jg.risk.expected_shortfall(ONE, jg.Market(1.2, 0.2, 0.03, 2.0), key=KEY, drift=0.08)
    in_tail = 1.2 * np.exp(0.16) * norm.cdf(norm.ppf(0.01) - WIDTH[0]) / 0.01
    assert_within_errors(found.total, np.exp(-0.06) * (1 - in_tail), found.stderr.total)


@pytest.mark.parametrize("function", [jg.price, jg.greeks, jg.total_greeks])
def test_prices_take_no_drift(function):
    with pytest.raises(TypeError, match="drift"):
        function(NETWORK, MARKET, key=KEY, drift=0.05)


@pytest.mark.parametrize(
    ("drift", "message"),
    [([0.1, np.nan], "drift of asset 'Oak' is NaN"), ([0.1] * 3, r"drift must .* shape \(2,\)")],
)
def test_a_bad_drift_names_the_firm(drift, message):
    with pytest.raises(ValueError, match=message):
        jg.default_probability(NETWORK, MARKET, key=KEY, drift=drift)
