"""Owen-scrambled Sobol points, computed on the device from their index."""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, UInt32

from jaxgreeks._base.arrays import float_type

_TABLE_SIZE = 21201


@lru_cache(maxsize=16)
def direction_numbers(dimensions: int, bits: int) -> UInt32[np.ndarray, "bits dimensions"]:
    """The generators of the first ``2**bits`` points, with their binary digits reversed.

    Dimensions past the end of SciPy's table start it again. Each has a scramble of its own, so
    every point is still exactly uniform.
    """
    from scipy.stats import qmc

    engine = qmc.Sobol(min(dimensions, _TABLE_SIZE), scramble=False, bits=32)
    engine.random(1)
    numbers = []
    for bit in range(bits):
        # In Gray-code order, point 2**(bit + 1) - 1 is the generator itself.
        if bit:
            engine.fast_forward(2**bit - 1)
        numbers.append(engine.random(1)[0])
    digits = (np.array(numbers) * 2.0**32).astype(np.uint32)
    return _reverse_bits(digits)[:, np.arange(dimensions) % _TABLE_SIZE]


def _reverse_bits(x: np.ndarray) -> np.ndarray:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        x = ((x >> shift) & mask) | ((x & mask) << shift)
    return (x >> 16) | (x << 16)


def _scramble(x: Array, seeds: Array) -> Array:
    """A nested scramble of reversed digits: each step lets a bit change only the higher ones.

    This is the hashing approach of Laine and Karras. The first addition of a uniform seed makes the
    result exactly uniform, since the rest is a bijection.
    """
    x = x + seeds[0]
    x ^= x * np.uint32(0x9E3779BA)
    x *= seeds[1] | 1
    x ^= x * np.uint32(0x85EBCA6E)
    x += seeds[1] >> 1
    x ^= x * np.uint32(0xC2B2AE36)
    return x ^ (x * np.uint32(0x27D4EB2E))


def sobol_normals(
    directions: UInt32[Array, "bits dimensions"],
    seeds: UInt32[Array, "2 dimensions replicates"],
    index: UInt32[Array, " points"],
) -> Float[Array, "dimensions points*replicates"]:
    """Standard normals for the points ``index`` of each scrambled replicate."""
    x = jnp.zeros((directions.shape[1], len(index)), jnp.uint32)
    for bit, direction in enumerate(directions):
        x ^= direction[:, None] * ((index >> bit) & 1)
    digits = _reverse_bits(_scramble(x[:, :, None], seeds[:, :, None]))  # type: ignore[arg-type]
    upper = digits >= np.uint32(1 << 31)
    # Work in the lower tail, where float32 resolves small probabilities.
    tail = (jnp.where(upper, ~digits, digits).astype(float_type()) + 0.5) * 2.0**-32
    lower = ndtri(tail)
    return jnp.where(upper, -lower, lower).reshape(len(x), -1)
