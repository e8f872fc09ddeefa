"""Contracts against closed forms, quadrature, the engine's own prices and a reference."""

import json
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy import stats

import jaxgreeks as jg
from jaxgreeks import contracts
from tests import cases
from tests.cases import KEY, assert_trees_close, assert_within_errors

FIELDS = ("price", "delta", "vega", "rho", "theta")


def merton(spot, volatility, rate, maturity, level):
    """The price of 1 that is paid if the asset ends below ``level``, and that of a put."""
    deviation, discount = volatility * jnp.sqrt(maturity), jnp.exp(-rate * maturity)
    d = jnp.log(discount * level / spot) / deviation + deviation / 2
    cdf = jax.scipy.stats.norm.cdf
    return jnp.stack([discount * cdf(d), discount * level * cdf(d) - spot * cdf(d - deviation)])


def test_a_lone_firms_contracts_match_black_and_scholes():
    network, terms = jg.Network([1.0]), (1.2, 0.3, 0.03, 1.5)

    def exact(*terms):
        (default, put), (below, higher) = merton(*terms, 1.0), merton(*terms, 1.25)
        premium = 0.01 * terms[3] * jnp.exp(-terms[2] * terms[3])
        return jnp.stack([default, default, put - premium, higher - put, below])

    book = [
        contracts.NthToDefault(network, 1),
        lambda assets, cleared: cleared.debt[0] < 1,
        contracts.CDS(network, 0, spread=0.01),
        lambda assets, cleared: jnp.where(cleared.equity[0] < 0.25, 0.25 - cleared.equity[0], 0),
        lambda assets, cleared: cleared.equity[0] < 0.25,
    ]
    found = contracts.greeks(book, network, jg.Market(*terms), key=KEY)
    delta, vega, rho, theta = jax.jacfwd(exact, (0, 1, 2, 3))(*terms)
    expected = (exact(*terms), delta[:, None], vega[:, None], rho, -theta)
    for name, value in zip(FIELDS, expected, strict=True):
        assert_within_errors(getattr(found, name), value, getattr(found.stderr, name), 1e-7)
        assert np.all(getattr(found.stderr, name) < 0.04)
    assert found.correlation is found.debt_holdings is found.equity_holdings is None


@pytest.mark.parametrize(
    "case", [pytest.param(0, marks=pytest.mark.slow), 1, pytest.param(2, marks=pytest.mark.slow)]
)
def test_the_reference_is_matched(shared, case):
    case = json.loads((shared / "reference/contracts.json").read_text())[case]
    network, market = jg.Network(**case["network"]), jg.Market(**case["market"])
    book = {
        "default": lambda assets, cleared: ~cleared.solvent[0],
        "second_to_default": contracts.NthToDefault(network, 2),
        "tranche": contracts.Tranche(network, 0.03, 0.07),
        "put": contracts.EquityOption(network, 1, case["strike"], put=True),
        "equity_digital": lambda assets, cleared: cleared.equity[1] > case["strike"],
    }
    with pytest.warns(RuntimeWarning, match="in entry 4, steps where no firm defaults"):
        found = contracts.greeks(list(book.values()), network, market, key=KEY, paths=16384)
    holder, issuer = np.transpose(case["links"])
    assert np.isnan(found.debt_holdings[4]).all()
    for k, name in enumerate(book):
        for field, wanted in case["expected"][name].items():
            value, error = (
                x.debt_holdings[k][holder, issuer] if field == "links" else getattr(x, field)[k]
                for x in (found, found.stderr)
            )
            bumped = 0.02 * np.abs(wanted["value"]) / 4.5 * (field == "links")
            if (name, field) != ("equity_digital", "links"):
                assert_within_errors(
                    value, wanted["value"], error, np.array(wanted["stderr"]), bumped
                )


