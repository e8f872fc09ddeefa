"""Where a line through a path crosses a firm's default boundary, and the step in payoffs there.

The line is an asset that only this firm holds. If some firm has none, it moves all assets of the
component at once. States of the network carry no derivative here, but densities do, for second
derivatives.
"""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxgreeks._base.arrays import Block, epsilon, record
from jaxgreeks._base.bisection import bisect
from jaxgreeks.assets.law import Law, Shocks
from jaxgreeks.assets.lognormal import lognormal_density, normal_density
from jaxgreeks.clearing.clear import Settlement, pay_out, settle
from jaxgreeks.clearing.components import Components, Connected
from jaxgreeks.clearing.equation import pays_in_full
from jaxgreeks.clearing.implicit import firm_values
from jaxgreeks.clearing.system import ByFirm, System
from jaxgreeks.estimators.payoffs import Payoffs, realised

Firms = Bool[Array, "firms paths"]

_REACH = 9  # standard deviations along the line within which a boundary is looked for
_ENOUGH_RISK = 0.1  # of a firm's; the density along an asset with less is a narrow spike


@record
class Crossing:
    """One round of visits.

    Attributes:
        visited: At most one firm of each component on each path.
        above: The network on the solvent side of the boundary.
        below: On the other side.
        forced: The firms that are pinned there, if any.
        move: How far each asset's correlated normal has moved.
        step: The payoffs above, less those below.
        density: That of each visited firm's value at its debt, times any weight.
    """

    visited: Firms
    above: Settlement
    below: Settlement
    forced: Block | None
    move: Block
    step: Payoffs
    density: Block


@record
class OwnAssets:
    """For each firm, an asset that nobody else holds, and the units of it."""

    index: Int[Array, " firms"]
    units: ByFirm


def own_assets(system: System, law: Law) -> tuple[OwnAssets | None, Array]:
    """With shared assets, each firm's first asset of its own, and whether those will serve."""
    if system.exposure is None or system.exposure_transposed is None:
        return None, jnp.array(True)
    n, size, holders = system.firms, law.size, system.exposure_transposed.least_linked
    first = holders(jnp.arange(n), jnp.full(size, n))
    last = -holders(-jnp.arange(n), jnp.ones(size, int))
    candidates = jnp.where(first == last, jnp.arange(size), size)
    index = system.exposure.least_linked(candidates, jnp.full(n, size))
    chosen = jnp.zeros_like(law.spot).at[index].set(1, mode="drop")
    risk = law.forward * law.deviation
    usable = jnp.all(system.external(chosen * risk) > _ENOUGH_RISK * system.external(risk))
    return OwnAssets(
        index.clip(max=size - 1), jnp.where(usable, system.external(chosen), 1)
    ), usable


def _settle(system: System, external: Block) -> Settlement:
    return pay_out(system, external, firm_values(system, external))


@dataclass(frozen=True)
class OwnLine:
    """The lines along each firm's own asset. Amounts are values of a firm's holding of it."""

    system: System
    law: Law
    parts: Components | Connected
    shocks: Shocks
    own: OwnAssets | None

    def _by_firm(self, x: Array) -> Array:
        return x if self.own is None else x[self.own.index]

    def _amount(self, assets: Block) -> Block:
        return assets if self.own is None else self.own.units * assets[self.own.index]

    def amounts(self) -> tuple[Block, Block]:
        """What the own asset is worth on each path, and the firm's other external assets."""
        assets = jax.lax.stop_gradient(self.law.assets(self.shocks))
        return self._amount(assets), self.system.external(assets) - self._amount(assets)

    def _move(self, amount: Block) -> Block:
        """The change in the correlated normals that makes the own assets worth ``amount``."""
        move = jnp.log(amount / self.amounts()[0]) / self._by_firm(self.law.deviation)
        if self.own is None:
            return move
        return jnp.zeros((self.law.size, move.shape[1]), move.dtype).at[self.own.index].add(move)

    def conditional(self, move: Block | None = None) -> tuple[Block, Array]:
        """The forward and deviation of each amount, given the others after their ``move``."""
        if move is None:
            forward, deviation = self.law.given_others(self.shocks)
        else:
            groups = self.parts.groups(self.law.size)
            forward, deviation = self.law.given_others_moved(self.shocks, move, groups)
        return self._amount(forward), self._by_firm(deviation)

    def boundary(self, forced: Block, amount: Block) -> tuple[Block, Settlement]:
        """For the pinned firms, the amount at which they can just pay their debt."""
        cleared = _settle(replace(self.system, forced=forced), amount + self.amounts()[1])
        return self.system.total_debt - (cleared.gross - amount), cleared

    def cross(self, visited: Firms, start: Block | None = None) -> Crossing:
        """Move the ``visited`` firms to their boundaries, from the paths or from ``start``."""
        system, (amount, rest) = self.system, self.amounts()
        amount, pinned = amount if start is None else start, visited.astype(amount.dtype)
        edge, cleared = self.boundary(pinned, amount)
        moved = visited & (edge > 0)
        edge, tipped = jnp.where(moved, edge, amount), replace(system, forced=-pinned * moved)
        gross = jnp.where(visited, system.total_debt, cleared.gross)
        above = pay_out(replace(system, forced=pinned), edge + rest, gross)
        below = _settle(tipped, edge + rest)
        # A firm can stay solvent below that point, on the equity that it feeds back to itself.
        falls = moved & ~pays_in_full(tipped, below.gross)
        given = self.conditional(None if start is None else self._move(start))
        density = jnp.where(falls, lognormal_density(*given, edge), 0)
        step = realised(system, above) - realised(system, below)
        return Crossing(visited, above, below, pinned, self._move(edge), step, density)


def along_all_assets(
    system: System, law: Law, parts: Components | Connected, shocks: Shocks, visited: Firms
) -> Crossing:
    """Every value rises along this line, so bisection finds the boundary."""
    assets, direction = jax.lax.stop_gradient((law.assets(shocks), law.deviation))
    pull, precision = map(parts.of_assets, law.along(shocks, direction, parts.groups(law.size)))
    centre, width = -pull / precision, precision**-0.5

    def at(t: Block) -> Settlement:
        return settle(system, assets * jnp.exp(direction * t))

    def solvent(t: Block) -> Array:
        paid = visited & pays_in_full(system, at(t).gross)
        return parts.for_assets(paid.astype(t.dtype)) > 0

    bracket = jax.lax.stop_gradient((centre - _REACH * width, centre + _REACH * width))
    low, high = bisect(solvent, *bracket, 36 if epsilon() < 1e-10 else 24)
    below = at(low)
    above, slope = jax.jvp(at, (high,), (jnp.ones_like(high),))

    # A firm that another one's default knocks over has no boundary of its own here. Firms that
    # reach theirs together share the step.
    touches = jnp.abs(above.gross - system.total_debt) <= epsilon() ** 0.5 * system.total_debt
    first = touches & pays_in_full(system, above.gross) & ~pays_in_full(system, below.gross)
    counted, ties = visited & first & (slope.gross > 0), parts.of_firms(first.astype(high.dtype))
    share = jnp.ones_like(direction) / parts.of_assets(jnp.ones_like(direction))
    density = parts.for_firms(share * normal_density((high - centre) / width) / width)
    density = counted * density / jnp.where(counted, ties * slope.gross, 1)
    step = realised(system, above) - realised(system, below)
    return Crossing(visited, above, below, None, high * direction / law.deviation, step, density)
