"""Sources of normal draws, one block of paths at a time.

A block holds ``points`` paths for each of its groups, with the group running fastest. Groups are
independent, so their scatter gives standard errors: a group is one Sobol replicate, or one plain
path. A path's draw depends only on the key and its index, never on the blocks or the devices.
"""

from dataclasses import field
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxgreeks._base.arrays import STATIC, Block, float_type, matmul, record
from jaxgreeks._base.planner import Plan
from jaxgreeks.sampling.sobol import Directions, direction_numbers, sobol_normals

REPLICATES = 16  # fewer would make the standard errors themselves too uncertain
CHOICES = 3  # that are Sobol coordinates; one more is pseudo-random

Index = Int[Array, ""] | np.int32


@record
class Span:
    """The paths of a run; for Sobol points, those of each replicate."""

    start: Index
    stop: Index


@record
class Drawn:
    """One block of draws.

    Attributes:
        normals: Independent standard normals.
        choices: Independent uniform numbers in [0, 1), for picking among options.
        real: 1 for a path, and 0 for padding.
        count: The number of paths in each group. Tail paths do not count.
        tail: Which are tail paths: extra ones, for importance sampling.
        jitter: Uniform numbers in (-1, 1), one for each dimension of each Sobol replicate.
    """

    normals: Block
    choices: Float[Array, "4 paths"]
    real: Float[Array, " paths"]
    count: Float[Array, " groups"]
    tail: Bool[Array, " paths"] | None = None
    jitter: Float[Array, "dimensions groups"] | None = None


def fold(x: Array, weight: Float[Array, " paths"], groups: int) -> Array:
    """The weighted sum of the paths of each group, on the last axis, as one matrix product."""
    if len(weight) == groups:
        return x * weight
    member = jnp.arange(len(weight))[:, None] % groups == jnp.arange(groups)
    return matmul(x, jnp.where(member, weight[:, None], 0))


def _mix(x: Array) -> Array:
    """A bijection of 32-bit words in which each bit changes all: the last step of MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def _hash(key: Array | None, rows: int, columns: Array) -> UInt32[Array, "rows columns"]:
    """Random bits for each row and column. They compile far faster than ``jax.random.bits``."""
    bits = _mix(columns.astype(jnp.uint32) + np.uint32(0x9E3779B9))
    for word in () if key is None else jax.random.key_data(key):
        bits = _mix(bits + word)
    return _mix(_mix(bits + _mix(jnp.arange(1, rows + 1, dtype=jnp.uint32))[:, None]) ^ bits)


def _uniform(bits: Array) -> Array:
    return (bits >> 8).astype(float_type()) * 2.0**-24


def _mappable(key: Array) -> Array:
    """A key that draws the same under ``vmap``. Of a batch of ``rbg`` keys, JAX uses the first."""
    if jax.random.key_impl(key) not in ("rbg", "unsafe_rbg"):
        return key
    words = jax.random.key_data(key)
    return reduce(jax.random.fold_in, words, jax.random.key(0, impl="threefry2x32"))


def _plain_block(normals: Array, real: Array, index: Array, key: Array | None) -> Drawn:
    real = real.astype(float_type())
    normals = jax.lax.optimization_barrier(normals.astype(real.dtype).T)  # transpose only once
    return Drawn(normals, _uniform(_hash(key, CHOICES + 1, index)), real, real)


@record
class GivenDraws:
    """The user's own normals."""

    normals: Float[Array, "paths dimensions"]

    def block(self, plan: Plan, span: Span, step: Index, device: Index) -> Drawn:
        first = span.start + (step * plan.devices + device) * plan.groups
        begin = jnp.minimum(first, len(self.normals) - plan.groups)
        index = begin + jnp.arange(plan.groups, dtype=begin.dtype)
        normals = jax.lax.dynamic_slice_in_dim(self.normals, begin, plan.groups)
        return _plain_block(normals, (index >= first) & (index < span.stop), index, None)


@record
class PlainDraws:
    """Pseudo-random normals."""

    key: Array
    dimensions: int = field(metadata=STATIC)

    def normals(self, index: Array) -> Float[Array, "paths dimensions"]:
        """The draws of the paths ``index``."""
        root = jax.random.split(_mappable(self.key))[0]
        keys = jax.vmap(jax.random.fold_in, (None, 0))(root, index)
        return jax.vmap(lambda key: jax.random.normal(key, (self.dimensions,), float_type()))(keys)

    def block(self, plan: Plan, span: Span, step: Index, device: Index) -> Drawn:
        first = span.start + (step * plan.devices + device) * plan.groups
        index = first + jnp.arange(plan.groups, dtype=first.dtype)
        return _plain_block(self.normals(index), index < span.stop, index, self.key)


@record
class SobolDraws:
    """Independently scrambled replicates of the Sobol sequence, then their tail paths.

    Attributes:
        directions: Those of the normals and of the choices.
        tail_ratio: The number of ordinary paths for each tail path; 0 if there are none.
    """

    key: Array
    directions: Directions
    tail_ratio: int = field(metadata=STATIC)

    @property
    def most_tail_paths(self) -> int:
        """How many it can give, which is under twice as many as a run has."""
        return REPLICATES * 2 ** len(self.directions) // self.tail_ratio

    def block(self, plan: Plan, span: Span, step: Index, device: Index) -> Drawn:
        position = step * plan.points + jnp.arange(plan.points, dtype=jnp.int32)
        tail = position >= plan.length
        ratio = jnp.where(tail, self.tail_ratio or 1, 1)
        index = span.start // ratio + position - tail * plan.length
        real = (index < span.stop // ratio) & (~tail | (self.tail_ratio > 0))
        index = (2 * index + tail).astype(jnp.uint32)  # the lowest bit picks one of two sequences

        replicate = device * plan.groups + jnp.arange(plan.groups)
        rows = self.directions.shape[1]
        seeds = _hash(self.key, 2 * rows, 2 * replicate).reshape(2, rows, -1)
        directions = jnp.vstack([_hash(self.key, rows, jnp.ones(1, int)).T, self.directions])
        # Early dimensions are the most even, and the first of them go to the normals.
        place = min(rows - CHOICES, 8)
        chosen = directions[:, place : place + CHOICES]
        others = jnp.hstack([directions[:, :place], directions[:, place + CHOICES :]])
        choices = jax.lax.erfc(sobol_normals(chosen, seeds[:, :CHOICES], index) * 0.5**0.5) / 2
        # These columns of the hash lie far from those of the seeds and the jitter.
        path = (index[:, None] * REPLICATES + replicate.astype(index.dtype)).ravel() + 2**30
        choices = jnp.vstack([choices, _uniform(_hash(self.key, 1, path))])
        return Drawn(
            normals=sobol_normals(others, seeds[:, CHOICES:], index),
            choices=jnp.minimum(choices, 1 - 2.0**-24),
            real=jnp.repeat(real.astype(float_type()), plan.groups),
            count=jnp.broadcast_to(jnp.sum(real & ~tail, dtype=float_type()), plan.groups),
            tail=jnp.repeat(tail, plan.groups),
            jitter=2 * _uniform(_hash(self.key, rows - CHOICES, -1 - replicate)) - 1,
        )


def sobol_draws(key: Array, dimensions: int, most_paths: int, tail_ratio: int) -> SobolDraws:
    """A source of up to ``most_paths`` paths."""
    bits = (most_paths // REPLICATES - 1).bit_length()
    return SobolDraws(key, direction_numbers(dimensions + CHOICES, bits), tail_ratio)


Draws = GivenDraws | PlainDraws | SobolDraws
