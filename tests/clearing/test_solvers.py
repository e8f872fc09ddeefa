"""The native kernel against the JAX solver, on random networks of every kind.

An exported program always holds the JAX solver, so both run in one process.
"""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks._base import library, native
from tests.cases import KEY, assert_trees_close, market, mixed, shares

needs_kernel = pytest.mark.skipif(not native.in_use(), reason="the native kernel is not in use")

# Firms, the share of entries that are filled, and paths. Between them they reach the kernel's
# narrow tiles, wide tiles and dense solver, each with a last tile that is partly empty.
SHAPES = {"small": (7, 0.6, 5), "sparse": (150, 0.02, 139), "dense": (41, 0.9, 11)}


def random_network(shape, rich, seed):
    """The pattern depends only on the shape. Firm 0 is a hub; sizes span a factor of 100."""
    n, fill, _ = SHAPES[shape]
    rng, links = np.random.default_rng(seed), np.random.default_rng(n).random((3, n, n)) < fill
    links[:, 0] = links[:, :, 0] = True
    size = 10 ** rng.uniform(-1, 1, n)

    def holdings(k, held):
        matrix = shares(rng, n, 1, 1) * links[k] * size[:, None]
        matrix *= held / matrix.sum(axis=0)
        return scipy.sparse.csr_array(matrix) if shape == "sparse" else matrix

    held = (0.3, 0.7, 0.95, 0.999)[seed % 4]
    if not rich:
        return jg.Network(size, holdings(0, held))
    return jg.Network(
        size * rng.dirichlet([2, 2], n).T,
        [holdings(0, held), holdings(1, held)],
        holdings(2, 0.4 * rng.random()),
        recovery_external=rng.uniform(0.3, 1, n),
        recovery_interbank=rng.uniform(0.3, 1, n),
    )


def values_and_derivatives(network, assets, direction):
    def value(assets):
        return jg.clear(network, assets).value

    result, tangent = jax.jvp(value, (assets,), (direction,))
    return result, tangent, jax.vjp(value, assets)[1](direction)[0]


def on_both_solvers(function, *arguments):
    compiled = jax.jit(function)
    portable = jax.export.export(compiled)(*arguments)
    assert "jaxgreeks_kernel" in compiled.lower(*arguments).as_text()
    assert "jaxgreeks_kernel" not in portable.mlir_module()
    return compiled, jax.jit(portable.call)


@needs_kernel
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("rich", "precise"), [(False, True), (True, True), (True, False)])
def test_values_tangents_and_adjoints_agree(shape, rich, precise):
    def case(seed):
        rng, network = np.random.default_rng(seed), random_network(shape, rich, seed)
        debt = np.atleast_2d(network.debt).sum(axis=0)
        assets = debt * rng.lognormal(rng.uniform(-2, 0), 0.5, (SHAPES[shape][2], len(debt)))
        return network, *(
            np.asarray(x, network.debt.dtype) for x in (assets, rng.random(assets.shape))
        )

    with jax.enable_x64(precise):
        solvers = on_both_solvers(values_and_derivatives, *case(0))
        for seed in range(12) if precise else (0, 1, 4, 5):
            for found, expected in zip(*(solver(*case(seed)) for solver in solvers), strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-8 if precise else 2e-4)


@needs_kernel
@pytest.mark.parametrize(("shape", "rich"), [("small", True), ("sparse", False)])
def test_full_matrices_and_their_errors_agree(shape, rich):
    n, _, paths = SHAPES[shape]
    normals = np.random.default_rng(0).standard_normal((paths, n))

    def greeks(network):
        result = jg.greeks(
            network, jg.Market(0.6 * network.debt.reshape(-1, n).sum(0), 0.4), normals=normals
        )
        return result.delta, result.vega, result.stderr.delta

    def without_costs(seed):
        network = random_network(shape, rich, seed)
        return jg.Network(network.debt, network.debt_holdings, network.equity_holdings)

    solvers = on_both_solvers(greeks, without_costs(0))
    for seed in range(4):
        assert_trees_close(*(solver(without_costs(seed)) for solver in solvers), 1e-7)


@needs_kernel
def test_the_default_estimator_agrees():
    def totals(at):
        result = jg.total_greeks(mixed(), at, key=KEY, paths=256)
        return result.price, result.delta, result.vega, result.default_probability

    assert_trees_close(*(solver(market()) for solver in on_both_solvers(totals, market())), 1e-8)


def test_a_batch_of_networks_equals_a_loop():
    networks = [random_network("small", True, seed) for seed in range(3)]
    assets = np.random.default_rng(0).random((3, 5, 7))
    stacked = jax.tree.map(lambda *x: np.stack(x), *networks)
    batch = jax.jit(jax.vmap(values_and_derivatives))(stacked, assets, assets)
    loop = map(jax.jit(values_and_derivatives), networks, assets, assets)
    assert_trees_close(batch, jax.tree.map(lambda *x: np.stack(x), *loop))


@needs_kernel
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [([np.ones(3), np.ones((2, 3), np.int32)], "wrong element type"), ([], "is missing")],
)
def test_the_kernel_refuses_arrays_that_it_cannot_read(arguments, cause):
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=cause):
        jax.block_until_ready(native.call("row_moments", [np.ones((2, 1))] * 2, *arguments))


def version_with(solver):
    command = [sys.executable, "-m", "jaxgreeks", "--version"]
    environment = os.environ | {"JAXGREEKS_SOLVER": solver}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


def test_the_environment_chooses_the_solver_and_the_version_names_it():
    assert "JAX solver (JAXGREEKS_SOLVER is 'jax')" in version_with("jax").stdout
    refused = version_with("fast")
    assert refused.returncode == 2 and "must be 'native' or 'jax', not 'fast'" in refused.stderr


@needs_kernel
@pytest.mark.parametrize("interface", [None, (99, 0), (0, 0)])
def test_a_jaxlib_that_does_not_fit_gets_the_jax_solver(monkeypatch, interface):
    assert "native kernel" in version_with("native").stdout
    monkeypatch.setattr(library, "_interface_of_jaxlib", lambda: interface)
    monkeypatch.delenv("JAXGREEKS_SOLVER", raising=False)
    assert "built for another jaxlib" in library.load.__wrapped__()
    monkeypatch.setenv("JAXGREEKS_SOLVER", "native")
    with pytest.raises(RuntimeError, match=r"is 'native', but .* another jaxlib"):
        library.load.__wrapped__()
