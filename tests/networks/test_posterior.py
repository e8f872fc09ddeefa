"""Bayesian draws of the loans."""

import json

import numpy as np
import pandas as pd
import pytest

from jaxgreeks.networks import bayesian, posterior
from tests.cases import assert_within_errors


def assert_valid(draws, assets, liabilities):
    assert draws.min() >= 0 and not np.diagonal(draws, axis1=1, axis2=2).any()
    np.testing.assert_allclose(draws.sum(axis=2) - assets, 0, atol=1e-8 * np.max(assets))
    np.testing.assert_allclose(draws.sum(axis=1) - liabilities, 0, atol=1e-8 * np.max(assets))


def assert_mean(draws, expected):
    assert_within_errors(draws.mean(axis=0), expected, draws.std(axis=0) / len(draws) ** 0.5, 1e-8)


def test_two_lenders_and_two_borrowers_have_the_exact_posterior():
    """Loan [0, 2] is x in [0, 1]. At 0 it vanishes, and at 1 loan [0, 3] does."""
    chance = np.full((4, 4), 0.5)
    chance[0, 2] = 0.2
    totals = [1, 5, 0, 0], [0, 0, 2, 4]
    draws = bayesian(*totals, probability=chance, mean_loan=0.5, samples=4000)
    assert_valid(draws, *totals)
    at_zero, between, at_one = np.array([0.5 * 4, 1, 0.5]) / 3.5
    assert_mean(draws[:, 0, 2], between / 2 + at_one)
    assert_mean(draws[:, 0, 2:] == 0, [at_zero, at_one])


def test_the_reference_posteriors(shared):
    for case in json.loads((shared / "reference/reconstruction.json").read_text()).values():
        expected = case.pop("expected")
        draws = bayesian(**case, samples=4000)
        assert_mean(draws, expected["mean"])
        assert_mean(draws > 0, expected["link_probability"])


def test_equal_totals_give_each_derangement_alike():
    draws = bayesian(np.ones(4), np.ones(4), probability=0.5, samples=2000)
    assert_valid(draws, 1, 1)
    _, kinds = np.unique(draws.reshape(2000, -1) > 0, axis=0, return_inverse=True)
    assert kinds.max() == 8
    assert_mean(np.eye(9)[kinds.ravel()], 1 / 9)


@pytest.mark.parametrize("seed", range(3))
def test_the_density_is_met_with_ties_and_one_sided_banks(seed):
    rng = np.random.default_rng(seed)
    assets = np.r_[0, rng.integers(1, 4, 11)]
    liabilities, density = rng.permutation(assets), rng.uniform(0.35, 0.7)
    draws = bayesian(assets, liabilities, density=density, seed=seed)
    assert_valid(draws, assets, liabilities)
    assert np.count_nonzero(draws) / 100 / 132 == pytest.approx(density, rel=0.05)
    assert len(np.unique(draws.reshape(100, -1) > 0, axis=0)) == 100


@pytest.mark.slow
def test_the_eba_banks(shared):
    totals = pd.read_csv(shared / "data/eba2020/balance_sheets.csv")["interbank_assets"].to_numpy()
    draws = bayesian(totals, totals, density=0.2, samples=5)
    assert_valid(draws, totals, totals)
    links = draws > 0
    np.testing.assert_allclose(links.sum(axis=(1, 2)) / 121 / 120, 0.2, rtol=0.07)
    assert np.sum(links[0] & links[4]) < 0.7 * links[0].sum()  # these two are of one chain


def test_totals_with_one_solution_and_the_seed():
    assert (bayesian([2, 1], [1, 2], probability=0.5, samples=2) == [[0, 2], [1, 0]]).all()
    assert not bayesian([0, 0], [0, 0], probability=0.5).any()
    first, second = (bayesian([1, 2, 3.5], [2, 3, 1.5], probability=0.5, seed=1) for _ in range(2))
    assert (first == second).all() and first.std(axis=0).any()


def test_a_chain_that_has_not_mixed_is_pointed_out(monkeypatch):
    monkeypatch.setattr(posterior, "_MOST_WORK", 0)
    totals = np.random.default_rng(0).lognormal(size=60)
    with pytest.warns(RuntimeWarning, match="not mixed"):
        bayesian(totals, totals[::-1], probability=0.01, mean_loan=50, samples=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"density": 0.2}, "out of reach.*from 0.5 to 0.75"),
        ({"density": 0.9}, "out of reach"),
        ({"density": 20}, "at most 1"),
        ({}, "either a density, or a probability"),
        ({"density": 0.6, "mean_loan": 1}, "either a density"),
        ({"probability": 0}, "above 0"),
        ({"probability": 0.5, "mean_loan": -1}, "one positive number"),
        ({"probability": 0.5, "samples": 0}, "samples is 0"),
        ({"probability": 0.5, "assets": [6, 0, 0, 0]}, "no network has these totals: firm 0"),
    ],
)
def test_what_cannot_be_drawn_names_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        bayesian(**{"assets": [1, 2, 3, 0], "liabilities": [1, 2, 1, 2]} | arguments)


def test_a_warning_about_the_density_is_about_the_draws(monkeypatch):
    monkeypatch.setattr("jaxgreeks.networks.posterior._NEAR", -10.0)  # so that every run warns
    totals = np.random.default_rng(0).uniform(1, 3, 8)
    with pytest.warns(RuntimeWarning, match="density of") as said:
        draws = bayesian(totals, totals, density=0.5, samples=7, seed=0)
    assert f"density of {np.count_nonzero(draws) / 7 / 56:.3g}," in str(said[-1].message)