def test_a_tranche_without_holdings_is_the_gaussian_copula():
    n, rho = 20, 0.3
    network = jg.Network(np.ones(n), recovery_external=0.0)
    market = jg.Market(1.5, 0.2, 0.0, 1.0, rho)
    low, high = np.array([0.0, 0.1, 0.3, 0.75]), np.array([0.1, 0.3, 0.6, 1.0])
    factor, weight = np.polynomial.hermite_e.hermegauss(120)

    def copula(spot):
        level = np.log(1 / spot) / 0.2 + 0.1
        chance = stats.norm.cdf((level - rho**0.5 * factor) / (1 - rho) ** 0.5)
        counts = stats.binom.pmf(np.arange(n + 1)[:, None], n, chance) @ weight / weight.sum()
        return counts @ np.clip((np.arange(n + 1)[:, None] / n - low) / (high - low), 0, 1)

    found = contracts.greeks(contracts.Tranche(network, low, high), network, market, key=KEY)
    assert copula(1.5)[-1] < 1e-5
    assert_within_errors(found.price, copula(1.5), found.stderr.price)
    assert np.all(found.stderr.price < 0.2 * found.price)
    delta = (copula(1.5001) - copula(1.4999)) / 2e-4 / n
    assert_within_errors(found.delta, delta[:, None], found.stderr.delta, sigmas=5.5)


def test_a_rare_boom_gets_a_price_and_an_error_that_covers():
    network, market = jg.Network(np.ones(3)), jg.Market(1.3, 0.2, 0.0, 1.0, 0.2)
    call = contracts.EquityOption(network, 1, 1.9)
    exact = float(merton(1.3, 0.2, 0.0, 1.0, 2.9)[1] + 1.3 - 2.9)
    assert 1e-6 < exact < 1e-5
    runs = [contracts.greeks(call, network, market, key=jax.random.key(k)) for k in range(20)]
    price, error = np.array([(x.price, x.stderr.price) for x in runs]).T
    assert np.all(error < 0.1 * exact)
    assert np.mean(np.abs(price - exact) < 2 * error) >= 0.8


def ranked_sparse_jumps():
    rng = np.random.default_rng(3)
    owed = [scipy.sparse.csr_array(cases.shares(rng, 18, 0.6, 0.1)) for _ in range(2)]
    network = jg.Network(rng.uniform(0.4, 0.6, (2, 18)), owed, recovery_external=0.7)
    jumps = jg.Jumps(intensity=0.3, mean=-0.1, deviation=0.1)
    factors = jg.Factors(rng.uniform(0.2, 0.5, (18, 2)))
    return network, jg.Market(rng.uniform(0.9, 1.3, 18), 0.25, 0.02, 1.0, factors, jumps=jumps)


