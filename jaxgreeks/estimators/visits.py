"""Which default boundaries a path visits.

In a small network it visits all. In a larger one it draws a few solvent firms from each component,
with chances that grow with the hazard of their boundary on this path, and weighs each visit by
1 / its chance. The draw is systematic: the chances lie end to end, and points one apart pick the
firms. So no firm is drawn twice, and the number of visits is fixed.
"""

from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxgreeks._base.arrays import STATIC, Block, record
from jaxgreeks.clearing.components import Components
from jaxgreeks.clearing.system import ByFirm
from jaxgreeks.estimators.crossing import OwnLine
from jaxgreeks.estimators.pilot import has_many_boundaries

VISITS = 12  # for each path and component of a large network
FEWER_VISITS = 4  # for one payoff of the whole network, whose steps cost more and are pooled
EVENLY = 0.4  # the part of them that is spread evenly, so that every firm's Greeks get some
_TWICE = 6  # one in so many is followed by a second visit, for knock-on defaults
_CERTAIN = 2**24  # chances are whole parts of this, so that their sums are exact


@record
class Visits:
    """The visits of a block of paths.

    Attributes:
        round: In which each firm is visited; -1 for none.
        weight: Whether it is, over its chance; 1 where it has no chance. So its mean is 1.
        twice: The part of a firm's visits that are followed by a second one.
        choice: A uniform number for that, which is independent of the rest.
        rounds: The most visits on a path in one component.
        seconds: How many of those are followed by a second one.
    """

    round: Int[Array, "firms paths"]
    weight: Block
    twice: Array
    choice: Array
    rounds: int = field(metadata=STATIC)
    seconds: int = field(metadata=STATIC)

    def sequence(self, cascades: bool) -> tuple[np.ndarray, np.ndarray]:
        """The round of each visit in turn, and whether it is the second one of that round."""
        order = np.sort(np.r_[: self.rounds, : self.seconds if cascades else 0]).astype(np.int32)
        return order, np.diff(order, prepend=-1) == 0


def _shares_of_visits(line: OwnLine, eligible: Array, interest: ByFirm | None) -> Block:
    """A boundary's term is its hazard times its step. That grows faster than the firm's size, since
    a larger firm is also likelier to set off a cascade."""
    system, parts = line.system, line.parts
    pairs = zip(system.held, system.share_held, strict=True)
    held = [share * system.debt[claim - 1] for claim, share in pairs if claim]
    debts = (system.total_debt, sum(held, 0 * system.total_debt))
    size = sum(debt / jnp.maximum(debt.sum(), 1e-30) for debt in debts)
    hazard = jax.lax.stop_gradient(line.hazard * line.amount * line.deviation)
    by_term = parts.shares(jnp.where(eligible, hazard * size**1.5, 0))
    if interest is not None:
        by_term = parts.shares(by_term + parts.shares(jnp.where(eligible, hazard * interest, 0)))
    return (1 - EVENLY) * by_term + EVENLY * parts.shares(eligible.astype(hazard.dtype))


def choose_visits(
    line: OwnLine, own_lines: Array, choices: Array, interest: ByFirm | None, most: int
) -> Visits:
    """Draw the visits with two uniform ``choices`` for each path.

    Args:
        own_lines: Whether ``line`` serves. If not, insolvent firms are visited too.
        interest: How much a contract cares about each firm.
        most: The visits for each path and component of a large network.
    """
    system, parts, dtype = line.system, line.parts, line.margin.dtype
    if not has_many_boundaries(system):
        own = jnp.broadcast_to(jnp.arange(system.firms)[:, None], line.margin.shape)
        weight, twice = jnp.ones_like(line.margin), jnp.ones((), dtype)
        return Visits(own, weight, twice, choices[0], system.firms, system.firms)

    eligible = ((line.margin >= 0) | ~own_lines) & (system.total_debt > 0)
    size = parts.size if isinstance(parts, Components) else jnp.array(system.firms, jnp.int32)
    budget, seconds = jnp.minimum(size, most), -(-most // _TWICE)
    # Rounding up must not overspend, so each firm's one further part is set aside first.
    spent = (budget - (size + 256) / _CERTAIN).astype(dtype)
    shares = _shares_of_visits(line, eligible, interest)
    chance = jnp.where(size <= most, 1, jnp.minimum(spent * shares, 1))
    width = eligible * jnp.minimum((chance * _CERTAIN).astype(jnp.int32) + 1, _CERTAIN)
    point, gap = jnp.divmod(
        parts.before(width) + width - 1 - (choices[0] * _CERTAIN).astype(jnp.int32), _CERTAIN
    )
    visited = (gap < width) & (point >= 0)
    # The points follow the order of the firms, so a random offset decides which are visited twice.
    offset, choice = jnp.divmod(choices[1] * budget, 1)
    return Visits(
        round=jnp.where(visited, (point + offset.astype(jnp.int32)) % budget, -1),
        weight=jnp.where(eligible, visited * (_CERTAIN / width.clip(min=1).astype(dtype)), 1),
        twice=jnp.minimum(seconds / budget.astype(dtype), 1),
        choice=choice,
        rounds=most,
        seconds=seconds,
    )
