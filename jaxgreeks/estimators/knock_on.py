"""Importance sampling of the defaults that a visited firm's own default sets off.

When a firm defaults, another follows only if it stood in a band above its own boundary, as wide as
the loss that reaches it: from the firm itself, through firms in default, or through a cascade. No
path may fall in a thin band, and yet the step there is large enough to matter. So a visit is made a
second time, with one firm ``k`` lowered into its band, and the two are joined by multiple
importance sampling (Veach and Guibas, 1995)::

    rest(x) * w(x) + rest(x') * w_k(x') * hazard(x') * band width / chance of choosing k

``rest`` is the step beyond the first round, which the first visit gives in full. If a part ``r`` of
the visits are made twice, ``w + r sum(w_k) = 1`` over the firms that fall, so there is no bias.
That holds for any weights that depend on the crossing alone, so rough ones serve.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block
from jaxgreeks.assets.lognormal import given_above, normal_density
from jaxgreeks.clearing.cascade import Marked, Shock, lost_income
from jaxgreeks.estimators.crossing import Crossing, OwnLine, Start

_LEAST_HAZARD = 1e-4  # per standard deviation; without it, a far band would get all the weight
_LEAST_CHANCE = 1e-3  # a loss that passes a firm by on this path may reach it in its band


@dataclass(frozen=True)
class KnockOn:
    """The weights at a crossing.

    Attributes:
        chance: Of choosing each firm for the second visit.
        first: ``w``.
        second: Each ``w_k``.
    """

    chance: Block
    first: Block
    second: Block


def knock_on(line: OwnLine, crossing: Crossing, twice: Array) -> KnockOn:
    """Weigh the ways to reach ``crossing``, if the part ``twice`` of the visits are made twice."""
    parts, edge, loss = line.parts, crossing.edge, crossing.cascade.income
    others = ~edge.visited & (edge.margin >= 0)
    amount, here = line.amount - (line.external - edge.external), line.surprise_at(edge.move)
    deviation = jax.lax.stop_gradient(line.deviation)

    def in_deviations(length: Block, start: Block) -> Block:
        """About ``log(1 + length / start)``, without the cost of a logarithm."""
        # A boundary near or below 0 would give an endless band; no draw takes an asset so low.
        return length / (deviation * jnp.maximum(start + length / 2, amount / 4))

    boundary = amount - edge.margin
    low, band = here - in_deviations(edge.margin, boundary), in_deviations(loss, boundary)
    # The band's probability, by its highest density: too much wastes visits, too little is noisy.
    in_band = jnp.minimum(band * (normal_density(jnp.clip(0, low, low + band)) + _LEAST_HAZARD), 1)
    in_band = jnp.where(others & (loss > 0), in_band, 0)
    # By expected loss for the system's sake, and more evenly for each firm's.
    by_loss = parts.shares(in_band * line.system.total_debt)
    evenly = parts.shares(jnp.where(edge.visited, 0, jnp.sqrt(in_band) + _LEAST_CHANCE))
    chance = (by_loss + evenly) / 2

    # A cascade returns to a firm that began it alone, so the first round tells its band better.
    # For any other firm that would be too thin, and its second visits would get huge weights.
    falls, first_loss = others & crossing.cascade.defaults, crossing.first_round.income
    begins = falls & (first_loss > edge.margin)
    alone = begins & (parts.of_firms(begins.astype(loss.dtype)) == 1)
    width = in_deviations(jnp.where(alone, first_loss, loss), boundary)
    # The normal hazard phi / (1 - Phi), to a factor of 2: phi in the lower tail, z in the upper.
    hazard = 2 * normal_density(jnp.minimum(here, 0)) + jnp.maximum(here, 0) + _LEAST_HAZARD
    odds = jnp.where(falls, chance / jnp.where(falls, width * hazard, 1), 0)
    first = 1 / (1 + twice * parts.of_firms(odds))
    return KnockOn(chance, first, odds * first)


def second_start(
    line: OwnLine, visited: Marked, chance: Block, choice: Array
) -> tuple[Start, Block]:
    """Where the second visit starts, and its weight without ``w_k``, in the row of that firm.

    The uniform number ``choice`` picks the firm by its ``chance``.
    """
    system, parts = line.system, line.parts
    place = (choice - parts.before(chance)) / jnp.where(chance > 0, chance, 1)
    chosen = (chance > 0) & (place >= 0) & (place < 1) & (line.margin >= 0)
    chosen &= parts.of_firms(chosen.astype(chance.dtype)) == 1  # in case rounding picks two

    # With the chosen firm pinned, its band does not depend on its own asset.
    lost = line.pin(visited | chosen).income
    margin, immune = line.margin - lost, jnp.where(chosen, jnp.inf, 0).astype(lost.dtype)
    tipped = visited & (margin < line.amount)
    shock = Shock(line.external, jnp.where(chosen, 0, margin), immune, tipped)
    band = lost_income(system, shock)[1]
    if system.equity_is_held:  # the chosen firm's equity can widen the band a little
        # A band that is too wide costs visits with no step; one too narrow would be a bias.
        band *= 2
    lift = place * band
    drop = margin - lift
    chosen &= (band > 0) & (drop >= 0) & (drop < line.amount)
    start = line.lowered(jnp.where(chosen, drop, 0), jnp.where(chosen, lift + lost, line.margin))
    hazard = given_above(line.forward, line.deviation, line.amount - start.drop, chosen)[1]
    return start, hazard * band / jnp.where(chosen, chance, 1)
