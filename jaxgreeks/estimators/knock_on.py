"""Importance sampling of the defaults that a visited firm's own default sets off.

When a firm defaults, another follows only if it stood in a band above its own boundary, as wide as
the loss that reaches it: from the firm itself, through firms in default, or through a cascade. No
path may fall in a thin band, and yet the step there is large enough to matter. So a visit is made a
second time, with one firm ``k`` moved into its band, and the two are joined by multiple importance
sampling (Veach and Guibas, 1995)::

    rest(x) * w(x) + rest(x') * w_k(x') * density(x') * band width / chance of choosing k

``rest`` is the step beyond the first round, which the first visit gives in full. If a part ``r`` of
the visits are made twice, ``w + r sum(w_k) = 1`` over the firms that fall, so there is no bias.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block
from jaxgreeks.assets.lognormal import lognormal_density
from jaxgreeks.clearing.equation import pays_in_full
from jaxgreeks.estimators.crossing import Crossing, OwnLine
from jaxgreeks.estimators.payoffs import Payoffs

_LEAST_DENSITY = 1e-4  # per standard deviation


@dataclass(frozen=True)
class KnockOn:
    """The weights at a crossing. They depend on it alone, whichever visit led there.

    Attributes:
        twice: ``r``, for the visited firm of each firm's component.
        chance: Of choosing each firm for the second visit.
        first: ``w``.
        second: Each ``w_k``.
    """

    crossing: Crossing
    twice: Block
    chance: Block
    first: Block
    second: Block
    rest: Payoffs

    @property
    def first_visit(self) -> Crossing:
        return replace(self.crossing, step=self.crossing.step - self.rest * (1 - self.first))


def knock_on(line: OwnLine, crossing: Crossing, twice: Block) -> KnockOn:
    """Weigh the ways to reach ``crossing``."""
    system, above, below, others = line.system, crossing.above, crossing.below, ~crossing.visited
    forward, deviation = jax.lax.stop_gradient(line.conditional(crossing.move))
    band = others * jnp.maximum(above.gross - below.gross, 0)
    amount = above.external - line.amounts()[1]
    edge = amount + system.total_debt - above.gross

    def density(x: Block) -> Block:
        found = lognormal_density(forward, deviation, jnp.where(x > 0, x, forward))
        return jnp.where(x > 0, found, 0) + _LEAST_DENSITY / (forward * deviation)

    def shares(x: Block) -> Block:
        total = line.parts.of_firms(x)
        return x / jnp.where(total > 0, total, 1)

    # By expected loss for the system's sake, more evenly for each firm's, and never 0.
    in_band = jnp.minimum(band * density(jnp.clip(forward, edge, edge + band)), 1)
    chance = shares(in_band * system.total_debt) + shares(others * (jnp.sqrt(in_band) + 1e-3))
    chance = shares(chance)
    solvent = pays_in_full(system, above.gross)
    falls = (band > 0) & solvent & ~pays_in_full(system, below.gross)
    # A cascade returns to the firm that began it, so its margin tells the band's width better.
    width = jnp.clip(4 * (above.gross - system.total_debt), 1e-4 * band, band)
    odds = jnp.where(falls, chance / jnp.where(falls, width * density(amount), 1), 0)
    first = 1 / (1 + twice * line.parts.of_firms(odds))

    lost = jnp.where(others, 0, above.debt - below.debt)
    rest = crossing.step * others
    rest = replace(rest, equity=rest.equity - system.income([0 * band, *lost]) * (others & solvent))
    return KnockOn(crossing, twice, chance, first, odds * first, rest)


def second_visit(line: OwnLine, plain: KnockOn, choice: Array) -> Crossing:
    """The second visit, weighted. ``choice`` is a uniform number."""
    system, parts, (amount, _) = line.system, line.parts, line.amounts()
    visited, chance = plain.crossing.visited, plain.chance
    place = (choice - parts.before(chance)) / jnp.where(chance > 0, chance, 1)
    chosen = (chance > 0) & (place >= 0) & (place < 1)
    chosen &= parts.of_firms(chosen.astype(amount.dtype)) == 1  # in case rounding picks two

    # With the chosen firm pinned, its band does not depend on its own asset.
    low, _ = line.boundary((visited | chosen).astype(amount.dtype), amount)
    at_edge = jnp.where(visited & (low > 0), low, amount)
    high, _ = line.boundary(chosen - visited.astype(amount.dtype), at_edge)
    if 0 in system.held:  # its equity can widen the band a little
        high += high - low
    low = jnp.maximum(low, 0)
    start = low + place * (high - low)
    chosen &= (high > low) & (start > 0)
    start = jnp.where(chosen, start, amount)

    moved = knock_on(line, line.cross(visited, start), plain.twice)
    odds = (high - low) / jnp.where(chosen, chance, 1) * moved.second
    ratio = jnp.where(chosen, odds, 0) * lognormal_density(*line.conditional(), start)
    density = moved.crossing.density * parts.of_firms(ratio)
    return replace(moved.crossing, step=moved.rest, density=density)
