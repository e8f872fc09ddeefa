"""``vmap`` over the engine: every member equals its own call, in bounded memory."""

import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks._base import planner
from jaxgreeks._base.batching import planned
from jaxgreeks.clearing.system import assemble, unpack
from tests.cases import KEY, NORMALS, N, assert_trees_close, market, mixed


def stack(trees):
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)


def loop(function, *batches):
    return stack([function(*members) for members in zip(*batches, strict=True)])


MARKETS = [market(seed) for seed in range(3)]
NETWORKS = [mixed(seed) for seed in range(3)]


def system_value(network, at, **options):
    return jg.price(network, at, normals=NORMALS, **options).value.sum()


def curved(x, y):
    return {"z": jnp.sin(x * y).cumsum() * x.sum(), "count": jnp.sum(x > 0)}


TRANSFORMS = {
    "nested": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0)),
    "over grad": lambda f: jax.vmap(jax.grad(lambda x, y: f(x, y).sum(), (0, 1))),
    "under grad": lambda f: jax.grad(lambda x, y: jax.vmap(f, (0, None))(x, y[0]).prod(), (0, 1)),
    "nested under grad": lambda f: jax.grad(
        lambda x, y: jnp.sin(jax.vmap(jax.vmap(f, (0, None)), (None, 0))(x, y)).sum(), (0, 1)
    ),
    "hessian": lambda f: jax.hessian(lambda x, y: jax.vmap(f, (None, 0))(x[0], y).sum(), (0, 1)),
    "over jacobians": lambda f: jax.vmap(jax.jit(jax.jacrev(jax.jacfwd(f), 1))),
    "last axis": lambda f: jax.vmap(f, 1, 1),
    "empty": lambda f: (
        lambda x, y: jax.value_and_grad(lambda y: jax.vmap(f, (0, None))(x[:0], y).sum())(y[0])
    ),
}


@pytest.mark.parametrize("name", TRANSFORMS)
@pytest.mark.parametrize("paths", [1, 2**14, 2**16])  # all seven at once, three, and one
def test_the_primitive_transforms_like_its_function(name, paths):
    x, y = np.random.default_rng(0).normal(size=(2, 7, 3))
    work = planner.Workload(1, 0, paths)
    found = TRANSFORMS[name](lambda x, y: planned(curved, work, x, y)["z"])(x, y)
    assert_trees_close(found, jax.jit(TRANSFORMS[name](lambda x, y: curved(x, y)["z"]))(x, y))


def test_networks_markets_and_keys_together():
    def totals(network, at, key):
        return jg.total_greeks(network, at, key=key, paths=1024)

    batches = (NETWORKS, MARKETS, list(jax.random.split(KEY, 3)))
    assert_trees_close(jax.vmap(totals)(*map(stack, batches)), loop(totals, *batches))


def test_full_matrices_over_a_grid_of_networks_and_markets():
    def greeks(network, at):
        return jg.greeks(network, at, normals=NORMALS)

    grid = jax.vmap(jax.vmap(greeks, (None, 0)), (0, None))(stack(NETWORKS), stack(MARKETS))
    assert_trees_close(grid, stack([loop(greeks, [n] * 3, MARKETS) for n in NETWORKS]))


def test_gradients_under_and_over_the_batch():
    gradient = jax.grad(system_value, (0, 1))
    expected = loop(gradient, [mixed()] * 3, MARKETS)
    assert_trees_close(jax.vmap(gradient, (None, 0))(mixed(), stack(MARKETS)), expected)
    total = jax.grad(lambda n, m: jax.vmap(system_value, (None, 0))(n, m).sum(), (0, 1))
    shared = jax.tree.map(lambda x: x.sum(axis=0), expected[0])
    assert_trees_close(total(mixed(), stack(MARKETS)), (shared, expected[1]))


def test_an_empty_batch():
    none = jax.tree.map(lambda x: x[:0], stack(MARKETS))
    result = jax.vmap(lambda m: jg.greeks(mixed(), m, normals=NORMALS))(none)
    assert result.stderr.delta.debt.shape == (0, N, N)
    assert jax.vmap(lambda a: jg.clear(mixed(), a).value)(np.zeros((0, N))).shape == (0, N)


def spoilt():
    return eqx.tree_at(lambda m: m.spot, stack(MARKETS), replace_fn=lambda x: x.at[1, 2].set(-1))


def test_the_error_names_the_member():
    values = jax.vmap(system_value, (None, 0))
    with pytest.raises(ValueError, match=r"spot of asset 2 .*member 1 of the batch"):
        values(mixed(), spoilt())
    with pytest.raises(Exception, match=r"spot of asset 2 .*member \(1, 1\) of the batch"):
        nested = stack([stack(MARKETS), spoilt()])
        jax.block_until_ready(jax.jit(jax.vmap(values, (None, 0)))(mixed(), nested))


def test_without_throwing_only_the_bad_member_is_nan():
    both = jax.value_and_grad(lambda m: system_value(mixed(), m, throw=False))
    compiled = jax.jit(jax.vmap(both))
    assert "callback" not in compiled.lower(spoilt()).as_text()
    found, expected = compiled(spoilt()), compiled(stack(MARKETS))
    assert all(np.isnan(x[1]).all() for x in jax.tree.leaves(found))
    assert_trees_close(*(jax.tree.map(lambda x: x[::2], tree) for tree in (found, expected)))
    assert np.isnan(system_value(mixed(), jax.tree.map(lambda x: x[1], spoilt()), throw=False))
    assert np.isnan(jg.clear(mixed(), -np.ones(N), throw=False).value).all()


