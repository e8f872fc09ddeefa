"""One kind of Merton jump, over the whole maturity.

Given that ``N`` jumps happen, they multiply the asset by::

    exp(N * mean + sqrt(N) * deviation * Z),    N ~ Poisson(intensity * maturity)

``N`` is drawn as a constant, and the intensity acts through the weight of the path. So the
derivative in the intensity is a likelihood ratio, and has no bias.
"""

import itertools
from collections.abc import Sequence
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import STATIC, Block, epsilon, record, safe_sqrt
from jaxgreeks._base.guards import batch_max
from jaxgreeks._base.planner import columns_within
from jaxgreeks.assets.lognormal import Put, lognormal_put, normal_cdf
from jaxgreeks.model.jump_series import jump_terms

MOST_EXPECTED = 50  # jumps until maturity; float32 cannot hold the probabilities of many more
LEAST_EXPECTED = 1e-18  # stands for 0, where the likelihood ratio would be 0 / 0


@record
class JumpLaw:
    """``intensity`` has one row for each clock: one for every asset, or one in all."""

    intensity: Float[Array, "clocks 1"]
    mean: Float[Array, "assets 1"]
    deviation: Float[Array, "assets 1"]
    common: bool = field(metadata=STATIC)

    @property
    def clocks(self) -> int:
        return len(self.intensity)

    @property
    def compensator(self) -> Float[Array, "assets 1"]:
        """The yearly growth that the jumps bring on average."""
        return self.intensity * jnp.expm1(self.mean + self.deviation**2 / 2)

    def log_size(self, count: Block, normal: Block) -> Block:
        return count * self.mean + jnp.sqrt(count) * self.deviation * normal


def poisson_counts(expected: Array, normals: Block) -> Block:
    """Poisson numbers by inversion. A low normal gives many jumps."""
    expected, chance = jax.lax.stop_gradient((expected, normal_cdf(normals)))

    def add_one(state: tuple) -> tuple:
        count, k, mass, at_least, _ = state
        more = (chance < at_least) & ((k < expected) | (mass > 1e-14))
        mass *= expected / (k + 1)
        return count + more, k + 1, mass, at_least - mass, batch_max(more.any())

    # The state holds P(N = k) and P(N > k).
    start = (0 * chance, 0, jnp.exp(-expected), -jnp.expm1(-expected), jnp.array(True))
    return jax.lax.while_loop(lambda state: state[-1], add_one, start)[0]


def _series_terms(kinds: int, assets: int) -> np.ndarray:
    """The numbers of jumps of each kind, ``[kinds, terms]``, from the fewest in all upwards."""
    most = columns_within(-(-assets // 8), 32, 128 if kinds == 1 else 512)
    counts = (
        np.bincount(np.array(chosen, int), minlength=kinds)
        for total in itertools.count()
        for chosen in itertools.combinations_with_replacement(range(kinds), total)
    )
    return np.array(list(itertools.islice(counts, most))).T


def merton_series(
    kinds: Sequence[JumpLaw],
    expected: Sequence[Array],
    scale: Array,
    deviation: Array,
    strike: Array,
) -> tuple[Put, Array]:
    """Merton's (1976) put: the Poisson mixture of lognormal puts.

    Args:
        scale: The forward if no jump happens.

    Returns:
        The put, and for each asset whether the series has enough terms.
    """
    counts = _series_terms(len(kinds), len(scale)).astype(scale.dtype)
    sizes = [(x, kind.mean, kind.deviation) for x, kind in zip(expected, kinds, strict=True)]
    jumped = jump_terms(counts, sizes)
    chance = jnp.exp(jumped.log_chance)
    # An infinite forward in a term of no chance would make the sum NaN.
    forward = scale * jnp.exp(jnp.clip(jumped.log_growth, max=60))
    terms = lognormal_put(forward, safe_sqrt(deviation**2 + jumped.variance), strike)
    complete = jnp.sum(chance, axis=-1, keepdims=True) > 1 - 64 * epsilon()
    return Put(*(jnp.sum(chance * term, axis=1, keepdims=True) for term in terms)), complete
