"""Derivatives that plain autodiff gets wrong: second order, default probabilities, and jumps."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxgreeks as jg
from tests.cases import KEY, NORMALS, N, assert_trees_close, assert_within_errors, market, mixed

ONE, SPOT = jg.Network(1.0), jg.Market([1.1], 0.2)
D2 = np.log(1.1) / 0.2 - 0.1
PLAIN = dict(key=KEY, paths=65536, sampling="plain")


def test_merton_gamma_vanna_and_volga():
    result = jg.second_order_greeks(ONE, SPOT, **PLAIN)
    density, d1 = norm.pdf(D2 + 0.2), D2 + 0.2
    exact = dict(gamma=density / 0.22, vanna=-density * D2 / 0.2, volga=5.5 * density * d1 * D2)
    for name, value in exact.items():
        assert_within_errors(
            getattr(result, name).equity, value, getattr(result.stderr, name).equity
        )
    assert result.gamma.equity[0, 0] == pytest.approx(exact["gamma"], rel=0.02)

    def equity(market):
        return jg.price(ONE, market, **PLAIN).equity.sum()

    hessian = jax.hessian(equity)(SPOT)
    assert_trees_close(
        [hessian.spot.spot, hessian.spot.volatility, hessian.volatility.volatility],
        [result.gamma.equity, result.vanna.equity, result.volga.equity],
    )
    nested = jax.grad(jax.grad(lambda spot: equity(jg.Market(spot, 0.2))))
    assert nested(1.1) == pytest.approx(float(result.gamma.equity[0, 0]), rel=1e-9)
    with pytest.raises(NotImplementedError, match="zero volatility"):
        jax.hessian(equity)(jg.Market([1.1], 0.0))
    with pytest.raises(NotImplementedError, match="zero volatility"):
        jg.second_order_greeks(ONE, jg.Market([1.1], 0.0), **PLAIN)


def test_symmetric_gamma():
    others, at = 1 - np.eye(2), jg.Market([0.7], 0.3, 0.02)
    network = jg.Network(1.0, 0.4 * others, 0.2 * others, asset_holdings=np.ones((2, 1)))
    result = jg.second_order_greeks(network, at, key=KEY, paths=16384, sampling="plain")

    def delta(spot):
        one = jg.analytic.symmetric(1.0, replace(at, spot=spot), debt_share=0.4, equity_share=0.2)
        return 2 * one.delta.debt.sum()

    assert_within_errors(result.gamma.debt, jax.grad(delta)(0.7), result.stderr.gamma.debt)


def test_hessian_vector_product_matches_differences_of_delta():
    network, at, direction = mixed(), market(), np.array([1.0, -0.5, 0, 0.3, 0.8])
    result = jg.second_order_greeks(network, at, direction=direction, key=KEY, paths=4096)
    runs = [
        [
            jg.total_greeks(network, replace(at, spot=at.spot + h * direction), key=k, paths=1024)
            for h in (0.02, -0.02)
        ]
        for k in jax.random.split(KEY, 30)
    ]
    slopes = np.array([(up.delta.debt - down.delta.debt) / 0.04 for up, down in runs])
    assert (result.stderr.gamma.debt < 0.05 * np.abs(result.gamma.debt).max()).all()
    assert_within_errors(
        result.gamma.debt, slopes.mean(0), result.stderr.gamma.debt, slopes.std(0) / 30**0.5
    )


def test_default_probability_has_its_derivatives():
    def probability(at):
        return jg.default_probability(ONE, at, key=KEY, paths=256).sum()

    value, gradient = jax.value_and_grad(probability)(SPOT)
    exact = jax.grad(lambda m: jg.analytic.merton(1.0, m).default_probability.sum())(SPOT)
    assert value == pytest.approx(norm.cdf(-D2))
    assert_trees_close(gradient, exact)


def test_default_probability_derivative_in_a_network():
    def probabilities(scale, key):
        at = replace(market(), spot=market().spot * jnp.array([1, scale, 1, 1, 1]))
        return jg.default_probability(mixed(), at, key=key, paths=1024)

    run = jax.jit(lambda scale, key: jax.jvp(lambda s: probabilities(s, key), (scale,), (1.0,)))
    keys = jax.random.split(KEY, 20)
    slopes = np.array([run(1.0, key)[1] for key in keys])
    bumps = np.array([(run(1.03, key)[0] - run(0.97, key)[0]) / 0.06 for key in keys])
    assert (slopes.mean(0) < 0).all()
    assert_within_errors(slopes.mean(0), bumps.mean(0), (slopes - bumps).std(0) / 20**0.5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda n: jax.hessian(lambda n: jg.price(n, SPOT, **PLAIN).debt.sum())(n), "outer step"),
        (jax.grad(lambda n: jg.total_greeks(n, SPOT, **PLAIN).delta.debt.sum()), "Greeks cannot"),
    ],
)
def test_biased_derivatives_are_refused(function, message):
    with pytest.raises(NotImplementedError, match=message):
        function(ONE)


def test_greeks_can_be_differentiated_in_the_market():
    def delta(spot):
        return jg.greeks(ONE, jg.Market(spot, 0.2), **PLAIN).delta.equity[0, 0]

    gamma = jg.second_order_greeks(ONE, SPOT, **PLAIN).gamma.equity[0, 0]
    assert jax.jacfwd(delta)(1.1) == pytest.approx(float(gamma), rel=1e-9)


def merton_with_costs(spot, debt=1.0, recovery=0.6):
    d2 = jnp.log(spot / debt) / 0.2 - 0.1
    return debt * jax.scipy.special.ndtr(d2) + recovery * spot * jax.scipy.special.ndtr(-d2 - 0.2)


@pytest.mark.parametrize("shared_asset", [None, [[1.0]]])
def test_one_firm_with_default_costs(shared_asset):
    network = jg.Network(1.0, asset_holdings=shared_asset, recovery_external=0.6)
    result = jg.greeks(network, SPOT, **PLAIN)
    price, delta = jax.value_and_grad(merton_with_costs)(1.1)
    assert delta == pytest.approx(0.845, abs=5e-4) and result.stderr.delta.debt < 0.01
    assert_within_errors(result.price.debt, price, result.stderr.price.debt)
    assert_within_errors(result.delta.debt, delta, result.stderr.delta.debt)
    lost = 0.4 * 1.1 * norm.cdf(-D2 - 0.2)
    assert_within_errors(result.deadweight_loss, lost, result.stderr.deadweight_loss)
    with pytest.raises(NotImplementedError, match="zero volatility"):
        jg.greeks(network, jg.Market([1.1], 0.0), **PLAIN)


def test_the_jump_is_right_in_float32_when_most_assets_are_interbank():
    own = 1e-3
    with jax.enable_x64(False):
        network = jg.Network([1.0, 2.0], [[0, (1 - own) / 2], [0, 0]], recovery_external=0.5)
        result = jg.total_greeks(network, jg.Market([1.1 * own, 100.0], 0.2), key=KEY)
    # The other firm is safe, so this is one firm that owes `own` net of its loan.
    delta = jax.grad(merton_with_costs)(1.1, 1.0, 0.5)
    assert float(result.delta.debt[0]) == pytest.approx(float(delta), rel=3e-3)


def test_debt_and_recovery_derivatives_include_the_jump():
    def debt_price(debt, recovery):
        return jg.price(jg.Network(debt, recovery_external=recovery), SPOT, key=KEY).debt.sum()

    exact = jax.grad(merton_with_costs, (1, 2))(1.1, 1.0, 0.6)
    # One coordinate of 4,096 Sobol points resolves a step to about 1 / 4,096.
    np.testing.assert_allclose(jax.grad(debt_price, (0, 1))(1.0, 0.6), exact, atol=3e-3)


def test_a_network_with_default_costs_matches_finite_differences():
    network, at = mixed(recovery_external=0.6, recovery_interbank=0.8), market()
    result = jg.greeks(network, at, key=KEY, paths=2048)
    normals = np.random.default_rng(0).standard_normal((60_000, N))
    x = normals @ np.linalg.cholesky(0.7 * np.eye(N) + 0.3).T

    def values(spot, volatility):
        assets = spot * np.exp((0.03 - volatility**2 / 2) * 1.5 + volatility * 1.5**0.5 * x)
        return np.exp(-0.045) * jg.clear(network, assets).debt

    for j in (0, 3):
        h = 0.02 * np.eye(N)[j]
        for name, (a, b) in dict(delta=(h, 0), vega=(0, h)).items():
            slope = (
                values(at.spot + a, at.volatility + b) - values(at.spot - a, at.volatility - b)
            ) / 0.04
            estimate, error = (getattr(r, name).debt[:, j] for r in (result, result.stderr))
            assert (error < 0.02).all()
            assert_within_errors(estimate, slope.mean(0), error, slope.std(0) / len(x) ** 0.5)


@pytest.mark.slow
def test_with_default_costs_grad_of_price_equals_greeks():
    network, at = mixed(recovery_external=0.6, recovery_interbank=0.8), market()
    result = jg.greeks(network, at, key=KEY, paths=2048)
    gradient = jax.grad(lambda m: jg.price(network, m, key=KEY, paths=2048).value.sum())(at)
    assert_trees_close(
        [gradient.spot, gradient.volatility, gradient.rate, -gradient.maturity],
        [x.value.sum(axis=0) for x in (result.delta, result.vega, result.rho, result.theta)],
    )


@pytest.mark.slow
def test_unlinked_firms_with_default_costs_have_the_exact_delta():
    network = jg.Network(np.ones(257), recovery_external=0.6)
    result = jg.total_greeks(network, jg.Market(1.1, 0.2), key=KEY, paths=256)
    exact = 0.6 * norm.cdf(-D2 - 0.2) + 0.4 * norm.pdf(D2) / 0.22
    np.testing.assert_allclose(result.delta.debt, exact, rtol=1e-10)


@pytest.mark.slow
def test_second_derivatives_with_default_costs():
    network = jg.Network(1.0, recovery_external=0.6)

    def exact(x):  # a rate acts on the forward and the discount
        return jnp.exp(-x[1]) * merton_with_costs(x[0] * jnp.exp(x[1]))

    def debt(x, key):
        return jg.price(network, jg.Market(x[0], 0.2, x[1]), key=key, paths=1024).debt.sum()

    at, hessian = jnp.array([1.1, 0.03]), jax.jit(jax.hessian(debt))
    found = np.array([hessian(at, key) for key in jax.random.split(KEY, 20)])
    assert_within_errors(found.mean(0), jax.hessian(exact)(at), found.std(0) / 20**0.5)


def test_tranches_of_one_firm_are_call_spreads():
    result = jg.greeks(jg.Network([[0.5], [0.3], [0.4]]), SPOT, key=KEY, paths=256)
    calls = jg.analytic.merton([0, 0.5, 0.8, 1.2], SPOT)
    for name in ("price", "delta", "vega", "rho", "theta"):
        expected = -np.diff(getattr(calls, name).equity)
        np.testing.assert_allclose(getattr(result, name).debt.ravel(), expected, atol=1e-12)
    assert (np.diff(result.spread[:, 0]) > 0).all()


def test_ranks_with_the_same_holders_add_up_to_the_plain_model():
    plain, at = mixed(), market()
    owed = np.stack([plain.debt_holdings] * 2)
    ranked = jg.Network(np.outer([0.7, 0.3], plain.debt), owed, plain.equity_holdings)
    result, expected = (jg.total_greeks(n, at, normals=NORMALS) for n in (ranked, plain))
    for name in ("price", "delta", "vega", "rho", "theta"):
        claims = getattr(result, name)
        assert_trees_close(replace(claims, debt=claims.debt.sum(axis=0)), getattr(expected, name))
    one = jg.Network(plain.debt[None], owed[:1], plain.equity_holdings)
    assert_trees_close(jg.clear(one, at.spot).debt[0], jg.clear(plain, at.spot).debt)
