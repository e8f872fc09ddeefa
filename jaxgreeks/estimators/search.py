"""The likeliest draws at which an event begins: its design point, in reliability analysis.

An event is ``margin(z) <= 0`` for independent standard normals ``z``. The Hasofer-Lind iteration
steps to the point nearest the origin on the margin's tangent plane::

    z <- -distance * g / |g|,    distance = (margin - g . z) / |g|,    g = grad margin(z)

It is local, so every event gets three starts: the median, which finds a fall in a firm's own
assets; a crash of all assets; and a crash of only the other asset that matters most then.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import Block, record
from jaxgreeks.assets.law import Law

STARTS = 3
_DEPTHS = (0, -3, -6)  # of the starts, in standard deviations

Margin = Callable[[Block], Float[Array, " searches"]]


@record
class Found:
    """The end of each search.

    Attributes:
        gradient: The multiple of the margin's gradient whose image is ``normals``.
        distance: The length of ``normals``, but negative if the event holds at the median.
        near: Whether the margin is within one standard deviation of 0.
    """

    normals: Float[Array, "dimensions searches"]
    gradient: Float[Array, "assets searches"]
    distance: Float[Array, " searches"]
    near: Array


def design_points(
    law: Law, margin: Margin, own: Int[Array, " events"], steps: int, farthest: float
) -> Found:
    """Search from every start. Search ``k`` is for event ``k % events``.

    Args:
        margin: Maps the assets of every search to its margin.
        own: The asset that the first start finds for each event, which the last one avoids.
        farthest: The greatest distance to look at.
    """
    dtype, row = law.spot.dtype, jnp.arange(law.size)[:, None]
    start, own = jnp.repeat(jnp.arange(STARTS), len(own)), jnp.tile(own, STARTS)
    crash = jnp.broadcast_to(jnp.array(_DEPTHS, dtype)[start], (law.size, len(own)))

    def step(i: Array, state: tuple[Block, Found]) -> tuple[Block, Found]:
        x = state[0]
        value, pull = jax.vjp(lambda x: margin(law.scenario(x)), x)
        (gradient,) = pull(jnp.ones_like(value))
        # Scaled first, so that its square cannot overflow or vanish.
        size = jnp.maximum(jnp.abs(gradient).max(axis=0), jnp.finfo(dtype).tiny ** 0.5)
        direction = law.on_normals(gradient / size)
        length = jnp.maximum(jnp.linalg.norm(direction, axis=0), 1e-6)
        distance = (value - jnp.sum(gradient * x, axis=0)) / (length * size)
        scale = -jnp.clip(distance, -farthest, farthest) / length
        z = scale * direction
        other = jnp.argmax(jnp.where(row == own, -1, gradient), axis=0)
        alone = (start == STARTS - 1) & (i == 0)
        x = jnp.where(alone, crash * (row == other), law.correlation.correlate(z))
        return x, Found(z, scale * gradient / size, distance, jnp.abs(value) < length * size)

    nothing = Found(jnp.zeros((law.diffusions, len(own)), dtype), crash, crash[0], crash[0] > 0)
    return jax.lax.fori_loop(0, steps, step, (crash, nothing))[1]
