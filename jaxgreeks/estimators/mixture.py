"""Where to send the tail paths: to the likeliest ways in which a rare event happens.

An event is one rank of one firm's debt taking a loss or, for a firm that is deep in default, being
paid in full. The mixture has three kinds of tilt:

- towards each rare event, through the firm's own assets or through contagion;
- towards each such event together with that of its likeliest creditor, since the controls leave
  little but the second round to sample; and towards debtors and creditors that are negatively
  correlated, since no crash brings those down together;
- crashes of all assets, in which firms fail together. They also serve whatever integrates a firm's
  own asset out, for which only the other assets need to fall.

Any mixture leaves the estimator unbiased. The tilts are rounded to a grid, so that a small change
in the inputs does not move them.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgreeks._base.arrays import Block, matmul, record, sum_first
from jaxgreeks._base.guards import batch_max
from jaxgreeks._base.planner import columns_within
from jaxgreeks.assets.law import Law
from jaxgreeks.assets.lognormal import normal_cdf
from jaxgreeks.assets.tilts import Tilts, as_rare_with_jumps, both, of_normals, rarity, with_jumps
from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.payoffs import margins
from jaxgreeks.estimators.search import STARTS, design_points
from jaxgreeks.estimators.tipping import Focus

# In standard deviations. Above a probability of 2%, every replicate meets an event unaided. Below
# 1e-17 it is lost in the rounding of a price, and a tilt towards it would only waste paths.
_RARE, _FARTHEST = 2.0, 8.5
_JUMP_REACH = 60.0  # standard deviations of the diffusion, which jumps can cover
_OPPOSED = -0.01  # a cosine; below 0 by more than rounding
_QUIET = 0.1  # events on an ordinary path; with fewer, half of those paths are tilted too
# These leave the law itself 15% of all paths, so that no weight exceeds about 3.
_FOCUSED, _ORDINARY_IF_FOCUSED = 0.6, 0.7
_MOST_TILTS = 120  # every path pays for the density of every tilt
_PATHS_PER_TILT = 8  # with fewer tail paths for each, the search costs more than the run
_SEARCH_STEPS = 4  # a margin is nearly linear in the draws, and a tilt need only be near its event
_GRID = 32  # steps to a standard deviation; unrounded tilts would put noise in finite differences


@record
class Mixture:
    """A mixture of tilts. If nothing is rare, every share is 0.

    Attributes:
        ordinary: The part of the ordinary paths that is tilted too.
        focus: If given, the first tilt goes to its centre and also has its width.
    """

    tilts: Tilts
    shares: Float[Array, " tilts"]
    ordinary: Float[Array, ""]
    focus: Focus | None = None

    @property
    def in_use(self) -> Bool[Array, ""]:
        return jnp.any(self.shares > 0)


def _join(*parts: Tilts) -> Tilts:
    return jax.tree.map(lambda *x: jnp.hstack(x), *parts)


def _columns(tilts: Tilts, index: Array) -> Tilts:
    return jax.tree.map(lambda x: x[:, index], tilts)


def mixed(first: Mixture, second: Mixture, share: float, ordinary: Array | float) -> Mixture:
    """``share`` of ``first`` and the rest of ``second``, or all of the one that is in use."""
    shares = jnp.hstack([share * first.shares, (1 - share) * second.shares])
    shares /= jnp.maximum(shares.sum(), 1e-9)
    return Mixture(_join(first.tilts, second.tilts), shares, jnp.asarray(ordinary, shares.dtype))


def _evenly(tilts: Tilts, used: Array) -> Mixture:
    """Equal shares for the tilts that are ``used``."""
    tilts = jax.tree.map(lambda x: jnp.where(used, jnp.round(_GRID * x) / _GRID, 0), tilts)
    shares = used.astype(tilts.normals.dtype) / jnp.maximum(used.sum(), 1)
    return Mixture(tilts, shares, 0 * shares[0])


def with_focus(law: Law, mixture: Mixture, focus: Focus, used: Array) -> Mixture:
    """If ``used``, most of the mixture goes to ``focus``, and most ordinary paths to it."""
    share = used[None].astype(focus.width.dtype)
    focused = Mixture(of_normals(law, focus.centre * focus.direction), share, 0 * share[0])
    ordinary = jnp.where(used, _ORDINARY_IF_FOCUSED, mixture.ordinary)
    return replace(mixed(focused, mixture, _FOCUSED, ordinary), focus=focus)


def crashes(
    law: Law, weights: Float[Array, "assets #tilts"], depths: Array, used: Array | bool = True
) -> Mixture:
    """Falls of ``weights . x`` by ``depths`` standard deviations; also through jumps, if any."""
    length = jnp.linalg.norm(law.on_normals(weights), axis=0)
    gradient, used = -weights * depths / jnp.maximum(length, 1e-6), jnp.full(len(depths), used)
    tilts = of_normals(law, law.on_normals(gradient))
    if law.jumps:
        tilts, used = _join(tilts, as_rare_with_jumps(law, gradient)), jnp.tile(used, 2)
    return _evenly(tilts, used & jnp.isfinite(rarity(law, tilts)))


def _single_events(system: System, law: Law, events: Int[Array, " events"]) -> tuple[Tilts, Array]:
    """Ways to each event, and their rarity, ``[ways, events]``, which is infinite if useless."""
    wanted = jnp.arange(system.debt.size)[:, None] == jnp.tile(events, STARTS)

    def margin(assets: Block) -> Array:
        every = margins(system, settle(system, assets)).reshape(wanted.shape)
        return jnp.sum(jnp.where(wanted, every, 0), axis=0)

    reach = _JUMP_REACH if law.jumps else _FARTHEST
    found = design_points(law, margin, events % system.firms, _SEARCH_STEPS, reach)
    points = found.normals.reshape(-1, STARTS, len(events))
    useful = (found.near & (jnp.abs(found.distance) > _RARE)).reshape(STARTS, -1)
    apart = (points[:, :, None] - points[:, None]).reshape(len(points), -1)
    # Tilts less than one standard deviation apart reach the same paths, so one of them is enough.
    same = sum_first(apart**2).reshape(STARTS, STARTS, -1) < 1
    useful &= ~jnp.any(same & jnp.tri(STARTS, k=-1, dtype=bool)[..., None] & useful, axis=1)
    tilts = of_normals(law, found.normals)
    if law.jumps:
        tilts, useful = _join(tilts, with_jumps(law, found.gradient)), jnp.vstack([useful] * 2)
    distance = rarity(law, tilts).reshape(useful.shape)
    return tilts, jnp.where(useful & (distance < 0.999 * _FARTHEST), distance, jnp.inf)


def _with_creditors(
    system: System, law: Law, events: Array, likeliest: Tilts, useful: Array, opposed: int
) -> tuple[Tilts, Array]:
    """Each event joined with the one that most often follows it, by the share held and chance;
    and then up to ``opposed`` pairs of debtor and creditor whose events lie in opposite directions.
    """
    rank, firm = jnp.divmod(events, system.firms)
    issuer = (jnp.arange(system.firms)[:, None] == firm).astype(law.spot.dtype)
    held = system.income(
        [
            issuer * (rank == len(system.debt) - 1),
            *(issuer * (rank == r) for r in range(len(system.debt))),
        ]
    )[firm]
    own = rarity(law, likeliest)
    length = jnp.maximum(jnp.linalg.norm(likeliest.normals, axis=0), 1e-6)
    # Clipped, since two events in one direction would divide by 0 below.
    cosine = jnp.clip(
        matmul(likeliest.normals.T, likeliest.normals) / (length[:, None] * length), -0.9, 0.9
    )
    # The squared distance from one event's design point on to the other event.
    further = jnp.maximum(own[:, None] - cosine * own, 0) ** 2 / (1 - cosine**2)
    score = jnp.where(useful[:, None] & (held > 0), jnp.log(held) - further / 2, -jnp.inf)
    first, second = jnp.arange(len(events)), jnp.argmax(score, axis=0)
    useful &= jnp.isfinite(score.max(axis=0))
    if opposed:
        apart = jnp.triu((cosine < _OPPOSED) & (held + held.T > 0))
        nearness = jnp.where(apart, -(own**2 + further), -jnp.inf)
        nearness, place = jax.lax.top_k(nearness.ravel(), opposed)
        rows, columns = jnp.divmod(place, len(events))
        first, second = jnp.hstack([first, columns]), jnp.hstack([second, rows])
        useful = jnp.hstack([useful, jnp.isfinite(nearness)])
    pairs = both(_columns(likeliest, first), _columns(likeliest, second))
    distance = rarity(law, pairs)
    # A pair that is hardly rarer than its first event is reached by that event's own tilt.
    useful &= (distance > jnp.maximum(own[first] + 0.25, _RARE)) & (distance < _FARTHEST)
    return pairs, jnp.where(useful, distance, jnp.inf)


def _crash_depths(law: Law, likeliest: Tilts, useful: Array) -> Array:
    """How far all assets fall on the way to the nearest event, to a typical one, and to two."""
    down = -law.on_normals(jnp.ones_like(law.spot))
    depth = jnp.sum(down * likeliest.normals, axis=0) / jnp.maximum(jnp.linalg.norm(down), 1e-6)
    falls = useful & (depth > 0)
    typical = jnp.sum(jnp.where(falls, depth, 0)) / jnp.maximum(falls.sum(), 1)
    nearest = jnp.minimum(jnp.where(falls, depth, jnp.inf).min(), typical)
    # A tilt that falls short of its event still reaches it, and one beyond gives it huge weights:
    # so 0.8. Two independent events lie sqrt(2) times as far. The floors keep the three apart.
    depths = jnp.stack([0.8 * nearest, typical, 1.4 * typical])
    return jnp.round(4 * jnp.maximum(depths, np.array([1, 2, 3.5], depths.dtype))) / 4


def find_mixture(
    system: System, law: Law, distance: Float[Array, "ranks firms"], tail_paths: int
) -> Mixture:
    """The mixture for the events that are rare by their stand-alone ``distance``."""
    affordable = min(max(tail_paths // _PATHS_PER_TILT, 16), _MOST_TILTS)
    most = columns_within(max(system.firms, law.size), 4, affordable)
    distance = jnp.abs(distance).ravel()
    rare = distance > _RARE
    quiet = jnp.sum(normal_cdf(-distance)) + sum(map(jnp.sum, law.expected_jumps)) < _QUIET
    nearness = jnp.where(rare, -jnp.minimum(distance, 1e6), -jnp.inf)
    events = jax.lax.top_k(nearness, min(most, len(distance)))[1]
    opposed = min(most - len(events), 3 * len(events), len(events) * (len(events) - 1) // 2)

    @jax.jit
    def search() -> Mixture:
        tilts, distance = _single_events(system, law, events)
        distance = jnp.where(rare[events], distance, jnp.inf)
        first, useful = distance.min(axis=0), jnp.isfinite(distance.min(axis=0))
        likeliest = _columns(tilts, distance.argmin(axis=0) * len(events) + jnp.arange(len(events)))
        pairs, together = _with_creditors(system, law, events, likeliest, useful, opposed)
        # Every event's likeliest way comes first, then its pair, and then its other ways.
        merit = jnp.hstack(
            [(distance + 2 * _FARTHEST * (distance > first)).ravel(), together + _FARTHEST]
        )
        merit, best = jax.lax.top_k(-merit, min(most, len(merit) - opposed))
        targeted = _evenly(_columns(_join(tilts, pairs), best), jnp.isfinite(merit))
        broad = crashes(law, jnp.ones_like(law.spot), _crash_depths(law, likeliest, useful))
        # With default costs the large steps come in crashes.
        share = 0.4 if system.recovery is None else 0.6
        mixture = mixed(broad, targeted, share, 0.5 * (quiet & useful.any()))
        return replace(mixture, shares=mixture.shares * useful.any())

    nothing = jax.tree.map(jnp.zeros_like, search.eval_shape())
    return jax.lax.cond(batch_max(jnp.any(rare)), search, lambda: nothing)
