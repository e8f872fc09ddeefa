"""Where to send the tail paths: to the likeliest ways in which a rare event happens.

An event is one rank of one firm's debt taking a loss or, for a firm that is deep in default, being
paid in full. Any shifts leave the estimator unbiased. They are rounded to a grid, so that a small
change in the inputs does not move them.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import Block, matmul, record
from jaxgreeks._base.guards import batch_max
from jaxgreeks._base.planner import columns_within
from jaxgreeks.assets.law import Law
from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.payoffs import margins
from jaxgreeks.estimators.search import STARTS, design_points

_RARE = 2.0  # standard deviations: a probability of 2%
_FARTHEST = 8.5  # a probability of 1e-17
_MOST_SHIFTS = 128
_SEARCH_STEPS = 6
_CRASHES = (2.0, 3.5)  # the lengths of two shifts of all assets, for joint defaults


@record
class Shifts:
    """The means of a mixture of normals. The first ``count`` are in use."""

    points: Float[Array, "shifts dimensions"]
    count: Int[Array, ""]


def _search(system: System, law: Law, events: Array) -> tuple[Block, Array]:
    """Design points of ``events``, and an order of merit that is infinite for useless ones."""
    wanted = jnp.arange(system.debt.size)[:, None] == jnp.tile(events, STARTS)

    def margin(assets: Block) -> Array:
        every = margins(system, settle(system, assets)).reshape(wanted.shape)
        return jnp.sum(jnp.where(wanted, every, 0), axis=0)

    found = design_points(law, margin, events % system.firms, _SEARCH_STEPS, _FARTHEST)
    distance = jnp.abs(found.distance).reshape(STARTS, -1)
    useful = found.near.reshape(STARTS, -1) & (distance > _RARE) & (distance < _FARTHEST)
    points = found.normals.reshape(-1, STARTS, len(events))
    same = jnp.sum((points[:, :, None] - points[:, None]) ** 2, axis=0) < 1
    earlier = jnp.tri(STARTS, k=-1, dtype=bool)[..., None]
    useful &= ~jnp.any(same & earlier & useful, axis=1)
    # Every event's likeliest way comes before any event's second.
    distance = jnp.where(useful, distance, jnp.inf)
    merit = distance + _FARTHEST * (distance > distance.min(axis=0))
    return found.normals, merit.ravel()


def find_shifts(system: System, law: Law, distance: Float[Array, "ranks firms"]) -> Shifts:
    """The shifts for the events that are rare by their stand-alone ``distance``."""
    most = columns_within(max(system.firms, law.size), 4, _MOST_SHIFTS)
    distance = jnp.abs(distance).ravel()
    rare = distance > _RARE
    nearness = jnp.where(rare, -jnp.minimum(distance, 1e6), -jnp.inf)
    events = jax.lax.top_k(nearness, min(most, len(distance)))[1]
    size = min(most, STARTS * len(events)) + len(_CRASHES)

    def search() -> Shifts:
        points, merit = _search(system, law, events)
        merit = jnp.where(jnp.tile(rare[events], STARTS), merit, jnp.inf)
        merit, best = jax.lax.top_k(-merit, size - len(_CRASHES))
        count = jnp.sum(jnp.isfinite(merit), dtype=jnp.int32)
        down = law.on_normals(-jnp.ones_like(law.spot))
        down /= jnp.maximum(jnp.linalg.norm(down), 1e-6)
        crashes = matmul(down, jnp.array([_CRASHES], down.dtype))
        points = jnp.where(jnp.isfinite(merit), jnp.round(32 * points[:, best]) / 32, 0)
        return Shifts(jnp.hstack([crashes, points]).T, count + len(_CRASHES) * (count > 0))

    nothing = Shifts(jnp.zeros((size, law.diffusions), distance.dtype), jnp.int32(0))
    return jax.lax.cond(batch_max(jnp.any(rare)), search, lambda: nothing)
