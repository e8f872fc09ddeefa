"""The engine under JAX's own options: a block of 64 bits, other keys and symbolic sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks._base import planner
from jaxgreeks._base.batching import planned
from tests.cases import KEY, assert_trees_close

SPOTS = np.random.default_rng(0).uniform(0.5, 1.4, (5, 2))


def pair(**options):
    return jg.Network([1.0, 1.0], [[0, 0.5], [0.3, 0]], **options)


def priced(spot, key=KEY, **options):
    market = jg.Market(spot, 0.3)
    return jg.price(pair(), market, key=key, paths=64, sampling="plain", **options).value


def cleared(spot, **options):
    return jg.clear(pair(recovery_external=0.8), spot, **options).value


@pytest.fixture
def in_32_bits():
    """As in a program that has set nothing."""
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.mark.parametrize("throw", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize("function", [priced, cleared])
def test_a_pullback_outlives_its_block_of_64_bits(in_32_bits, function, throw):
    with jax.enable_x64():
        value, pullback = jax.vjp(lambda spot: function(spot, throw=throw), jnp.asarray(SPOTS[0]))
        seed = jnp.full_like(value, 1 / 3)
        (expected,) = pullback(seed)
    (found,) = pullback(seed)
    assert found.dtype == np.float64
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("kind", ["rbg", pytest.param("unsafe_rbg", marks=pytest.mark.slow)])
def test_members_with_rbg_keys_equal_their_own_calls(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind), 3)
    found = jax.vmap(priced, (None, 0))(SPOTS[0], keys)
    assert_trees_close(found, np.stack([priced(SPOTS[0], key) for key in keys]))
    assert len(np.unique(found[:, 0])) == 3


def for_any_batch(function):
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), float)
    return jax.export.export(jax.jit(function))(batch).call


@pytest.mark.parametrize(
    "function",
    [
        pytest.param(jax.vmap(priced), id="price", marks=pytest.mark.slow),
        pytest.param(jax.vmap(cleared), id="clear"),
        pytest.param(cleared, id="scenarios", marks=pytest.mark.slow),
    ],
)
def test_export_for_a_symbolic_batch(function):
    assert_trees_close(for_any_batch(function)(SPOTS), function(SPOTS))


def test_a_symbolic_number_of_paths_is_refused():
    with pytest.raises(ValueError, match="number of paths must be known"):
        for_any_batch(lambda normals: jg.price(pair(), jg.Market(1.0, 0.3), normals=normals))


def test_a_symbolic_batch_runs_in_steps_under_grad():
    def slopes(function):
        def total(x, y):
            return jax.vmap(jax.vmap(function, (0, None)), (None, 0))(x, y).sum()

        return lambda x: jax.grad(total, (0, 1))(x, x + 1)

    def wave(x, y):
        return jnp.sin(x * y)

    work = planner.Workload(1, 0, 2**14)  # three members in a step
    exported = for_any_batch(slopes(lambda x, y: planned(wave, work, x, y)))
    for size in (1, 5):
        assert_trees_close(exported(SPOTS[:size]), slopes(wave)(SPOTS[:size]))
