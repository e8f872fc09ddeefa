import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks import networks
from jaxgreeks.networks.scaling import Links, sinkhorn_knopp

RANDOM = {
    "erdos_renyi": {"degree": 3},
    "core_periphery": {"core": 5, "degree": 2},
    "scale_free": {"degree": 3},
}


def generate(name, firms, seed=0, **more):
    arguments = RANDOM[name] | {"seed": seed} if name in RANDOM else {}
    return getattr(networks, name)(firms, **arguments | more)


@pytest.mark.parametrize("name", [*RANDOM, "ring", "star", "symmetric"])
def test_columns_sum_to_the_weight_and_no_firm_holds_itself(name):
    rng = np.random.default_rng(0)
    for seed in range(20):
        firms, weight = int(rng.integers(6, 40)), rng.uniform(0.1, 1)
        matrix = generate(name, firms, seed, weight=weight)
        sums = matrix.sum(axis=0)
        np.testing.assert_allclose(sums[sums > 0], weight)
        assert matrix.min() == 0 and not matrix.diagonal().any()
        assert jg.Network(1.0, matrix).n_firms == firms


@pytest.mark.parametrize("name", RANDOM)
def test_the_seed_decides_the_links_whether_dense_or_sparse(name):
    dense = generate(name, 30, 1, weight=0.5)
    np.testing.assert_array_equal(dense, generate(name, 30, 1, weight=0.5, sparse=True).toarray())
    assert (dense != generate(name, 30, 2, weight=0.5)).any()


@pytest.mark.parametrize("name", [*RANDOM, "ring", "star"])
def test_large_networks_are_sparse(name):
    matrix = generate(name, 100_000, weight=0.5)
    assert scipy.sparse.issparse(matrix) and 100_000 <= matrix.nnz < 500_000


def test_fixed_shapes():
    ring = [[0, 0.6, 0], [0, 0, 0.6], [0.6, 0, 0]]
    np.testing.assert_allclose(networks.ring(3, weight=0.6), ring)
    star = [[0, 0.6, 0.6], [0.3, 0, 0], [0.3, 0, 0]]
    np.testing.assert_allclose(networks.star(3, weight=0.6), star)
    complete = networks.symmetric(5, weight=0.6)
    np.testing.assert_allclose(networks.ring(5, weight=0.6, degree=4), complete)
    for name in ("erdos_renyi", "scale_free"):
        np.testing.assert_allclose(generate(name, 5, degree=4, weight=0.6), complete)
        assert not generate(name, 5, degree=0, weight=0.6).any()


def test_every_erdos_renyi_link_has_the_same_probability():
    rng, draws, p = np.random.default_rng(0), 2000, 1.5 / 5
    seen = sum(networks.erdos_renyi(6, degree=1.5, weight=1, seed=rng) > 0 for _ in range(draws))
    gaps = seen[~np.eye(6, dtype=bool)] / draws - p
    assert np.abs(gaps).max() < 4 * np.sqrt(p * (1 - p) / draws)


@pytest.mark.parametrize("degree", [0, 3, 5, 12])
def test_sinkhorn_scaling_fixes_rows_and_columns(degree):
    matrix = networks.erdos_renyi(60, degree=degree, weight=0.6, seed=0, scaling="sinkhorn")
    for sums in (matrix.sum(axis=0), matrix.sum(axis=1)):
        np.testing.assert_allclose(sums[sums > 0], 0.6, rtol=1e-9)
        assert (sums > 0).mean() >= 0.8 * (degree > 0)


def test_sinkhorn_agrees_with_plain_iteration_on_the_limit_and_on_rejection():
    rng, outcomes = np.random.default_rng(0), set()
    for _ in range(25):
        pattern = (rng.random((6, 6)) < 0.4) & ~np.eye(6, dtype=bool)
        plain = pattern.astype(float)
        for _ in range(2000):
            plain /= np.maximum(plain.sum(axis=1, keepdims=True), 1e-300)
            plain /= np.maximum(plain.sum(axis=0), 1e-300)
        converges = np.allclose(plain.sum(axis=1), pattern.any(axis=1), atol=0.01)
        found = sinkhorn_knopp(6, Links(*np.nonzero(pattern)))
        assert (found is not None) == converges
        outcomes.add(converges)
        if found:
            np.testing.assert_allclose(plain[tuple(found[0])], found[1], atol=0.01)
    assert outcomes == {True, False}


def test_sinkhorn_says_when_the_degree_is_too_low():
    with pytest.raises(ValueError, match=r"rejected all .* Raise degree"):
        networks.erdos_renyi(20_000, degree=1, weight=0.5, seed=0, scaling="sinkhorn")


def test_the_periphery_deals_only_with_the_core():
    links = networks.core_periphery(1000, core=20, degree=2, weight=0.5, seed=0) > 0
    assert not links[20:, 20:].any() and links[:20, :20].sum() == 20 * 19
    for block in (links[20:, :20], links[:20, 20:]):
        assert abs(block.sum() - 2 * 980) < 4 * np.sqrt(2 * 980)


def test_scale_free_degrees_have_the_tail_asked_for():
    matrix = networks.scale_free(50_000, degree=4, weight=0.5, seed=0, exponent=3)
    assert matrix.nnz == 200_000
    degrees = (matrix > 0).sum(axis=0)
    tail = degrees[degrees >= 30]
    hill = 1 + 1 / np.log(tail / 29.5).mean()
    assert abs(hill - 3) < 4 * 2 / np.sqrt(len(tail))


@pytest.mark.parametrize(
    "bad",
    [{"degree": 10}, {"weight": 1.5}, {"weight": np.nan}, {"seed": None}, {"scaling": "rows"}],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        networks.erdos_renyi(10, **{"degree": 2, "weight": 0.5, "seed": 0} | bad)