def shared_assets():
    held = np.random.default_rng(1).uniform(0.2, 0.5, (cases.N, 3))
    network = cases.mixed(asset_holdings=held, recovery_external=0.8)
    return network, jg.Market([1.0, 1.1, 0.9], 0.3, 0.02, 1.0, np.eye(3) * 0.7 + 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("make", [ranked_sparse_jumps, shared_assets])
def test_claims_as_contracts_have_the_engines_greeks_and_those_of_grad(make):
    network, market = make()

    def debt(assets, cleared):
        return cleared.debt.sum()

    found = contracts.greeks(debt, network, market, key=KEY)
    engine = jg.total_greeks(network, market, key=jax.random.key(1))
    for name in FIELDS[1:]:
        ours, theirs = ([getattr(x, name) for x in (y, y.stderr)] for y in (found, engine))
        totals = [x.debt.sum(axis=0) if network.debt.ndim == 2 else x.debt for x in theirs]
        assert_within_errors(ours[0], totals[0], ours[1], totals[1])

    gradient = jax.jit(jax.grad(lambda *x: contracts.price(debt, *x, key=KEY), (0, 1)))
    in_network, in_market = gradient(network, market)
    assert_trees_close(
        (found.delta, found.vega.sum(), found.theta, found.correlation, found.debt_holdings),
        (
            in_market.spot,
            in_market.volatility.sum(),
            -in_market.maturity,
            in_market.correlation,
            in_network.debt_holdings,
        ),
        1e-4,  # rounding can decide whether a visit touches its boundary
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_intervals_cover_on_random_networks():
    """The truth is a run with 16 times the paths."""
    misses = []
    for seed in range(6):
        network, market = cases.mixed(seed, recovery_external=0.7), cases.market(seed)
        book = [contracts.NthToDefault(network, 3), contracts.Tranche(network, 0.1, 0.2)]
        truth = contracts.greeks(book, network, market, key=KEY, paths=2**15)
        for run in range(1, 6):
            found = contracts.greeks(book, network, market, key=jax.random.key(run), paths=2048)
            for name in (*FIELDS, "correlation", "debt_holdings", "equity_holdings"):
                error = np.hypot(getattr(found.stderr, name), getattr(truth.stderr, name))
                misses += list(
                    np.ravel(np.abs(getattr(found, name) - getattr(truth, name)) > 2 * error)
                )
    assert np.mean(misses) < 0.08


@pytest.mark.slow
def test_vmap_and_grad_reach_a_strike_and_gamma_is_right():
    network, terms = jg.Network([1.0]), (0.3, 0.03, 1.5)

    def put(strike, spot):
        contract = contracts.EquityOption(network, 0, strike, put=True)
        return contracts.price(contract, network, jg.Market(spot, *terms), key=KEY)

    def exact(strike, spot):
        return (merton(spot, *terms, 1 + strike) - merton(spot, *terms, 1.0))[1]

    strikes = jnp.array([0.1, 0.4])
    for derivative in (jax.grad, lambda f: jax.grad(jax.grad(f, 1), 1)):
        found, wanted = (jax.vmap(derivative(f), (0, None))(strikes, 1.2) for f in (put, exact))
        np.testing.assert_allclose(found, wanted, atol=0.015)
    with pytest.raises(NotImplementedError, match="a contract's own arrays"):
        jax.grad(jax.grad(put))(0.1, 1.2)


@pytest.mark.slow
def test_a_digital_has_derivatives_in_its_notional_but_not_its_strike_or_the_network():
    market = jg.Market(1.2, 0.3, 0.03, 1.5)

    def price(notional, strike, debt):
        def digital(assets, cleared):
            return notional * (cleared.equity[0] < strike)

        return contracts.price(digital, jg.Network(debt), market, key=KEY)

    given = (jnp.array(2.0), jnp.array(0.25), jnp.ones(1))
    assert jax.grad(price)(*given) == pytest.approx(
        float(merton(1.2, 0.3, 0.03, 1.5, 1.25)[0]), abs=0.01
    )
    with pytest.raises(NotImplementedError, match="steps where no firm defaults"):
        jax.grad(price, 1)(*given)
    with pytest.raises(NotImplementedError, match="steps where no firm defaults"):
        jax.jacfwd(price, 2)(*given)


def test_a_small_step_beside_a_large_slope_is_found():
    network, market = cases.mixed(), cases.market()
    book = [
        lambda assets, cleared: 100 * jnp.abs(cleared.equity[0] - 0.2) + 1e-3 * (assets[1] > 1.5),
        lambda assets, cleared: jnp.floor(2 * cleared.value[2]),
        lambda assets, cleared: jnp.sort(cleared.equity)[-2] + (cleared.equity[1] > 0),
        lambda assets, cleared: jnp.where(assets[0] > 1, assets[0] - 1, 0) ** 2,
    ]
    found = contracts.valuation.prepare(book, network, market, None, {"key": KEY}).steps_elsewhere()
    assert found.tolist() == [True, True, False, False]


def test_a_changed_global_is_not_hidden_by_compiled_code():
    network, market, scale = jg.Network([1.0]), jg.Market(1.2, 0.3), [1.0]

    def payoff(assets, cleared):
        return scale[0] * assets[0]

    first = contracts.price(payoff, network, market, normals=cases.NORMALS[:, :1])
    scale[0] = 3.0
    second = contracts.price(payoff, network, market, normals=cases.NORMALS[:, :1])
    assert second == pytest.approx(3 * first)


def test_bad_payoffs_are_named():
    network, market = jg.Network([1.0]), jg.Market(1.2, 0.3)
    plain = {"key": KEY, "sampling": "plain", "paths": 64}

    def logarithms(assets, cleared):
        return jnp.log(jnp.stack([assets[0], cleared.equity[0]]))

    def pair(assets, cleared):
        return assets, cleared.equity

    with pytest.raises(
        ValueError, match="entry 1 of the payoff of the contract 'logarithms' is not fin"
    ):
        contracts.price(logarithms, network, market, **plain)
    assert np.isnan(contracts.price(logarithms, network, market, throw=False, **plain)).all()
    with pytest.raises(TypeError, match="'pair' has the wrong shape: it is a tuple"):
        contracts.price(pair, network, market, **plain)
    with pytest.raises(ValueError, match="slope that is NaN"):
        contracts.greeks(lambda a, c: jnp.sqrt(c.equity[0] * a[0]), network, market, **plain)
    with pytest.raises(TypeError, match="must be a function"):
        contracts.price(1.0, network, market, **plain)
    with pytest.warns(RuntimeWarning, match="the same on every path"):
        found = contracts.greeks(contracts.CDS(network, 0), network, jg.Market(9.0, 0.3), **plain)
    assert found.price == 0 < found.stderr.price


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: contracts.Bond(x, "Aldr"), "unknown firm 'Aldr'.*Alder"),
        (lambda x: contracts.CDS(x, 2), "unknown firm 2"),
        (lambda x: contracts.CDS(x, 0, recovery=40), "recovery is 40"),
        (lambda x: contracts.NthToDefault(x, 3), "only 2 firms"),
        (lambda x: contracts.Tranche(x, 0.2, 0.1), "below detachment"),
        (lambda x: contracts.Tranche(x, 3, 7), "between 0 and 1"),
        (lambda x: contracts.EquityOption(x, 0, np.nan), "strike is nan"),
    ],
)
def test_bad_terms_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make(jg.Network([1.0, 1.0], names=["Alder", "Birch"]))


