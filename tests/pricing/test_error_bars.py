"""Standard errors on seeded networks of awkward kinds, entry by entry."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.stats import binom

import jaxgreeks as jg
from benchmarks import coverage, networks, random_networks
from tests.cases import KEY, assert_within_errors

PATHS, RUNS = 1024, 200
COSTLY_RUNS = 80  # where runs are slow; enough that a coverage of 80% fails
SPOT, LENT = np.array([0.8, 0.9]), np.array([0.4, 0.3])


def least_coverage(runs, entries):
    """What the worst of so many true 95% intervals falls short of once in 1,000 times."""
    return binom.ppf(1e-3 / entries, runs, 0.95) / runs


def assert_honest(function, case, *paths, runs=RUNS, **options):
    """Runs that warn must be few, and are no help to the coverage of the others."""
    entries = coverage.measure(function, case, *paths, runs=runs, **options)
    worst = min(entries)
    assert worst.warned <= 0.1
    assert worst.coverage >= least_coverage(round(runs * (1 - worst.warned)), len(entries)), worst
    assert np.median([entry.width for entry in entries]) < 1.6


def test_a_coverage_of_85_percent_would_fail():
    assert least_coverage(RUNS, entries=1000) > 0.85


@pytest.mark.parametrize("kind", ["chain", "deep distress", "unequal sizes"])
def test_intervals_cover(kind):
    assert_honest(jg.greeks, networks.draw(kind, 0), PATHS, longer=32)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["chain", "deep distress", "unequal sizes", "one day"])
def test_intervals_cover_gammas(kind):
    assert_honest(
        jg.second_order_greeks, networks.draw(kind, 0), PATHS, longer=32, runs=COSTLY_RUNS
    )


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("kind", "seed"),
    [("safe banks", 0), ("one day", 0), *(("safe, negative correlation", k) for k in range(2))],
)
def test_intervals_cover_rare_events_at_the_default_paths(kind, seed):
    assert_honest(jg.greeks, networks.draw(kind, seed), longer=64)


@pytest.mark.slow
def test_intervals_of_rare_gammas_fall_short_no_further_than_the_manual_says():
    case, runs = networks.draw("safe banks", 0), 40
    entries = coverage.measure(jg.second_order_greeks, case, PATHS, longer=32, runs=runs)
    assert min(entries).coverage >= binom.ppf(1e-3 / len(entries), runs, 0.8) / runs


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "kind", ["long maturity, equity held", "unequal sizes, default costs", "one asset"]
)
def test_intervals_cover_with_equity_costs_and_shared_assets(kind):
    assert_honest(jg.greeks, networks.draw(kind, 0), longer=32, runs=COSTLY_RUNS)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("seed", [18, 19])
def test_intervals_cover_knock_on_defaults_through_a_third_firm(seed):
    assert_honest(jg.greeks, random_networks.draw(seed), runs=COSTLY_RUNS)


@pytest.mark.slow
def test_a_cascade_that_few_paths_meet_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="few rare paths carry the Delta of firm.*65,536"):
        jg.greeks(*random_networks.draw(31), key=KEY)


def test_intervals_cover_defaults_by_several_small_jumps():
    network, _ = networks.draw("moderate", 0)
    jumps = jg.Jumps(0.1, -0.06, 0.02)
    market = jg.Market(
        1.12 * network.debt - network.debt_holdings @ network.debt, 0.03, jumps=jumps
    )
    assert_honest(jg.total_greeks, (network, market), PATHS, longer=32)


def test_what_no_path_reaches_gets_a_bound():
    network, _ = networks.draw("chain", 0)
    result = jg.greeks(
        network, jg.Market(np.full(5, 1.2), 0.15, correlation=0.0), key=KEY, paths=PATHS
    )
    reachable = np.triu(np.ones((5, 5), bool))
    assert (result.stderr.delta.debt[reachable] > 0).all()
    assert not np.any(result.delta.debt[~reachable]) and not np.any(
        result.stderr.delta.debt[~reachable]
    )


def test_prices_in_deep_contagion_are_no_noisier_than_by_plain_sampling():
    network = jg.Network(1.0, 0.15 * (1 - np.eye(5)))
    market = jg.Market(np.linspace(0.27, 0.34, 5), 0.15, correlation=0.3)
    ours, plain = (
        jg.greeks(network, market, key=KEY, paths=PATHS, sampling=sampling).stderr.price
        for sampling in ("sobol", "plain")
    )
    np.testing.assert_array_less(ours.debt, plain.debt / 10)
    np.testing.assert_array_less(ours.equity, np.maximum(plain.equity, 1e-5))


def test_plain_sampling_warns_of_a_tail_that_it_cannot_see():
    with pytest.warns(RuntimeWarning, match="unreliable.*upper tail"):
        jg.total_greeks(
            jg.Network([1.0]), jg.Market(1.0, 0.6, maturity=25), key=KEY, paths=64, sampling="plain"
        )


def pairs(count, shared):
    """Pairs of banks that lend to each other. Shared assets are held 70 to 30 within a pair."""

    def blocks(block):
        return scipy.sparse.kron(scipy.sparse.eye_array(count), np.array(block), format="csr")

    units = blocks([[0.7, 0.3], [0.3, 0.7]]) if shared else None
    network = jg.Network(
        1.0, blocks([[0, LENT[0]], [LENT[1], 0]]), asset_holdings=units, recovery_external=0.7
    )
    return network, jg.Market(np.tile(SPOT, count), 0.25)


def one_pair_by_quadrature(shared, lent=LENT):
    """The value of both banks on a fine grid of their normals; its Delta by likelihood ratio."""
    z = np.linspace(-6, 6, 1201)
    weight = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    a = np.array(np.meshgrid(*np.outer(SPOT, np.exp(0.25 * z - 0.25**2 / 2)), indexing="ij"))
    a = 0.7 * a + 0.3 * a[::-1] if shared else a
    paid = np.ones_like(a)
    for _ in range(12):
        gross = a + lent[:, None, None] * paid[::-1]
        value = np.where(gross >= 1, gross, gross - 0.3 * a)
        paid = np.minimum(value, 1)
    both = value.sum(axis=0)
    scores = np.array([(weight * z) @ both @ weight, weight @ both @ (weight * z)])
    return weight @ both @ weight, scores / (0.25 * SPOT)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("shared", [False, True])
def test_default_costs_in_600_pairs_of_banks(shared):
    network, market = pairs(600, shared)
    result = jg.total_greeks(network, market, key=KEY)
    expected = np.tile(one_pair_by_quadrature(shared)[1], 600)
    np.testing.assert_allclose(result.delta.value, expected, rtol=0.03)
    assert_within_errors(result.delta.value, expected, result.stderr.delta.value, 2e-3, sigmas=6)

    gradient = jax.grad(lambda n: jg.price(n, market, key=KEY).value.sum())(network)
    up, down = (
        np.array([one_pair_by_quadrature(shared, LENT + step * e)[0] for e in np.eye(2)])
        for step in (0.02, -0.02)
    )
    expected = np.tile((up - down) / 0.04, 600)
    # A gradient has no standard error, but the pairs are independent copies of one estimate.
    ratio = (gradient.debt_holdings.data / expected).reshape(600, 2)
    np.testing.assert_allclose(ratio, 1, atol=0.05)
    assert_within_errors(ratio.mean(axis=0), 1, ratio.std(axis=0) / 600**0.5, 1e-3)
