"""Sources of normal draws, one block of paths at a time.

A block holds ``points`` paths for each of its groups, with the group running fastest. Groups are
independent, so their scatter gives standard errors: a group is one Sobol replicate, or one plain
path. A path's draw depends only on the key and its index, never on the blocks or the devices.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxgreeks._base.arrays import STATIC, float_type, record
from jaxgreeks.assets.law import Dynamics, hold_assets
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.estimators.importance import TAIL_RATIO, Pilot
from jaxgreeks.sampling.sobol import sobol_normals

REPLICATES = 16  # fewer would make the standard errors themselves too uncertain


@dataclass(frozen=True)
class Plan:
    """The static shape of a run over the paths."""

    groups: int  # in one block on one device
    points: int
    steps: int
    tail_steps: int
    devices: tuple[jax.Device, ...]  # type: ignore[name-defined]


@record
class Batch:
    """One block of draws.

    Attributes:
        normals: Independent standard normals.
        count: The number of ordinary paths in each group; padding and tail paths do not count.
        weight: 1 for those paths and 0 for the others.
        tail_weight: The importance weight, for rare events.
        turn: A counter that is uniform over choices and independent of ``normals``.
    """

    normals: Block
    count: Float[Array, " groups"]
    weight: Float[Array, " paths"]
    tail_weight: Float[Array, " paths"]
    turn: UInt32[Array, " paths"]

    def fold(self, x: Array, axis: int = -1) -> Array:
        """Sum the paths of each group."""
        parts = jnp.split(x, len(self.weight) // len(self.count), axis=axis)
        if len(parts) > 8:
            axis %= x.ndim
            return x.reshape(*x.shape[:axis], len(parts), -1, *x.shape[axis + 1 :]).sum(axis)
        return sum(parts[1:], parts[0])

    def held(self, dynamics: Dynamics) -> "Batch":
        """The same draws, for a derivative by the likelihood ratio: see ``hold_assets``."""
        normals, ratio = hold_assets(dynamics, self.normals)
        return replace(
            self, normals=normals, weight=self.weight * ratio, tail_weight=self.tail_weight * ratio
        )


@record
class Span:
    """The paths of a run; for Sobol points, those of each replicate."""

    start: Int[Array, ""] | np.int32
    stop: Int[Array, ""] | np.int32


def _plain_batch(normals: Array, real: Bool[Array, " paths"], index: Array, key: Array) -> Batch:
    weight = real.astype(float_type())
    turn = jax.vmap(lambda i: jax.random.bits(jax.random.fold_in(key, i), dtype=jnp.uint32))(index)
    return Batch(normals.astype(float_type()).T, weight, weight, weight, turn)


@record
class GivenDraws:
    """The user's own normals."""

    normals: Float[Array, "paths assets"]

    @property
    def assets(self) -> int:
        return self.normals.shape[1]

    def batch(self, plan: Plan, span: Span, _: None, step: Array, device: Array) -> Batch:
        first = span.start + (step * len(plan.devices) + device) * plan.groups
        begin = jnp.minimum(first, len(self.normals) - plan.groups)
        index = begin + jnp.arange(plan.groups)
        normals = jax.lax.dynamic_slice_in_dim(self.normals, begin, plan.groups)
        real = (index >= first) & (index < span.stop)
        return _plain_batch(normals, real, index, jax.random.key(0))


@record
class PlainDraws:
    """Pseudo-random normals."""

    key: Array
    assets: int = field(metadata=STATIC)

    def batch(self, plan: Plan, span: Span, _: None, step: Array, device: Array) -> Batch:
        first = span.start + (step * len(plan.devices) + device) * plan.groups
        index = first + jnp.arange(plan.groups)
        normal_key, turn_key = jax.random.split(self.key)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(normal_key, index)
        normals = jax.vmap(lambda key: jax.random.normal(key, (self.assets,), float_type()))(keys)
        return _plain_batch(normals, index < span.stop, index, turn_key)


@record
class SobolDraws:
    """Independently scrambled replicates of the Sobol sequence, then their shifted tail paths."""

    key: Array
    directions: UInt32[Array, "bits assets"]

    @property
    def assets(self) -> int:
        return self.directions.shape[1]

    def seeds(self, plan: Plan, device: Array) -> UInt32[Array, "2 assets+1 groups"]:
        """The scrambles of this device's replicates; the last row starts their turns."""
        shape = (2, self.assets + 1)
        return jax.vmap(
            lambda i: jax.random.bits(jax.random.fold_in(self.key, i), shape, jnp.uint32),
            out_axes=-1,
        )(device * plan.groups + jnp.arange(plan.groups))

    def batch(self, plan: Plan, span: Span, pilot: Pilot, step: Array, seeds: Array) -> Batch:
        tail = step >= plan.steps
        ratio = jnp.where(tail, TAIL_RATIO, 1)
        first = span.start // ratio + (step - tail * plan.steps) * plan.points
        index = (first + jnp.arange(plan.points)).astype(jnp.uint32)
        real = jnp.repeat(index < span.stop // ratio, plan.groups).astype(float_type())
        normals = sobol_normals(self.directions, seeds[:, :-1], index)

        shift_turn = (index[:, None] + (seeds[0, -1] >> 8)).ravel()
        normals = jax.lax.cond(tail, pilot.shifts.apply, lambda z, _: z, normals, shift_turn)
        weight = jnp.where(tail, 0, real)
        tail_weight = jnp.where(pilot.shifts.count > 0, real * pilot.shifts.weight(normals), weight)
        # Runs of four points are themselves evenly spread, which single strided points are not.
        turn = (index[:, None] // 4 + (seeds[1, -1] >> 8)).ravel()
        count = weight.reshape(plan.points, plan.groups).sum(axis=0)
        return Batch(normals, count, weight, tail_weight, turn)


Draws = GivenDraws | PlainDraws | SobolDraws
