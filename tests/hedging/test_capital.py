"""The least capital for a target."""

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxgreeks as jg
from jaxgreeks.hedging import required_capital
from tests.cases import KEY, assert_within_errors


@pytest.mark.slow
def test_capital_meets_the_targets_and_a_debtors_spares_its_creditor():
    """The first firm holds nothing, and so is Merton's. The second has lent to it."""
    network = jg.Network(1.0, [[0, 0, 0], [0.5, 0, 0], [0, 0, 0]], recovery_external=0.5)
    spot, target = np.array([1.0, 0.6, 3.0]), np.array([0.01, 0.02, 0.01])
    found = required_capital(network, jg.Market(spot, 0.2, correlation=0.3), target, key=KEY)
    assert found.capital[0] == pytest.approx(np.exp(0.02 - 0.2 * norm.ppf(0.01)) - 1, rel=0.005)
    assert found.capital[2] == 0 and abs(found.saving[0]) < 0.01 < 0.1 < found.saving[1]

    def failures(capital):
        x = np.random.default_rng(0).standard_normal((4, 400_000))
        returns = np.exp(0.2 * (0.3**0.5 * x[:1] + 0.7**0.5 * x[1:]) - 0.02)
        return 1 - np.mean(jg.clear(network, (spot + capital) * returns.T).solvent, axis=0)

    error = np.sqrt(target / 400_000)
    assert_within_errors(failures(found.capital)[:2], target[:2], error[:2], found.after.stderr[:2])
    assert_within_errors(failures(found.stand_alone * np.array([0, 1, 0]))[1], 0.02, 6e-4)
    with pytest.raises(ValueError, match="out of reach for firm 0, firm 1"):
        required_capital(network, jg.Market(spot, 3.0, correlation=0.3), target, key=KEY)


@pytest.mark.parametrize(("target", "message"), [(0, "out of reach"), (2, "between 0 and 1")])
def test_impossible_targets_are_refused(target, message):
    with pytest.raises(ValueError, match=message):
        required_capital(jg.Network([1.0]), jg.Market(1.0, 0.2), target, key=jax.random.key(0))
