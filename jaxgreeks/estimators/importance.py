"""Importance sampling: paths come from a mixture ``q`` and are weighted by ``p / q``.

``p`` is always a part of the mixture, so the weights are bounded, and any choice of the other parts
is unbiased. There are three, independent of each other, whose weights multiply:

- Tail paths are shifted by ``m``, one of ``K`` shifts. With ``R`` ordinary paths for each,
  ``q / p = 1 + mean(exp(m . z - |m|^2 / 2)) / R``.
- A quarter of all paths get one more jump on some clock. If ``N`` is Poisson with mean ``L``, the
  law of ``N + 1`` has the density ``N / L``, so ``q / p = 3/4 + mean(N / L) / 4``.
- Each replicate is shifted a little, where no control smooths a step in the payoff. Otherwise all
  replicates can put the same number of points below the step, and agree on a wrong answer.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, matmul
from jaxgreeks.assets.law import Law, Shocks
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.shifts import Shifts
from jaxgreeks.sampling.draws import Batch

_JUMPING = 1 / 4


def _shifted(shifts: Shifts, z: Block, batch: Batch, ratio: int) -> tuple[Block, Array]:
    assert batch.tail is not None
    points, count = shifts.points, jnp.maximum(shifts.count, 1)
    chosen = (batch.choices[0] * count).astype(jnp.int32)
    tail = batch.tail
    z = jax.lax.cond(tail.any(), lambda: z + tail * points[chosen].T, lambda: z)
    exponent = matmul(points, z) - jnp.sum(points**2, axis=1, keepdims=True) / 2
    used = (jnp.arange(len(exponent)) < shifts.count).astype(z.dtype)
    weight = 1 / (1 + matmul(used, jnp.exp(jnp.minimum(exponent, 80))) / (ratio * count))
    return z, jnp.where(batch.tail & (shifts.count == 0), 0, weight)


def _with_extra_jump(law: Law, shocks: Shocks, choice: Array) -> tuple[Shocks, Array]:
    place, counts, density = choice / _JUMPING * len(law.jumps), [], jnp.zeros_like(choice)
    for k, (count, expected) in enumerate(zip(shocks.counts, law.expected_jumps, strict=True)):
        clock = jnp.floor((place - k) * len(count))
        counts.append(count + (jnp.arange(len(count))[:, None] == clock))
        density += jnp.mean(counts[-1] / expected, axis=0) / len(law.jumps)
    return replace(shocks, counts=tuple(counts)), 1 / (1 - _JUMPING + _JUMPING * density)


def _jittered(z: Block, jitter: Array) -> tuple[Block, Array]:
    """Far enough to move a step past a point or two, and little in all dimensions together."""
    shift = min(0.15, 0.3 / len(z) ** 0.5) * jnp.tile(jitter, z.shape[1] // jitter.shape[1])
    return z + shift, jnp.exp(-jnp.sum(shift * (z + shift / 2), axis=0))


def weighted_paths(setting: Setting, batch: Batch, tail_ratio: int, smoothed: bool) -> Paths:
    """The paths of ``batch``. Without a pilot they are the draws themselves.

    Args:
        smoothed: Whether controls take the steps out of the payoff.
    """
    law = jax.lax.stop_gradient(setting.law)
    shocks, weight = law.shocks(batch.normals), batch.real
    if setting.pilot is not None:
        z, ratio = _shifted(setting.pilot.shifts, shocks.normals, batch, tail_ratio)
        weight *= ratio
        if not smoothed:
            assert batch.jitter is not None
            z, ratio = _jittered(z, batch.jitter[: len(z)])
            weight *= ratio
        shocks = replace(shocks, normals=z)
        if law.jumps:
            shocks, ratio = _with_extra_jump(law, shocks, batch.choices[1])
            weight *= ratio
    return Paths(shocks, weight, batch.count, batch.choices[2])