@pytest.mark.parametrize("exported", [False, True])  # which runs the JAX solver
def test_a_solve_that_fails_leaves_the_other_members_right(exported):
    def value(share):
        network = jg.Network([1.0, 1.0], equity_holdings=share * (1 - np.eye(2)))
        return jg.clear(network, np.array([2.0, 2.0]), throw=False).equity[0]

    shares, run = np.array([0.5, 1.0, 0.999]), jax.jit(jax.vmap(jax.value_and_grad(value)))
    found, slope = (jax.export.export(run)(shares).call if exported else run)(shares)
    assert np.isnan(found[1]) and np.isnan(slope[1])
    np.testing.assert_allclose(found[::2], 1 / (1 - shares[::2]))
    np.testing.assert_allclose(slope[::2], 1 / (1 - shares[::2]) ** 2)


def test_a_payoff_may_close_over_a_tracer():
    def value(size):
        def book(assets, cleared):
            return size * cleared.equity[0]

        return jg.contracts.price(book, mixed(), market(), normals=NORMALS)

    expected = jg.price(mixed(), market(), normals=NORMALS).equity[0]
    np.testing.assert_allclose(jax.grad(value)(2.0), expected)


SIXTY = jg.Network(1.0, jg.networks.erdos_renyi(60, degree=3, weight=0.6, seed=0))


def spots(count):
    return jax.ShapeDtypeStruct((count, 60), float)


def test_memory_grows_with_the_answer_only():
    def total(network, spot):
        def one(spot):
            return jg.price(network, jg.Market(spot, 0.4), key=KEY, paths=1024, sampling="plain")

        return jax.vmap(one)(spot).value.sum()

    def scratch(count):
        compiled = jax.jit(jax.grad(total, (0, 1))).lower(SIXTY, spots(count)).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(20_000) < 2e7 + 8 * 8 * 60 * 20_000


def test_a_program_for_a_gpu_has_few_blocks_that_fit():
    def deltas(spot):
        return jg.greeks(SIXTY, jg.Market(spot, 0.4), key=KEY, paths=1024).delta.value

    text = jax.export.export(jax.jit(jax.vmap(deltas)), platforms=["cuda"])(
        spots(1000)
    ).mlir_module()
    shapes = [list(map(int, x.split("x"))) for x in set(re.findall(r"<([\dx]+)xf64>", text))]
    assert 8 * max(map(np.prod, shapes)) < 2e9
    assert any(shape[-2:] == [60, 1280] for shape in shapes)  # all paths and tail paths at once
    factorised = re.findall(r"getrf.*?\(tensor<([\dx]+)x60x60xf64>", text)
    assert factorised and all(np.prod(list(map(int, x.split("x")))) >= 16 for x in factorised)


def test_a_gpu_iterates_on_sparse_holdings_without_a_scatter():
    """A hub spills out of the table of rows. The sum that a GPU uses must equal the CPU's."""
    holdings = 0.3 * np.eye(50, k=1)
    holdings[0, 2:] = holdings[20, 25:] = 0.1
    matrix = assemble(unpack(jg.Network(1.0, scipy.sparse.csr_array(holdings)))).holdings[0]
    x = np.random.default_rng(0).random((50, 3))
    with planner.target(planner.Hardware(cpu=False)):
        product = jax.jit(lambda matrix, x: matrix @ x)
        assert len(matrix.spill[0]) and "scatter" not in product.lower(matrix, x).as_text()
        np.testing.assert_allclose(product(matrix, x), holdings @ x, rtol=1e-14)


@pytest.mark.parametrize("seed", range(20))
def test_a_plan_covers_every_path_within_the_memory(seed):
    rng = np.random.default_rng(seed)
    rows, paths = int(10 ** rng.uniform(0, 4)), 64 * int(10 ** rng.uniform(0, 4))
    sobol, square = (rng.random(2) < 0.5).tolist()
    work = planner.Workload(rows, rows, paths, 16 * sobol, 4 * sobol, square * min(rows, 500) ** 2)
    on = planner.Hardware(bool(seed % 2), memory=8e9, devices=int(rng.integers(1, 6)))
    plan = planner.plan(work, on, 1000)
    block = plan.groups * plan.points
    assert on.devices * block * plan.steps >= paths
    assert on.devices * block * (plan.steps + plan.tail_steps) >= paths * (1 + sobol / 4)
    assert 8 * plan.members * block * max(rows, work.per_path) < on.memory / 16


def test_a_callers_program_compiles_once_though_the_engine_loads_inside_it():
    script = (
        "import jax, jaxgreeks as jg\n"
        "traces = []\n"
        "@jax.jit\n"
        "def value(spot):\n"
        "    traces.append(spot)\n"
        "    return jg.clear(jg.Network([1.0]), spot).value\n"
        "value(1.0), value(2.0)\n"
        "assert len(traces) == 1"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
