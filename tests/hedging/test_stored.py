"""Any Optax state survives a checkpoint, and pickles find the classes that have moved."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxgreeks import hedging
from jaxgreeks.hedging import checkpoint
from jaxgreeks.hedging.descent import begin, descend
from tests.cases import KEY

COUNTING = optax.GradientTransformation(lambda _: 0, lambda grad, n, _: (grad / -(n + 9), n + 1))


def loss(x, _, key):
    return jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.adam(1e-3, mu_dtype=jnp.bfloat16),
        optax.chain(optax.add_noise(0.1, 0.5, jax.random.key(1)), optax.sgd(0.1)),
        COUNTING,
    ],
    ids=["bfloat16", "random key", "Python number"],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(optimiser, tmp_path):
    start = begin(jnp.ones(3), optimiser)
    half, whole = descend(loss, start, None, optimiser, KEY, 4, False, every=2)
    checkpoint.save(tmp_path / "half.npz", half, "task")
    resumed = checkpoint.resume(tmp_path / "half.npz", start, "task")
    (end,) = descend(loss, resumed, None, optimiser, KEY, 4, False, every=2)
    np.testing.assert_array_equal(end.trained, whole.trained)


def test_pickles_of_release_0_2_0_find_their_classes():
    assert pickle.loads(b"cjaxgreeks.hedging.learned\nLearnedPrices\n.") is hedging.LearnedPrices
    assert pickle.loads(b"cjaxgreeks.hedging.dynamic\nPaths\n.")._fields[0] == "assets"
