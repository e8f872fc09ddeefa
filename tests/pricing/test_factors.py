"""Factors against the correlation matrix that they stand for."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxgreeks as jg
from tests.cases import KEY, NORMALS, N, assert_trees_close, assert_within_errors, market, mixed

LOADINGS = np.random.default_rng(0).uniform(-0.3, 0.7, (N, 2))


def matrix(loadings):
    return jnp.where(np.eye(len(loadings)), 1, loadings @ loadings.T)


@pytest.mark.parametrize("recovery", [1, pytest.param(0.6, marks=pytest.mark.slow)])
def test_greeks_are_those_of_the_matrix(recovery):
    network = mixed(recovery_external=recovery)
    found, known = (
        jg.total_greeks(network, market(correlation=given), key=KEY)
        for given in (jg.Factors(LOADINGS), matrix(LOADINGS))
    )
    for field in ("price", "delta", "vega", "theta", "default_probability"):
        sides = (found, known, found.stderr, known.stderr)
        jax.tree.map(assert_within_errors, *(getattr(side, field) for side in sides))


def test_given_normals_give_the_same_prices():
    found, known = (
        jg.price(mixed(), market(correlation=given), normals=NORMALS)
        for given in (jg.Factors(LOADINGS), matrix(LOADINGS))
    )
    assert_trees_close(found, known)


def test_gradients_in_the_loadings_are_finite_differences():
    def debt(loadings):
        law = market(correlation=jg.Factors(loadings))
        return jg.price(mixed(), law, key=KEY, paths=256, sampling="plain").debt.sum()

    steps = 1e-7 * np.eye(LOADINGS.size).reshape(-1, N, 2)
    differences = [(debt(LOADINGS + step) - debt(LOADINGS - step)) / 2e-7 for step in steps]
    np.testing.assert_allclose(jax.grad(debt)(LOADINGS).ravel(), differences, atol=1e-6)


@pytest.mark.slow
def test_gradients_with_default_costs_are_those_of_the_matrix():
    def gradients(form):
        def debt(loadings, key):
            law = market(correlation=form(loadings))
            return jg.price(mixed(recovery_external=0.6), law, key=key).debt.sum()

        return np.array([jax.grad(debt)(LOADINGS, key) for key in jax.random.split(KEY, 16)])

    runs = np.array([gradients(jg.Factors), gradients(matrix)])
    assert_within_errors(*runs.mean(axis=1), *runs.std(axis=1, ddof=1) / 4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_hundred_thousand_firms():
    """Pairs of firms, each pair like the first, so that one pair alone is the reference."""
    n, pair, loadings = 100_000, np.array([[0, 0.5], [0.5, 0]]), np.array([[0.6, 0.3], [0.5, -0.2]])
    network = jg.Network(1.0, scipy.sparse.kron(scipy.sparse.eye_array(n // 2), pair, format="csr"))

    def mean_debt(network, loadings, key, paths):
        factors = jg.Factors(jnp.tile(loadings, (network.n_firms // 2, 1)))
        law = jg.Market(0.6, 0.3, correlation=factors)
        return jg.price(network, law, key=key, paths=paths).debt.mean()

    both = jax.value_and_grad(mean_debt, 1)
    known = both(jg.Network(1.0, pair), loadings, KEY, 2**16)
    runs = [both(network, loadings, key, 64) for key in jax.random.split(KEY, 8)]
    for found, expected in zip(map(np.array, zip(*runs, strict=True)), known, strict=True):
        assert_within_errors(found.mean(0), expected, found.std(0, ddof=1) / 8**0.5, sigmas=6)


def test_labelled_loadings_are_matched_by_name():
    names = ["Ash", "Oak", "Yew", "Elm", "Fir"]
    backwards = jg.Factors(pd.DataFrame(LOADINGS, names)[::-1])
    found, known = (
        jg.price(mixed(names=names), jg.Market(1.0, 0.3, correlation=given), normals=NORMALS)
        for given in (backwards, jg.Factors(LOADINGS))
    )
    assert_trees_close(found, known)


@pytest.mark.parametrize(
    ("row", "message"),
    [([0.8, 0.8], "loadings of asset 'Oak' sum to 1.28"), ([np.nan, 0], "loading of asset 'Oak'")],
)
def test_bad_loadings_name_the_firm(row, message):
    with pytest.raises(ValueError, match=message):
        jg.Factors(pd.DataFrame([[0.5, 0], row], ["Ash", "Oak"]))


def test_loadings_for_other_assets_are_refused():
    with pytest.raises(ValueError, match=r"spot has 5.*loadings has 4"):
        market(correlation=jg.Factors(LOADINGS[:4]))
