"""The event of a reverse stress test, and what the search asks the device about it.

A point is a column of independent standard normals, and the origin is the median scenario.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgreeks._base.arrays import Block, epsilon, record, standard_promotion
from jaxgreeks._base.bisection import bisect
from jaxgreeks.assets.law import Law
from jaxgreeks.clearing.clear import Settlement, settle
from jaxgreeks.clearing.equation import exceeds, pays_in_full, value_map
from jaxgreeks.clearing.implicit import propagate
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.payoffs import margins
from jaxgreeks.estimators.search import STARTS, design_points

FARTHEST = 4096.0  # standard deviations
_FIRST_STEP = 1 / 8
_SEARCH_STEPS, _SEARCH_RADIUS = 12, 40.0
_MOST_GROWTH = 1e6  # of an asset that rises while the others fall, so that it cannot overflow
_MOST_ROUNDS = 1000


@record
class Event:
    """The default of ``firm`` or, if ``loss`` is positive, a loss of that much on all debt."""

    system: System
    law: Law
    firm: Int[Array, ""]
    loss: Float[Array, ""]

    def assets(self, z: Block) -> Block:
        return self.law.scenario(self.law.correlation.correlate(z))

    def settle(self, assets: Block) -> Settlement:
        return settle(self.system, jnp.minimum(assets, _MOST_GROWTH * self.law.forward))

    def at(self, z: Block) -> Settlement:
        return self.settle(self.assets(z))

    def margin(self, cleared: Settlement) -> Float[Array, " points"]:
        """At most 0 in the event. Before any loss, the least net worth gives it a slope."""
        debt = self.system.total_debt
        worth = cleared.gross - debt
        least = jnp.min(jnp.where(debt > 0, worth, jnp.inf), axis=0)
        lost = jnp.sum(self.system.debt - cleared.debt, axis=(0, 1))
        return jnp.where(self.loss > 0, self.loss - lost + jnp.maximum(least, 0), worth[self.firm])


def _unit(gradient: Block) -> Block:
    gradient /= jnp.maximum(jnp.abs(gradient).max(axis=0), jnp.finfo(gradient.dtype).tiny)
    return gradient / jnp.maximum(jnp.linalg.norm(gradient, axis=0), 1)


@jax.jit
@standard_promotion
def outcome(event: Event, assets: Block) -> tuple[Bool[Array, " points"], Settlement]:
    """Whether the event happens at ``assets``, and the cleared network."""
    cleared = event.settle(assets)
    return event.margin(cleared) <= 0, cleared


def _likely_triggers(event: Event, count: int) -> Int[Array, " count"]:
    """The ranks of debt with the least distance to a loss for the share of the margin at stake."""
    system, law = event.system, event.law
    median = law.scenario(jnp.zeros_like(law.spot))
    cleared, ones = event.settle(median), jnp.ones_like(system.total_debt)
    passed_on = [jnp.minimum(0.99 / sum(system.share_held, 0 * ones), 1)] * (len(system.debt) + 1)
    reach = jax.grad(lambda push: propagate(system, passed_on, push)[event.firm, 0])(ones)
    stake = jnp.where(event.loss > 0, 1, reach) * cleared.gross / event.margin(cleared)
    risk = propagate(system, passed_on, system.external(median * law.deviation))
    distance = jnp.maximum(margins(system, cleared) / risk, 1)
    cost = jnp.where((system.debt > 0) & (stake > 0), distance / jnp.minimum(stake, 1), jnp.inf)
    return jax.lax.top_k(-jnp.nan_to_num(cost, nan=jnp.inf).ravel(), count)[1]


@partial(jax.jit, static_argnums=1)
@standard_promotion
def first_guesses(event: Event, count: int) -> tuple[Block, Block]:
    """The design points of the event and of ``count`` likely triggers, and two crashes.

    A trigger is the first loss on one rank of one firm's debt. The first crash is the likeliest
    fall in the sum of the assets; the second lowers every asset, also against a correlation.
    """
    system, law = event.system, event.law
    triggers = jnp.append(event.firm, _likely_triggers(event, count))
    rows, columns = jnp.tile(triggers, STARTS), jnp.arange(STARTS * len(triggers))

    def margin(assets: Block) -> Array:
        cleared = event.settle(assets)
        first_loss = margins(system, cleared).reshape(-1, len(columns))[rows, columns]
        return jnp.where(columns % len(triggers) == 0, event.margin(cleared), first_loss)

    found = design_points(law, margin, triggers % system.firms, _SEARCH_STEPS, _SEARCH_RADIUS)
    fall = -(law.spot * law.deviation > 0).astype(law.spot.dtype)
    likeliest = law.on_normals(fall)
    crashes = jnp.hstack([likeliest, law.correlation.decorrelate(fall, 0 * likeliest)])
    return jnp.where(found.distance > 0, found.normals, 0), _unit(crashes)


@jax.jit
@standard_promotion
def cross(event: Event, start: Block, step: Block, halvings: int) -> tuple[Block, Block]:
    """The first point of the event on each line ``start + t * step``, or NaN, by bisection.

    A start that is in the event already is approached from the origin.

    Returns:
        That point, and the last one before it.
    """

    def happens(z: Block) -> Array:
        return event.margin(event.at(z)) <= 0

    inside = happens(start)
    start, step = jnp.where(inside, 0, start), jnp.where(inside, start, step)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, found, searching = state
        t = jnp.maximum(2 * low, _FIRST_STEP)
        hit = searching & happens(start + jnp.where(searching, t, 0) * step)
        low = jnp.where(searching & ~hit, t, low)
        return low, found | hit, searching & ~hit & (low < FARTHEST)

    moving = jnp.any(step != 0, axis=0)
    state = (jnp.zeros_like(start[0]), jnp.zeros_like(moving), moving)
    low, found, _ = jax.lax.while_loop(lambda state: state[2].any(), double, state)
    high = jnp.where(found, jnp.maximum(2 * low, _FIRST_STEP), low)
    low, high = bisect(lambda t: happens(start + found * t * step), low, high, halvings - 1)
    return start + jnp.where(found, high, jnp.nan) * step, start + low * step


@jax.jit
@standard_promotion
def inward_normal(event: Event, after: Block, before: Block) -> Block:
    """The unit normal of the boundary that lies between two close points.

    Default costs can carry the margin past 0 in a step. The boundary is then that of the firm whose
    default began the step: of those that fail, the one that had the least net worth left. For one
    point given twice, this is the margin's steepest descent.
    """
    system, debt = event.system, event.system.total_debt

    def relative_margins(z: Block) -> tuple[Block, Settlement]:
        cleared = event.at(z)
        own = event.margin(cleared) / jnp.where(event.loss > 0, debt.sum(), debt[event.firm])
        return jnp.vstack([own, cleared.gross / jnp.where(debt > 0, debt, 1) - 1]), cleared

    left, pull, cleared = jax.vjp(relative_margins, before, has_aux=True)
    first = jnp.zeros(left.shape[1], int)
    if system.recovery is not None:
        fails = pays_in_full(system, cleared.gross) & ~pays_in_full(system, event.at(after).gross)
        first = jnp.argmin(left.at[1:].set(jnp.where(fails, left[1:], jnp.inf)), axis=0)
    return _unit(-pull(jax.nn.one_hot(first, len(left), dtype=left.dtype, axis=0))[0])


@partial(jax.jit, static_argnums=3)
@standard_promotion
def failure_order(
    event: Event, z: Float[Array, " dimensions"], end: Float[Array, " assets"], steps: int
) -> Int[Array, " firms"]:
    """All firms, in the order of failure from the origin to ``z``, where the assets are ``end``.

    Within one of its ``steps``, the clearing equation is iterated from the values before the step,
    so that a firm comes after those that bring it down.
    """
    system, debt = event.system, event.system.total_debt
    line = event.assets(z[:, None] * jnp.linspace(0, 1, steps + 1, dtype=z.dtype))
    cleared = event.settle(line.at[:, -1].set(end))
    step = jnp.max(jnp.where(cleared.solvent, jnp.arange(steps + 1), -1), axis=1)
    fails = step[:, None] == jnp.arange(steps)

    def one_round(state: tuple[Array, Block, Block]) -> tuple[Array, Block, Block]:
        count, value, rounds = state
        new = value_map(system, cleared.external[:, 1:], value)
        share = jnp.clip((value - debt) / jnp.maximum(value - new, epsilon() * debt), 0, 1)
        return count + 1, new, rounds + jnp.where(fails & exceeds(value, debt), share, 0)

    def pending(state: tuple[Array, Block, Block]) -> Array:
        return (state[0] < _MOST_ROUNDS) & jnp.any(fails & exceeds(state[1], debt))

    start = (jnp.array(0), cleared.gross[:, :-1], jnp.zeros(fails.shape, z.dtype))
    rounds = jax.lax.while_loop(pending, one_round, start)[2].sum(axis=1)
    return jnp.lexsort((cleared.gross[:, 0] / debt[:, 0], rounds, step))
