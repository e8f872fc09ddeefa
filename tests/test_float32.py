"""The engine's key checks in JAX's default precision. `.ci/solvers` runs them, fully optimised."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxgreeks as jg
from tests.cases import KEY, N, assert_trees_close, assert_within_errors, market, mixed, picard
from tests.multiperiod.test_term_structure import DATES, black_cox, three

pytestmark = pytest.mark.skipif(jax.config.jax_enable_x64, reason="needs JAX_ENABLE_X64=0")
COSTS = {"recovery_external": 0.6, "recovery_interbank": 0.8}


def test_clearing_is_that_of_plain_iteration():
    network, assets = mixed(**COSTS), np.random.default_rng(0).lognormal(0, 0.5, (64, N))
    given, found = jax.device_get(network), jg.clear(network, assets)
    holdings = (given.debt_holdings, given.equity_holdings)
    equity, (debt,) = picard(given.debt, *holdings, assets, *COSTS.values())
    assert found.value.dtype == np.float32
    assert_trees_close((found.equity, found.debt), (equity, debt), 2e-5)


def test_the_symmetric_network_with_jumps_has_its_closed_form():
    shared = jg.Market([0.7], 0.3, 0.02, jumps=jg.Jumps(0.3, -0.3, 0.1))
    loans = jg.networks.symmetric(N, weight=0.4)
    found = jg.greeks(jg.Network(1.0, loans, asset_holdings=np.ones((N, 1))), shared, key=KEY)
    exact = jg.analytic.symmetric(1.0, shared, debt_share=0.4)
    for name in ("price", "delta", "vega", "rho", "theta"):
        ours, error, expected = (getattr(x, name).debt for x in (found, found.stderr, exact))
        assert_within_errors(ours, expected, error, 1e-6)


def test_with_default_costs_the_gradient_is_the_greeks_and_a_batch_is_its_members():
    network, markets = mixed(**COSTS), [market(0), market(1)]
    batch = jax.tree.map(lambda *x: np.stack(x), *markets)
    found = eqx.filter_vmap(lambda m: jg.total_greeks(network, m, key=KEY))(batch)
    slope = jax.grad(lambda m: jg.price(network, m, key=KEY).value.sum())(markets[1])
    greeks = (found.delta.value[1], found.vega.value[1])
    assert_trees_close(greeks, (slope.spot, slope.volatility), 2e-3)


def test_a_firm_without_loans_is_black_cox():
    network, today = three(weight=0.0)
    found = jg.term_structure(network, today, jg.Schedule(DATES, 0.9), key=KEY)
    expected = np.transpose(list(map(black_cox, today.spot.tolist(), today.volatility.tolist())))
    value, error = (np.vstack([x.equity, x.default_probability]) for x in (found, found.stderr))
    assert_within_errors(value, expected, error, 1e-6)


@pytest.mark.parametrize("lender", [1e7, 3e12])
def test_a_large_lender_keeps_the_digits_of_a_small_borrowers_step(lender):
    """The lender cannot fail, so its Delta in the borrower's asset has a closed form."""
    debt, spot, volatility, share, recovery = 1e6, 1.05e6, 0.05, 0.5, 0.6
    d2 = np.log(spot / debt) / volatility - volatility / 2
    step = (1 - recovery) * debt * norm.pdf(d2) / (spot * volatility)
    expected = share * (recovery * norm.cdf(-d2 - volatility) + step)
    network = jg.Network([0.8 * lender, debt], [[0, share], [0, 0]], recovery_external=recovery)
    found = jg.greeks(network, jg.Market([lender, spot], [0.02, volatility]), key=KEY)
    np.testing.assert_allclose(found.delta.equity[0, 1], expected, rtol=2e-3)


@pytest.mark.parametrize("sampling", ["sobol", "plain"])
def test_the_one_pass_of_the_kernel_is_the_gradient_of_the_price(sampling):
    found = jg.total_greeks(mixed(), market(), key=KEY, sampling=sampling)
    slope = jax.grad(lambda m: jg.price(mixed(), m, key=KEY, sampling=sampling).value.sum())(
        market()
    )
    greeks = (found.delta.value, found.vega.value, found.rho.value)
    assert_trees_close(greeks, (slope.spot, slope.volatility, slope.rate), 2e-4)
