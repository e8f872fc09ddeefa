"""Owen-scrambled Sobol points, computed on the device from their index."""

from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from jaxgreeks._base import native
from jaxgreeks._base.arrays import float_type

Directions = UInt32[Array, "bits dimensions"]
Seeds = UInt32[Array, "2 dimensions replicates"]

_Words = TypeVar("_Words", Array, np.ndarray)

_TABLE_SIZE = 21201


def _from_table(dimensions: int, bits: int) -> np.ndarray:
    """Joe and Kuo's (2008) numbers from SciPy's file: importing ``scipy.stats`` takes a second."""
    spec = find_spec("scipy")
    assert spec is not None and spec.origin is not None
    with np.load(Path(spec.origin).parent / "stats/_sobol_direction_numbers.npz") as table:
        polynomial, initial = table["poly"][:dimensions], table["vinit"][:dimensions].T
    degree, rows = np.log2(polynomial).astype(int), np.arange(dimensions)
    m = np.ones((bits, dimensions), np.int64)
    for k in range(bits):
        number = m[np.maximum(k - degree, 0), rows]
        for lag in range(1, k + 1):
            tap = (lag <= degree) & (polynomial >> np.maximum(degree - lag, 0))
            number ^= tap * (m[k - lag] << lag)
        m[k, 1:] = np.where(k < degree, initial[min(k, len(initial) - 1)], number)[1:]
    return (m << (31 - np.arange(bits))[:, None]).astype(np.uint32)


def _from_engine(dimensions: int, bits: int) -> np.ndarray:
    """The same numbers through SciPy's public interface, should it move its file."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimensions, scramble=False, bits=32)
    engine.random(1)
    numbers = []
    for bit in range(bits):
        # In Gray-code order, point 2**(bit + 1) - 1 is the generator itself.
        if bit:
            engine.fast_forward(2**bit - 1)
        numbers.append(engine.random(1)[0])
    return (np.array(numbers) * 2.0**32).astype(np.uint32)


@lru_cache(maxsize=16)
def direction_numbers(dimensions: int, bits: int) -> Directions:
    """The generators of the first ``2**bits`` points, with their binary digits reversed.

    Dimensions past the end of the table start it again. Each has a scramble of its own, so every
    point is still exactly uniform.
    """
    try:
        digits = _from_table(min(dimensions, _TABLE_SIZE), bits)
    except (OSError, KeyError):
        digits = _from_engine(min(dimensions, _TABLE_SIZE), bits)
    with jax.ensure_compile_time_eval():
        return jax.device_put(_reverse_bits(digits)[:, np.arange(dimensions) % _TABLE_SIZE])


def _reverse_bits(x: _Words) -> _Words:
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


def _normals_in_jax(arguments: tuple[Directions, Seeds, Array], _: object) -> list[Array]:
    from jax.scipy.special import ndtri

    directions, seeds, index = arguments
    x = jnp.zeros((directions.shape[1], len(index)), jnp.uint32)
    for bit, direction in enumerate(directions):
        x ^= direction[:, None] * ((index >> bit) & 1)
    digits = _reverse_bits(_scramble(x[:, :, None], seeds[:, :, None]))
    upper = digits >= np.uint32(1 << 31)
    # Work in the lower tail, where float32 resolves small probabilities.
    lower = ndtri((jnp.where(upper, ~digits, digits).astype(float_type()) + 0.5) * 2.0**-32)
    return [jnp.where(upper, -lower, lower).reshape(len(x), -1)]


def sobol_normals(
    directions: Directions, seeds: Seeds, index: UInt32[Array, " points"]
) -> Float[Array, "dimensions points*replicates"]:
    """Standard normals for the points ``index`` of each scrambled replicate."""
    result = jax.ShapeDtypeStruct((seeds.shape[1], len(index) * seeds.shape[2]), float_type())
    return native.either(
        lambda arguments, _: native.call("sobol_normals", [result], *arguments),
        _normals_in_jax,
        (directions, seeds, index),
    )[0]