def test_ready_made_contracts_pay_what_they_say():
    network = jg.Network([[1.0, 2.0], [1.0, 1.0]], names=["Alder", "Birch"])
    assets = jnp.array([1.5, 3.5])
    book = {
        1.5: contracts.Bond(network, "Alder"),
        0.5: contracts.Bond(network, (1, "Alder")),
        0.25: contracts.CDS(network, "Alder"),
        0.6: contracts.CDS(network, 0, recovery=0.4),
        0.0: contracts.NthToDefault(network, 1, ["Birch"]),
        0.4: contracts.Tranche(network, 0.06, 0.16),
        0.3: contracts.EquityOption(network, "Birch", 0.2),
    }
    for paid, contract in book.items():
        assert contract(assets, jg.clear(network, assets)) == pytest.approx(paid)


@pytest.mark.slow
def test_with_a_schedule_contracts_agree_with_the_term_structure():
    network, market = cases.mixed(recovery_external=0.7), cases.market()
    market = eqx.tree_at(lambda m: m.spot, market, market.spot + 0.4)
    schedule, firms = jg.Schedule([0.5, 1.0, 1.5]), list(range(cases.N))
    curves = jg.term_structure(network, market, schedule, key=KEY, full=True)
    book = [
        contracts.CDS(network, firms, spread=curves.cds_spread[-1]),
        contracts.Bond(network, firms),
        lambda assets, cleared: cleared.default_time <= 1.0,
    ]
    found = contracts.greeks(book, network, market, schedule=schedule, key=KEY)
    cds, bonds, early = np.split(found.price, 3)
    np.testing.assert_allclose(cds, 0, atol=1e-12)
    np.testing.assert_allclose(bonds, curves.debt, rtol=1e-10)
    np.testing.assert_allclose(early * np.exp(0.045), curves.default_probability[1], atol=1e-12)
    for ours, theirs, error in (
        (found.delta, curves.delta.debt, curves.stderr.delta.debt),
        (found.vega, curves.vega.debt, curves.stderr.vega.debt),
    ):
        assert_within_errors(ours[cases.N : 2 * cases.N], theirs, error)
    assert found.rho is found.debt_holdings is None

    def first_to_default(spread, network):
        contract = contracts.NthToDefault(network, 1, [0], spread=spread)
        return contracts.price(contract, network, market, schedule=schedule, key=KEY)

    alive = 1 - np.r_[0, curves.default_probability[:-1, 0]]
    annuity = 0.5 * alive @ np.exp(-0.03 * np.array(schedule.dates))
    assert jax.grad(first_to_default)(0.01, network) == pytest.approx(-annuity)
    with pytest.raises(NotImplementedError, match="moves the point of failure"):
        jax.grad(first_to_default, 1)(0.01, network)


@pytest.mark.slow
def test_a_singular_correlation_leaves_the_other_greeks_of_a_continuous_payoff():
    network, market = jg.Network([1.0, 1.0]), jg.Market(1.2, 0.3, correlation=1.0)
    with warnings.catch_warnings(record=True):
        warnings.simplefilter("always")
        found = contracts.greeks(contracts.CDS(network, 0), network, market, key=KEY)
    exact = jax.grad(lambda spot: merton(spot, 0.3, 0.0, 1.0, 1.0)[1])(1.2)
    assert_within_errors(found.delta, np.array([exact, 0]), found.stderr.delta)
    assert np.isnan(found.correlation)
