"""Importance sampling of the defaults that a visited firm's own default sets off.

When a small firm defaults, a large creditor follows only if it stood in a thin band above its own
boundary. No path may fall there, and yet the creditor's step is large enough to matter. So each
visit is made a second time, with one creditor ``k`` moved into its band, and the two are joined by
multiple importance sampling (Veach and Guibas, 1995)::

    rest(x) * w(x) + rest(x') * w_k(x') * density(x') * band width / chance of choosing k

``rest`` is the step beyond the first round, which the first visit gives in full. ``w`` and the
``w_k`` of the creditors that fall add up to 1 at every point, so there is no bias.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block
from jaxgreeks.assets.lognormal import lognormal_density
from jaxgreeks.clearing.equation import pays_in_full
from jaxgreeks.estimators.crossing import Crossing, OwnLine
from jaxgreeks.estimators.payoffs import Payoffs

_LEAST_DENSITY = 1e-4  # per standard deviation, so that every creditor can be chosen


def _shares(line: OwnLine, crossing: Crossing) -> tuple[Block, Block, Block, Payoffs]:
    """The chance of choosing each creditor, by expected loss; ``w``; each ``w_k``; the rest.

    All depend on the crossing alone, whichever visit led there.
    """
    system, above, below = line.system, crossing.above, crossing.below
    forward, deviation = jax.lax.stop_gradient(line.conditional(crossing.move))
    lost = jnp.where(crossing.visited, above.debt - below.debt, 0)
    direct = jnp.where(crossing.visited, 0, system.income([0 * lost[0], *lost]))
    amount = above.external - line.amounts()[1]
    edge = amount + system.total_debt - above.gross

    def density(x: Block) -> Block:
        found = lognormal_density(forward, deviation, jnp.where(x > 0, x, forward))
        return jnp.where(x > 0, found, 0) + _LEAST_DENSITY / (forward * deviation)

    in_band = jnp.minimum(direct * density(jnp.clip(forward, edge, edge + direct)), 1)
    expected = jnp.maximum(in_band, 0) * system.total_debt
    total = line.parts.of_firms(expected)
    chance = expected / jnp.where(total > 0, total, 1)
    falls = (direct > 0) & pays_in_full(system, above.gross) & ~pays_in_full(system, below.gross)
    odds = jnp.where(falls, chance / jnp.where(falls, direct * density(amount), 1), 0)
    first = 1 / (1 + line.parts.of_firms(odds))
    rest = crossing.step * ~crossing.visited
    rest = replace(rest, equity=rest.equity - direct * pays_in_full(system, above.gross))
    return chance, first, odds * first, rest


def with_knock_on(line: OwnLine, plain: Crossing, choice: Array) -> tuple[Payoffs, Crossing]:
    """The first visit's step and the second visit, both weighted. ``choice`` is uniform."""
    system, parts, visited, (amount, _) = line.system, line.parts, plain.visited, line.amounts()
    chance, weight, _, rest = _shares(line, plain)
    place = (choice - parts.before(chance)) / jnp.where(chance > 0, chance, 1)
    chosen = (chance > 0) & (place >= 0) & (place < 1)
    chosen &= parts.of_firms(chosen.astype(amount.dtype)) == 1  # in case rounding picks two

    # With the creditor pinned, its band does not depend on its own asset.
    low, _ = line.boundary((visited | chosen).astype(amount.dtype), amount)
    at_edge = jnp.where(visited & (low > 0), low, amount)
    high, _ = line.boundary(chosen - visited.astype(amount.dtype), at_edge)
    if 0 in system.held:  # the creditor's equity can widen it a little
        high += high - low
    low = jnp.maximum(low, 0)
    start = low + place * (high - low)
    chosen &= (high > low) & (start > 0)
    start = jnp.where(chosen, start, amount)

    moved = line.cross(visited, start)
    _, _, weights, moved_rest = _shares(line, moved)
    odds = (high - low) / jnp.where(chosen, chance, 1) * weights
    ratio = jnp.where(chosen, odds, 0) * lognormal_density(*line.conditional(), start)
    return (
        plain.step - rest * (1 - weight),
        replace(moved, step=moved_rest, density=moved.density * parts.of_firms(ratio)),
    )
