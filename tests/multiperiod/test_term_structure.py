"""Prices, credit curves and Greeks with several dates."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.stats import norm

import jaxgreeks as jg
from jaxgreeks.model.schedule import monitored
from tests.cases import KEY, assert_within_errors, ring

DATES, RUN = [0.5, 1, 1.5, 2], {"key": KEY, "paths": 2**14}
SCHEDULE = jg.Schedule(DATES)


def three(seed=0, weight=0.3):
    rng = np.random.default_rng(seed)
    network = jg.Network(1.0, ring(3, weight), recovery_external=0.7, recovery_interbank=0.9)
    spot = 1 - weight + rng.uniform(0.1, 0.8, 3)
    return network, jg.Market(spot, rng.uniform(0.08, 0.3, 3), 0.02, 2, 0.3)


def black_cox(spot, volatility, rate=0.02, barrier=0.9):
    """Equity, and the probability of failure by each date, by quadrature. The face is 1."""
    face, width, failed = np.exp(-2 * rate), volatility * 0.5**0.5, []
    logs, mass = np.log([spot]), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    for level in (barrier, barrier, barrier, 1):
        new = np.log(level * face) + 1.5 * (nodes + 1)
        mass = 1.5 * weights * (norm.pdf(new[:, None], logs - width**2 / 2, width) @ mass)
        logs = new
        failed.append(1 - mass.sum())
    return np.array([mass @ (np.exp(logs) - face), *failed])


def test_a_firm_without_loans_is_black_cox():
    network, market = three(weight=0.0)
    found = jg.term_structure(network, market, jg.Schedule(DATES, 0.9), full=True, **RUN)
    for i, (spot, volatility) in enumerate(np.transpose([market.spot, market.volatility])):
        slopes = [
            (black_cox(spot + a, volatility + b) - black_cox(spot - a, volatility - b)) / 2e-5
            for a, b in 1e-5 * np.eye(2)
        ]
        for part, expected in zip(
            (None, "delta", "vega"), [black_cox(spot, volatility), *slopes], strict=True
        ):
            own, pair = (
                (i, i) if part else (i,),
                (getattr(x, part) if part else x for x in (found, found.stderr)),
            )
            value, error = (np.r_[x.equity[own], x.default_probability[:, *own]] for x in pair)
            assert_within_errors(value, expected, error)


@pytest.mark.parametrize("name", ["ring", pytest.param("five", marks=pytest.mark.slow)])
def test_the_reference_networks(shared, name):
    entry = json.loads((shared / "reference/schedule.json").read_text())[name]
    case = entry["case"]
    keys = ("debt", "debt_holdings", "equity_holdings", "recovery_external", "recovery_interbank")
    given = {key: case[key] for key in keys if np.any(case[key])}
    if name == "ring":  # in the shape of the other tests
        given |= {key: given[key][0] for key in keys[:2]}
    market = jg.Market(
        case["spot"], case["volatility"], case["rate"], case["dates"][-1], case["correlation"]
    )
    due = np.take(case["dates"], case["due"])
    schedule = jg.Schedule(case["dates"], case["barrier"], due, case["rank"])
    found = jg.term_structure(jg.Network(**given), market, schedule, full=True, **RUN)
    for key in entry["answer"].keys() - {"illiquid_probability"}:
        greek, _, field = key.partition("_")
        value, error = (
            np.ravel(
                getattr(getattr(x, greek), field) if greek in ("delta", "vega") else getattr(x, key)
            )
            for x in (found, found.stderr)
        )
        assert_within_errors(
            value, np.ravel(entry["answer"][key]), error, np.ravel(entry["stderr"][key])
        )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", range(3))
def test_intervals_cover_entry_by_entry(seed):
    """The truth is the mean of all runs, which meets the failures that one run misses."""
    network, market = three(seed)
    keys = jax.random.split(jax.random.key(seed), 40)
    runs = [
        jg.term_structure(network, market, SCHEDULE, full=True, key=k, paths=2**14) for k in keys
    ]
    flat = np.array([np.concatenate([np.ravel(x) for x in jax.tree.leaves(run)]) for run in runs])
    values, errors = np.split(flat, 2, axis=1)
    covered = np.mean(np.abs(values - values.mean(axis=0)) <= 1.96 * errors, axis=0)
    assert covered.min() >= 0.8 and covered.mean() > 0.93


def test_the_gradient_of_price_is_the_delta_and_the_vega():
    network, market = three()
    found = jg.term_structure(network, market, SCHEDULE, full=True, **RUN)

    def value(market):
        return jg.price(network, market, schedule=SCHEDULE, **RUN).value.sum()

    total, slope = jax.jit(jax.value_and_grad(value))(market)
    np.testing.assert_allclose(total, found.value.sum(), rtol=1e-10)
    np.testing.assert_allclose(slope.spot, found.delta.value.sum(axis=0), rtol=1e-9)
    np.testing.assert_allclose(slope.volatility, found.vega.value.sum(axis=0), rtol=1e-9)
    assert np.isnan(slope.rate) and np.isnan(slope.maturity)


@pytest.mark.parametrize(
    ("dates", "barrier", "options"),
    [([2], 1, {"sampling": "plain"}), pytest.param(DATES, 0, {}, marks=pytest.mark.slow)],
)
def test_without_early_failure_it_is_the_model_of_one_date(dates, barrier, options):
    """With ranks, sparse loans, shares, shared assets, factors and jumps."""
    n, rng = 8, np.random.default_rng(0)
    loans = [scipy.sparse.csr_array(ring(n, weight)) for weight in (0.2, 0.4)]
    assets = rng.dirichlet(np.ones(3), n)
    network = jg.Network(np.full((2, n), 0.6), loans, ring(n, 0.2).T, asset_holdings=assets)
    jumps = [jg.Jumps(0.3, -0.2, 0.1), jg.Jumps(0.1, -0.3, 0.1, common=True)]
    market = jg.Market([0.9, 1, 1.1], 0.2, 0.03, 2, jg.Factors([[0.5], [0.6], [0.3]]), jumps=jumps)
    found = jg.term_structure(network, market, jg.Schedule(dates, barrier), **RUN, **options)
    expected = jg.total_greeks(network, market, **RUN, sampling="plain")

    def figures(x, prices):
        default = jnp.atleast_2d(x.default_probability)[-1]
        return [prices.equity, prices.debt, default, x.delta.equity, x.delta.debt, x.vega.debt]

    ours = (figures(x, x) for x in (found, found.stderr))
    theirs = (figures(x, x.price) for x in (expected, expected.stderr))
    for value, error, other, other_error in zip(*ours, *theirs, strict=True):
        assert_within_errors(value, other, error, other_error)


def test_a_batch_of_barriers_and_a_fixed_recovery():
    network, market = three()

    def curves(barrier):
        schedule = jg.Schedule(DATES, barrier)
        options = {"greeks": False, "cds_recovery": 0.4, "throw": False}
        return jg.term_structure(network, market, schedule, **options, **RUN)

    found = jax.jit(jax.vmap(curves))(jnp.array([0.0, 1.0, -1.0]))
    assert np.isnan(found.default_probability[2]).all()
    alone = jg.term_structure(network, market, SCHEDULE, full=True, **RUN).default_probability
    np.testing.assert_allclose(found.default_probability[1], alone, atol=1e-12)
    assert not found.default_probability[0, :-1].any() and found.delta is None
    np.testing.assert_allclose(found.cds_spread[1, 0], 0.6 * alone[0] / 0.5)


@pytest.mark.parametrize("field", ["rate", "maturity", "debt", "barrier"])
def test_biased_derivatives_are_refused(field):
    network, market = three()
    inputs = (network, market, SCHEDULE)

    def part(inputs):
        return next(getattr(x, field) for x in inputs if hasattr(x, field))

    def value(x):
        network, market, schedule = eqx.tree_at(part, inputs, x)
        return jg.price(network, market, schedule=schedule, key=KEY).value.sum()

    with pytest.raises(NotImplementedError, match="without bias"):
        jax.grad(value)(part(inputs))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dates": [1, 0.5, 2]}, "out of order: 0.5 follows 1"),
        ({"dates": [0, 2]}, "must be positive"),
        ({"dates": []}, "one or more finite"),
        ({"dates": [1, 3]}, "maturity is 2, but the last date of the schedule is 3"),
        ({"due": [0.7]}, "due date 0.7 is not among the dates"),
        ({"due": [1, 2]}, "due has 2 entries"),
        ({"rank": [-1]}, "whole numbers"),
        ({"barrier": -0.1}, "barrier is -0.1; it must not be negative"),
        ({"barrier": [1, 1]}, r"barrier must be one number or have shape \(3,\)"),
    ],
)
def test_bad_schedules_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.term_structure(*three(), jg.Schedule(**{"dates": DATES} | arguments), key=KEY)


def test_regular_dates_keep_the_due_ones():
    assert monitored("1q", [0.51, 1.1]) == [0.25, 0.51, 0.75, 1.0, 1.1]


def test_a_creditors_interval_covers_a_failure_of_its_debtor_that_no_path_met():
    """The fund cannot fail, so its equity is its assets less its share of the bank's losses."""
    network = jg.Network([1000.0, 20.0], [[0, 0], [0.5, 0]], recovery_external=0.6)
    market, dates = jg.Market([1120.0, 25.0], 0.03), jg.Schedule([1.0])
    d = np.log(1000 / 1120) / 0.03 + 0.015
    loss = 1000 * norm.cdf(d) - 0.6 * 1120 * norm.cdf(d - 0.03)
    runs = jax.vmap(lambda key: jg.term_structure(network, market, dates, key=key, greeks=False))(
        jax.random.split(KEY, 100)
    )
    covered = abs(runs.equity[:, 1] - (505 - loss / 2)) <= 1.96 * runs.stderr.equity[:, 1]
    assert np.mean(runs.default_probability[:, 0, 0] == 0) > 0.5 and covered.sum() >= 88
