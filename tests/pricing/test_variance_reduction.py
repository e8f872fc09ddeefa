"""The default estimator: Sobol points, Merton controls and importance sampling."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm, qmc

import jaxgreeks as jg
from jaxgreeks.sampling.sobol import direction_numbers, sobol_normals
from tests.cases import KEY, N, assert_trees_close, assert_within_errors, market, mixed, ring

PATHS = 1024
NONE = np.zeros((N, N))


def totals(network, at, seed=0, **options):
    return jg.total_greeks(network, at, key=jax.random.key(seed), paths=PATHS, **options)


def compared(result):
    greeks = [result.delta.value, result.delta.debt, result.vega.value, result.rho.debt]
    return [*greeks, result.price.equity, result.price.debt, result.default_probability]


def test_scrambled_points_are_a_sobol_net():
    seeds = jax.random.bits(KEY, (2, 6, 1), np.uint32)
    points = norm.cdf(
        sobol_normals(direction_numbers(6, 8), seeds, np.arange(256, dtype=np.uint32))
    )
    reference = qmc.Sobol(6, scramble=False).random(256).T

    def occupancy(x, i, j):
        return np.sort(np.histogram2d(x[i], x[j], 16, [[0, 1]] * 2)[0].ravel())

    assert (np.sort(np.floor(256 * points)) == np.arange(256)).all()
    for i, j in zip(*np.triu_indices(6, 1), strict=True):
        assert (occupancy(points, i, j) == occupancy(reference, i, j)).all()


def test_dimensions_past_the_table_are_uniform():
    directions = direction_numbers(21_205, 2)[:, [1, -3]]
    seeds = jax.random.bits(KEY, (2, 2, 4096), np.uint32)
    z = sobol_normals(directions, seeds, np.array([3], np.uint32))
    assert_within_errors([*z.mean(1), (z[0] * z[1]).mean()], 0, 4096**-0.5)


def test_unbiased_and_far_better_than_plain_sampling():
    result = totals(mixed(), market())
    plain = jg.total_greeks(mixed(), market(), key=KEY, paths=64 * PATHS, sampling="plain")
    for parts in zip(*map(compared, (result, plain, result.stderr, plain.stderr)), strict=True):
        assert_within_errors(*parts)
    assert result.stderr.price.debt.sum() < plain.stderr.price.debt.sum()  # with 64 times the paths


def test_standard_errors_match_the_scatter_and_cover():
    runs = [totals(mixed(), market(), seed) for seed in range(100)]
    estimates = np.array([np.hstack(compared(run)) for run in runs])
    errors = np.array([np.hstack(compared(run.stderr)) for run in runs])
    ratio = np.sqrt((errors**2).mean(axis=0)) / estimates.std(axis=0, ddof=1)
    assert 0.9 < np.median(ratio) < 1.25 and ratio.min() > 0.75
    assert 0.90 <= (np.abs(estimates - estimates.mean(axis=0)) <= 1.96 * errors).mean() <= 0.98


def test_merton_firms_are_exact():
    network, at = jg.Network(mixed().debt, NONE, NONE), market()
    result, expected = totals(network, at), jg.analytic.merton(network.debt, at)
    for name in ("price", "delta", "vega", "default_probability", "spread"):
        assert_trees_close(getattr(result, name), getattr(expected, name), 1e-12)


def test_symmetric_closed_form_at_correlation_one():
    others = (1 - np.eye(N)) / (N - 1)
    at = jg.Market(np.full(N, 0.7), 0.3, 0.02, 2.0, 1.0)
    result = totals(jg.Network(1.0, 0.4 * others, 0.2 * others), at)
    expected = jg.analytic.symmetric(1.0, at, debt_share=0.4, equity_share=0.2)
    for name in ("price", "delta", "vega"):
        parts = (getattr(x, name) for x in (result, expected, result.stderr))
        jax.tree.map(assert_within_errors, *parts)


@pytest.mark.parametrize("own_assets", [2.3, 0.75])
def test_a_one_in_a_million_default_gets_a_useful_estimate(own_assets):
    """Firm 0 lends to firm 1. Its default needs its own assets to fall, or a deep loss there."""
    lent, own_volatility = (0.05, 0.18) if own_assets > 1 else (0.6, 0.01)
    owed = NONE.copy()
    owed[0, 1] = lent
    at = jg.Market(
        [own_assets, 1.1, 1, 1, 1], [own_volatility, 0.2, 0.2, 0.2, 0.2], correlation=0.0
    )

    def density(z):
        strike = 1 - lent * min(1, 1.1 * np.exp(0.2 * z - 0.02))
        return norm.pdf(z) * norm.cdf(
            np.log(strike / own_assets) / own_volatility + own_volatility / 2
        )

    truth = quad(density, -9, 9, points=[-6, -5, -4, -0.4], epsabs=1e-14)[0]
    result = totals(jg.Network(1.0, owed, NONE), at)
    assert 2e-7 < truth < 5e-6
    assert 0 < result.stderr.default_probability[0] < 0.3 * truth
    assert_within_errors(result.default_probability[0], truth, result.stderr.default_probability[0])


def test_grad_of_price_full_greeks_totals_and_finite_differences_agree():
    network, at = mixed(), replace(market(), spot=market().spot * np.array([4, 1, 1, 1, 1]))
    total, full = totals(network, at), jg.greeks(network, at, key=KEY, paths=PATHS)
    assert total.default_probability[0] < 1e-3  # so that importance sampling is on

    def debt(m):
        return jg.price(network, m, key=KEY, paths=PATHS).debt.sum()

    gradient = jax.grad(debt)(at)
    assert_trees_close(
        [gradient.spot, gradient.volatility, gradient.rate, -gradient.maturity],
        [total.delta.debt, total.vega.debt, total.rho.debt, total.theta.debt],
    )
    for name in ("delta", "vega", "rho", "theta"):
        by_firm = getattr(full, name)
        assert_trees_close(jax.tree.map(lambda x: x.sum(axis=0), by_firm), getattr(total, name))
    bumped = [debt(replace(at, spot=at.spot.at[1].add(h))) for h in (1e-7, -1e-7)]
    slope = (bumped[0] - bumped[1]) / 2e-7
    assert_within_errors(slope, gradient.spot[1], total.stderr.delta.debt[1])


def test_slow_solves_are_not_taken_for_defaults():
    network, at = jg.Network([1.0, 1.0], equity_holdings=ring(2, 0.95)), jg.Market(1.5, 0.05)
    options = dict(key=KEY, paths=64, sampling="plain")
    assert jg.default_probability(network, at, **options).tolist() == [0, 0]
    equity = jg.contracts.price(lambda _, cleared: cleared.equity[0], network, at, **options)
    assert_within_errors(equity, 10, 20 * 0.075 / 64**0.5)


def test_the_gradient_in_holdings_is_unbiased_on_the_diagonal_too():
    network, at = jg.Network([1.0, 1.0], equity_holdings=np.zeros((2, 2))), jg.Market(0.9, 0.4)
    gradient = jax.grad(lambda n: jg.price(n, at, key=KEY).equity.sum())(network).equity_holdings
    # A share of another firm pays when both are solvent, and a share of itself whenever it is.
    alone = jg.analytic.merton(1.0, at)
    expected = alone.price.equity * np.where(np.eye(2), 1, 1 - alone.default_probability)
    assert_within_errors(gradient, expected, 0.3 / 4096**0.5)  # the error of plain sampling


def test_float32_agrees_with_float64():
    expected = jax.device_get(totals(mixed(), market()))
    with jax.enable_x64(False):
        result = totals(mixed(), market())
    assert result.delta.value.dtype == np.float32
    for found, other, error in zip(
        *map(compared, (result, expected, expected.stderr)), strict=True
    ):
        assert_within_errors(found, other, error, sigmas=1)


def test_target_error_draws_until_it_is_met_or_says_why_not():
    reports = []
    result = totals(mixed(), market(), target_error=2e-3, progress=lambda *r: reports.append(r))
    assert result.paths > PATHS and reports[-1] == (result.paths, result.paths)
    assert max(result.stderr.delta.equity.max(), result.stderr.default_probability.max()) <= 2e-3
    first = totals(mixed(), market())
    assert_within_errors(result.delta.value, first.delta.value, first.stderr.delta.value)
    with pytest.warns(RuntimeWarning, match="not met.*limit of 2,048 paths"):
        jg.total_greeks(
            mixed(),
            market(),
            key=KEY,
            paths=64,
            sampling="plain",
            target_error=1e-9,
            max_paths=2048,
        )
