"""Importance sampling: paths come from a mixture ``q`` and are weighted by ``p / q``.

``p`` is always a part of the mixture, so the weights are bounded, and any choice of the other parts
is unbiased.

- Tail paths, and a part ``f`` of the ordinary ones, each get one tilt of the mixture.
- A quarter of the others get one more jump on some clock. If ``N`` is Poisson with mean ``L``, the
  law of ``N + 1`` has the density ``N / L``. So with ``R`` ordinary paths for each tail path,
  ``q / p = (1 - f) (3 + mean(N / L)) / 4 + (f + 1 / R) sum(share * the tilt's density)``.
- Each replicate is shifted a little, where no control smooths a step in the payoff. Otherwise all
  replicates can put the same number of points below the step, and agree on a wrong answer.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, matmul
from jaxgreeks.assets.law import Law, Shocks
from jaxgreeks.assets.tilts import log_density, tilted_shocks
from jaxgreeks.estimators.mixture import Mixture
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.sampling.draws import Drawn

_JUMPING = 1 / 4


def _tilted(law: Law, mixture: Mixture, drawn: Drawn) -> tuple[Shocks, Array]:
    """The shocks, and on which paths they are tilted."""
    assert drawn.tail is not None
    choice = drawn.choices[0] / jnp.where(drawn.tail, 1, mixture.ordinary)
    tilted = choice < 1

    ends = jnp.cumsum(mixture.shares)
    index = jnp.searchsorted(ends, choice * ends[-1], "right", method="compare_all")
    tilts = jax.tree.map(lambda x: jnp.where(tilted, x.T[index].T, 0), mixture.tilts)
    shocks = tilted_shocks(law, drawn.normals, tilts)
    if mixture.focus is None:
        return shocks, tilted
    narrowed = jnp.where(tilted & (index == 0), mixture.focus.narrowed(shocks.normals), 0)
    return replace(shocks, normals=shocks.normals + narrowed), tilted


def _with_extra_jump(law: Law, shocks: Shocks, choice: Array) -> tuple[Shocks, Array]:
    """The shocks, and the density of the ordinary paths there."""
    place, counts, density = choice / _JUMPING * len(law.jumps), [], jnp.zeros_like(choice)
    for k, (count, expected) in enumerate(zip(shocks.counts, law.expected_jumps, strict=True)):
        clock = jnp.floor((place - k) * len(count))
        counts.append(count + (jnp.arange(len(count))[:, None] == clock))
        density += jnp.mean(counts[-1] / expected, axis=0) / len(law.jumps)
    return replace(shocks, counts=tuple(counts)), 1 - _JUMPING + _JUMPING * density


def _jittered(z: Block, jitter: Array) -> tuple[Block, Array]:
    """Far enough to move a step past a point or two, and little in all dimensions together."""
    shift = min(0.15, 0.3 / len(z) ** 0.5) * jnp.tile(jitter, z.shape[1] // jitter.shape[1])
    return z + shift, jnp.exp(-jnp.sum(shift * (z + shift / 2), axis=0))


def weighted_paths(setting: Setting, drawn: Drawn, tail_ratio: int, smoothed: bool) -> Paths:
    """The paths of ``drawn``. Without a pilot they are the draws themselves.

    Args:
        smoothed: Whether controls take the steps out of the payoff.
    """
    law = jax.lax.stop_gradient(setting.law)
    if setting.pilot is None:
        return Paths(law.shocks(drawn.normals), drawn.real, drawn.count, drawn.choices[2:])
    assert drawn.tail is not None and drawn.jitter is not None
    mixture, density = setting.pilot.mixture, jnp.ones_like(drawn.real)
    shocks, tilted = _tilted(law, mixture, drawn)
    if law.jumps:
        shocks, density = _with_extra_jump(law, shocks, drawn.choices[1] + tilted)
    logs = log_density(law, mixture.tilts, shocks)
    if mixture.focus is not None:
        logs += jnp.where(
            jnp.arange(len(logs))[:, None], 0, mixture.focus.log_density(shocks.normals)
        )
    tilted_density = matmul(
        mixture.shares, jnp.exp(jnp.minimum(logs, 80))
    )  # float32 overflows at 88
    weight = drawn.real / (
        (1 - mixture.ordinary) * density + (mixture.ordinary + 1 / tail_ratio) * tilted_density
    )
    weight = jnp.where(drawn.tail & ~mixture.in_use, 0, weight)
    if not smoothed:
        normals, ratio = _jittered(shocks.normals, drawn.jitter[: law.diffusions])
        shocks, weight = replace(shocks, normals=normals), weight * ratio
    return Paths(shocks, weight, drawn.count, drawn.choices[2:])
