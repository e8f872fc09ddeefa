"""Exponential tilts of the law of the assets, for importance sampling.

The tilt by ``h`` has the density ``exp(h . Y - K(h))``, where ``Y`` are the log returns and ``K``
their cumulant function (Esscher). It shifts the normals. A clock whose jumps have the log size
``N(m, s^2)`` ticks ``exp(h . m + (h . s)^2 / 2)`` times as fast, and its sizes shift too. So a tilt
finds the likeliest mix of diffusion and of any number of jumps.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, matmul, record
from jaxgreeks._base.bisection import bisect
from jaxgreeks.assets.jumps import MOST_EXPECTED
from jaxgreeks.assets.law import Law, Shocks

_HALVINGS = 16


@record
class Tilts:
    """One tilt in each column.

    Attributes:
        normals: The means of the independent normals.
        speeds: For each kind of jump, the log of the factor on each clock's intensity.
        sizes: The mean of the normal behind one jump's size.
    """

    normals: Float[Array, "diffusions tilts"]
    speeds: tuple[Float[Array, "clocks tilts"], ...]
    sizes: tuple[Float[Array, "clocks tilts"], ...]


def of_normals(law: Law, normals: Block) -> Tilts:
    """Tilts that leave the jumps alone."""
    zeros = tuple(jnp.zeros((kind.clocks, normals.shape[1]), normals.dtype) for kind in law.jumps)
    return Tilts(normals, zeros, zeros)


def _on_clocks(law: Law, gradient: Block) -> list[tuple[Block, Block]]:
    """For each kind, ``h . m`` and ``h . s`` on each clock, if ``h = gradient / deviation``."""
    h = gradient / jnp.where(law.deviation > 0, law.deviation, jnp.inf)

    def by_clock(x: Block, clocks: int) -> Block:
        return x if clocks == len(x) else x.sum(axis=0, keepdims=True)

    return [
        (by_clock(h * k.mean, k.clocks), by_clock(h * k.deviation, k.clocks)) for k in law.jumps
    ]


def _esscher(law: Law, gradient: Block) -> Tilts:
    clocks = _on_clocks(law, gradient)
    speeds = (
        jnp.minimum(mean + size**2 / 2, jnp.log(2 * MOST_EXPECTED / expected))
        for (mean, size), expected in zip(clocks, law.expected_jumps, strict=True)
    )
    return Tilts(law.on_normals(gradient), tuple(speeds), tuple(size for _, size in clocks))


def _further_jumps(law: Law, tilts: Tilts) -> list[Block]:
    pairs = zip(law.expected_jumps, tilts.speeds, strict=True)
    return [expected * jnp.expm1(speed) for expected, speed in pairs]


def rarity(law: Law, tilts: Tilts) -> Float[Array, " tilts"]:
    """``sqrt(2 KL)`` from the law: the distance in standard deviations, if there are no jumps."""
    twice = jnp.sum(tilts.normals**2, axis=0)
    parts = zip(law.expected_jumps, _further_jumps(law, tilts), tilts.speeds, tilts.sizes)  # noqa: B905
    for expected, further, speed, size in parts:
        twice += jnp.sum((expected + further) * (2 * speed + size**2) - 2 * further, axis=0)
    return jnp.sqrt(jnp.maximum(twice, 0))


def _scaled_until(law: Law, gradient: Block, reached: Callable[[Array, Tilts], Array]) -> Tilts:
    def beyond(scale: Array) -> Array:
        return reached(scale, _esscher(law, scale * gradient))

    low = jnp.zeros(gradient.shape[1], gradient.dtype)
    return _esscher(law, bisect(beyond, low, low + 2, _HALVINGS)[1] * gradient)


def with_jumps(law: Law, gradient: Block) -> Tilts:
    """Tilts that move ``gradient . x`` as far on average as ``law.on_normals(gradient)`` does
    alone, where ``x`` are the log returns in standard deviations."""
    goal, clocks = jnp.sum(law.on_normals(gradient) ** 2, axis=0), _on_clocks(law, gradient)

    def reached(scale: Array, tilts: Tilts) -> Array:
        moved = scale * goal
        for (mean, size), usual, speed in zip(
            clocks, law.expected_jumps, tilts.speeds, strict=True
        ):
            jumped = usual * jnp.exp(speed) * (mean + scale * size**2)
            moved += jnp.sum(jumped - jnp.floor(usual) * mean, axis=0)  # beyond `Law.scenario`
        return moved > goal

    return _scaled_until(law, gradient, reached)


def as_rare_with_jumps(law: Law, gradient: Block) -> Tilts:
    """Tilts in the direction of ``gradient`` that are as rare as ``law.on_normals(gradient)``."""
    goal = jnp.linalg.norm(law.on_normals(gradient), axis=0)
    return _scaled_until(law, gradient, lambda _, tilts: rarity(law, tilts) > goal)


def both(a: Tilts, b: Tilts) -> Tilts:
    """Tilts towards two events at once. The normals go to the nearest point beyond both."""
    aa, bb, ab = (jnp.sum(x.normals * y.normals, axis=0) for x, y in ((a, a), (b, b), (a, b)))
    area = jnp.maximum(aa * bb - ab**2, 1e-6)
    first, second = bb * (aa - ab) / area, aa * (bb - ab) / area
    corner = (first > 0) & (second > 0)
    normals = jnp.where(corner, first, aa >= bb) * a.normals
    normals += jnp.where(corner, second, aa < bb) * b.normals
    further = jax.tree.map(lambda x, y: jnp.where(jnp.abs(x) > jnp.abs(y), x, y), a, b)
    return replace(further, normals=normals)


def tilted_shocks(law: Law, normals: Block, tilts: Tilts) -> Shocks:
    """The shocks for independent standard normals, with one tilt for each path."""
    shocks = law.shocks(normals, tilts.speeds)
    parts = zip(shocks.sizes, shocks.counts, tilts.sizes, strict=True)
    sizes = tuple(size + jnp.sqrt(count) * shift for size, count, shift in parts)
    return Shocks(shocks.normals + tilts.normals, shocks.counts, sizes)


def log_density(law: Law, tilts: Tilts, shocks: Shocks) -> Float[Array, "tilts paths"]:
    """Of each tilt on each path, relative to the law."""
    slopes, draws = [tilts.normals], [shocks.normals]
    constant = jnp.sum(tilts.normals**2, axis=0) / 2
    for k, further in enumerate(_further_jumps(law, tilts)):
        slopes += [tilts.speeds[k] - tilts.sizes[k] ** 2 / 2, tilts.sizes[k]]
        draws += [shocks.counts[k], jnp.sqrt(shocks.counts[k]) * shocks.sizes[k]]
        constant += further.sum(axis=0)
    by_tilt = jax.lax.optimization_barrier(jnp.vstack(slopes).T)  # or a batch gets a slow product
    return matmul(by_tilt, jnp.vstack(draws)) - constant[:, None]
