from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.stats import binom, norm

import jaxgreeks as jg
from jaxgreeks.risk.defaults import default_distribution, joint_default_probability
from jaxgreeks.risk.shortfall import expected_shortfall
from tests.cases import KEY, N, assert_within_errors, market, mixed

NORMALS = np.random.default_rng(1).standard_normal((500, N))
AT = market(correlation=None)
CLEARED = AT.spot * np.exp((0.03 - AT.volatility**2 / 2) * 1.5 + AT.volatility * 1.5**0.5 * NORMALS)


def test_independent_firms_default_binomially_with_the_right_slope():
    def exact(spot):
        return binom.pmf(range(4), 3, norm.cdf(0.1 - np.log(spot) / 0.2))

    def distribution(spot):
        result = default_distribution(jg.Network(np.ones(3)), jg.Market(spot, 0.2), key=KEY)
        return result.mean, result.stderr

    mean, slope, error = jax.jvp(distribution, (1.2,), (1.0,), has_aux=True)
    assert_within_errors(mean, exact(1.2), error)
    # The score has a standard deviation of sqrt(3) / 0.24, and plain sampling would be worse.
    plain_error = 2 * np.sqrt(3 * exact(1.2) / 4096) / 0.24
    assert_within_errors(slope, (exact(1.2001) - exact(1.1999)) / 2e-4, plain_error)


def test_joint_defaults_are_counts_of_cleared_paths():
    default = 1.0 - np.asarray(jg.clear(mixed(), CLEARED).solvent)
    both = default[:, :, None] * default[:, None]
    result = joint_default_probability(mixed(), AT, normals=NORMALS)
    np.testing.assert_allclose(result.mean, both.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(result.stderr, both.std(axis=0, ddof=1) / 500**0.5, atol=1e-12)


def test_expected_shortfall_is_the_mean_of_the_worst_paths():
    network = mixed()
    losses = np.exp(-0.045) * np.asarray(network.debt - jg.clear(network, CLEARED).debt)
    worst = losses[np.argsort(-losses.sum(axis=1))[:50]]
    result = expected_shortfall(network, AT, level=0.9, normals=NORMALS)
    np.testing.assert_allclose(result.contribution, worst.mean(axis=0), rtol=1e-6)
    assert result.total == pytest.approx(worst.sum(axis=1).mean(), rel=1e-6)
    assert 0 < result.stderr.total < 0.1 * result.total
    safe = expected_shortfall(network, replace(AT, spot=99 * AT.spot), level=0.9, normals=NORMALS)
    assert safe.total == 0
    with pytest.raises(ValueError, match="fewer than 5"):
        expected_shortfall(network, AT, level=0.999, normals=NORMALS)
    with pytest.raises(NotImplementedError, match="only the total"):
        jax.grad(
            lambda m: expected_shortfall(network, m, level=0.9, normals=NORMALS).value_at_risk
        )(AT)
