import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from jaxgreeks.networks.reconstruction import maximum_entropy, minimum_density

METHODS = [maximum_entropy, minimum_density]


def random_totals(rng):
    n = rng.integers(2, 12)
    loans = rng.lognormal(0, 3, (n, n)) * (rng.random((n, n)) < rng.random()) * (1 - np.eye(n))
    loans *= 10.0 ** rng.integers(-6, 12)
    return loans.sum(axis=1), loans.sum(axis=0)


def test_the_example_of_anand_craig_and_von_peter():
    # The rows are those of the R package NetworkRiskMeasures.
    loans = maximum_entropy([7, 5, 3, 1, 3, 0, 1], [4, 5, 5, 0, 0, 2, 4])
    expected = [[0, 2.53, 2.18, 0, 0, 0.74, 1.55], [1.72, 0, 1.60, 0, 0, 0.54, 1.14]]
    np.testing.assert_allclose(loans[:2], expected, atol=0.0051)


def test_the_eba_exposures(shared):
    banks = pd.read_csv(shared / "data/eba2020/balance_sheets.csv", index_col="name")
    listed = pd.read_csv(shared / "data/eba2020/exposures.csv")
    expected = listed.pivot(index="lender", columns="borrower", values="amount")
    expected = expected.reindex(index=banks.index, columns=banks.index).fillna(0)
    loans = maximum_entropy(banks["interbank_assets"], banks["interbank_assets"])
    np.testing.assert_allclose(loans, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("lent", [[1, 2, 3, 4], [4, 1, 1, 3.0], [5.5, 1, 1, 2.5]])
def test_maximum_entropy_is_the_limit_of_proportional_fitting(lent):
    lent, owed = np.array(lent) / np.sum(lent), np.array([0.4, 0.3, 0.2, 0.1])
    fitted = 1 - np.eye(4)
    for _ in range(3000):
        fitted *= (lent / fitted.sum(axis=1))[:, None]
        fitted *= owed / fitted.sum(axis=0)
    np.testing.assert_allclose(maximum_entropy(lent, owed), fitted, atol=1e-12)


@pytest.mark.parametrize("method", METHODS)
def test_any_possible_totals_are_met(method):
    rng = np.random.default_rng(0)
    for _ in range(300):
        lent, owed = random_totals(rng)
        loans = method(lent, owed)
        assert (loans >= 0).all() and not loans.diagonal().any()
        for found, total in ((loans.sum(axis=1), lent), (loans.sum(axis=0), owed)):
            np.testing.assert_allclose(found, total, rtol=1e-7, atol=1e-12 * lent.sum())
        if method is minimum_density:
            assert np.count_nonzero(loans) <= 2 * len(lent)


def test_minimum_density_follows_its_seed_and_large_results_are_sparse():
    totals = np.random.default_rng(1).lognormal(size=1001)
    first, again, other = (minimum_density(totals[:30], totals[:30], seed=s) for s in (1, 1, 2))
    assert (first == again).all() and (first != other).any()
    assert scipy.sparse.issparse(minimum_density(totals, totals))


@pytest.mark.parametrize("method", METHODS)
def test_the_larger_side_is_scaled_down(method):
    with pytest.warns(UserWarning, match="50% of each firm's lending"):
        loans = method([2, 4, 6], [2, 2, 2])
    np.testing.assert_allclose([loans.sum(axis=1), loans.sum(axis=0)], [[1, 2, 3], [2, 2, 2]])


@pytest.mark.parametrize("method", METHODS)
def test_impossible_totals_name_the_firm(method):
    with pytest.raises(ValueError, match="'a' lends 8, but the other firms borrow only 2"):
        method([8, 1, 1], [8, 1, 1], names=["a", "b", "c"])
    with pytest.raises(ValueError, match="assets of firm 1 is -1"):
        method([1, -1], [1, 1])
