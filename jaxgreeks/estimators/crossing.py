"""Where a line through a path crosses a firm's default boundary, and the cascade that starts there.

The line is an asset that only this firm holds, and the firm is solvent on the path. With ``f`` and
``h`` the density and the hazard rate of that asset given the others, and ``b`` the boundary::

    E[f(b) step] = E[1(solvent) h(b) step]

So everything is found by descending from the path's own solution. Where no equity is held, ``b``
needs no solve at all, since a solvent firm pays the same whatever it is worth.

If some firm has no asset of its own, the line moves all assets of the component at once. States of
the network carry no derivative here, but densities do, for second derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxgreeks._base.arrays import Block, epsilon, record
from jaxgreeks._base.bisection import bisect
from jaxgreeks.assets.law import Law, Shocks
from jaxgreeks.assets.lognormal import given_above, normal_density
from jaxgreeks.clearing.cascade import Losses, Marked, Shock, losses, lost_income
from jaxgreeks.clearing.clear import Settlement, settle
from jaxgreeks.clearing.components import Parts
from jaxgreeks.clearing.equation import pays_in_full, solvency_margin
from jaxgreeks.clearing.system import ByFirm, System
from jaxgreeks.estimators.speeds import Edge, margin_at

T = TypeVar("T")

_REACH = 9  # standard deviations along the line within which a boundary is looked for
_ENOUGH_RISK = 0.1  # of a firm's; the density along an asset with less is a narrow spike


@record
class Crossing:
    """One round of visits.

    Attributes:
        edge: The network on the solvent side of the boundary.
        first_round: What it loses across the boundary if no other firm defaults, after one round.
        cascade: What it loses in the end.
        density: For each firm, that of its component's visited firm at the boundary, times any
            weight. It counts for the first round.
        later_density: The same for the rest of the cascade, which ``knock_on`` weighs apart.
    """

    edge: Edge
    first_round: Losses
    cascade: Losses
    density: Block
    later_density: Block

    def weighted(self, first: Array, later: Array) -> "Crossing":
        """The same with weights on the two densities."""
        return replace(self, density=self.density * first, later_density=self.later_density * later)

    def step(self, change: Callable[[Losses], T]) -> T:
        """The density times the step in any payoff, which falls by ``change`` with those losses."""
        return jax.tree.map(
            lambda first, whole: self.density * first + self.later_density * (whole - first),
            change(self.first_round),
            change(self.cascade),
        )


def _tip(system: System, edge: Edge, tipped: Marked, density: Block) -> Crossing:
    shock = Shock(edge.external, edge.margin, tipped=tipped)
    first, last = lost_income(system, shock)
    first_round = losses(system, shock, first, knock_on=False)
    density = jnp.broadcast_to(density, first.shape)
    return Crossing(edge, first_round, losses(system, shock, last), density, density)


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


@record
class Start:
    """Where a visit starts: on the path, or after some solvent firms' own assets have fallen.

    Attributes:
        drop: That fall, and ``move`` the change in the correlated normals that makes it.
        margin: What it leaves each firm if no income is lost. It is kept apart, since the
            difference of two large numbers would have no digits.
        forward: The mean of each firm's amount, given the other assets.
        hazard: The hazard rate at each firm's boundary, if no income is lost.
    """

    drop: Block
    move: Block
    margin: Block
    forward: Block
    hazard: Block


@record
class OwnLine:
    """The lines along each firm's own asset, through a cleared block of paths.

    Attributes:
        amount: What each firm's holding of its own asset is worth on the path.
        forward: The mean of that, given the other assets.
        deviation: The standard deviation of its logarithm, likewise.
        surprise: How many of those it lies above its median.
        hazard: The hazard rate at the boundary, and ``move`` the way there, if no income is lost.
    """

    system: System
    law: Law
    parts: Parts
    shocks: Shocks
    own: OwnAssets | None
    external: Block
    margin: Block
    amount: Block
    forward: Block
    deviation: Array
    surprise: Block
    hazard: Block
    move: Block

    def _on_assets(self, move: Block) -> Block:
        if self.own is None:
            return move
        return jnp.zeros((self.law.size, move.shape[1]), move.dtype).at[self.own.index].add(move)

    def _move(self, drop: Block) -> Block:
        """The change in the correlated normals that lowers the amounts by ``drop``."""
        return self._on_assets(_log_fall(self.law, self.own, self.amount, drop))

    def surprise_at(self, move: Block) -> Block:
        """``surprise`` after the correlated normals of each firm's component change by ``move``."""
        law = jax.lax.stop_gradient(self.law)
        pull = law.correlation.precision_within(self.parts.groups(law.size), move) / law.deviation
        return self.surprise + jax.lax.stop_gradient(self.deviation) * _by_firm(self.own, pull)

    def pin(self, firms: Marked, drop: Block | float = 0.0) -> Losses:
        """The losses when the equity of ``firms`` vanishes, and other amounts fall by ``drop``."""
        shock = Shock(self.external, self.margin, jnp.where(firms, jnp.inf, drop + 0 * self.margin))
        return losses(self.system, shock, lost_income(self.system, shock)[1])

    def on_path(self) -> Start:
        """The start at which nothing has fallen."""
        nothing = jnp.zeros_like(self.margin)
        return Start(nothing, self._on_assets(nothing), self.margin, self.forward, self.hazard)

    def lowered(self, drop: Block, margin: Block) -> Start:
        """The start after a ``drop`` that leaves ``margin``."""
        move, groups = self._move(drop), self.parts.groups(self.law.size)
        forward = _amount(self.own, self.law.given_others_moved(self.shocks, move, groups)[0])
        hazard = _hazard(forward, self.deviation, self.amount, self.margin)
        return Start(drop, move, margin, forward, hazard)

    def cross(self, visited: Marked, start: Start) -> Crossing:
        """Lower the amounts of the ``visited`` firms to their boundaries."""
        margin, tipped = start.margin, visited
        if self.system.equity_is_held:
            pinned = self.pin(visited, start.drop)
            margin -= pinned.income
            to_boundary = jnp.where(visited, margin.clip(min=0), start.drop)
            tipped &= ~self._holds_itself_up(pinned, to_boundary)
        tipped &= (margin >= 0) & (margin < self.amount)
        drop = jnp.where(tipped, margin, start.drop)

        if self.system.equity_is_held:
            hazard = _hazard(start.forward, self.deviation, self.amount, margin)
            move = self._move(drop)
        else:
            hazard, move = start.hazard, start.move + self._on_assets(self.move * tipped)
        edge = Edge(visited, self.external - drop, jnp.where(tipped, 0, margin), move)
        return _tip(self.system, edge, tipped, self.parts.of_firms(hazard * tipped))

    def _holds_itself_up(self, pinned: Losses, drop: Block) -> Marked:
        """A firm's equity may keep a debtor of its own solvent, and so keep the firm solvent below
        the boundary that it has without equity. Then nothing steps there. It shows in a firm that
        defaults when the equity is taken away, but not when the amount only falls by ``drop``."""
        saved = pinned.defaults & ~self.pin(jnp.array(False), drop).defaults
        return self.parts.of_firms(saved.astype(drop.dtype)) > 0


def _by_firm(own: OwnAssets | None, x: Array) -> Array:
    return x if own is None else x[own.index]


def _amount(own: OwnAssets | None, assets: Block) -> Block:
    return assets if own is None else own.units * assets[own.index]


def _log_fall(law: Law, own: OwnAssets | None, amount: Block, drop: Block) -> Block:
    return jnp.log1p(-jnp.where(drop > 0, drop / amount, 0)) / _by_firm(own, law.deviation)


def _hazard(forward: Block, deviation: Array, amount: Block, margin: Block) -> Block:
    return given_above(forward, deviation, amount - margin, (margin >= 0) & (margin < amount))[1]


def own_line(
    system: System,
    law: Law,
    parts: Parts,
    shocks: Shocks,
    own: OwnAssets | None,
    cleared: Settlement,
) -> OwnLine:
    """The lines through the paths of ``shocks``, on which the network clears as ``cleared``."""
    amount = _amount(own, jax.lax.stop_gradient(law.assets(shocks)))
    forward, deviation = law.given_others(shocks)
    forward = jnp.broadcast_to(_amount(own, forward), amount.shape)
    deviation = _by_firm(own, deviation)
    margin = solvency_margin(system, cleared.gross)
    has_boundary = (margin >= 0) & (margin < amount)
    return OwnLine(
        system,
        law,
        parts,
        shocks,
        own,
        cleared.external,
        margin,
        amount,
        forward,
        deviation,
        surprise=_by_firm(own, jax.lax.stop_gradient(law.surprise(shocks))),
        hazard=_hazard(forward, deviation, amount, margin),
        move=_log_fall(law, own, amount, jnp.where(has_boundary, margin, 0)),
    )


def along_all_assets(
    system: System, law: Law, parts: Parts, shocks: Shocks, visited: Marked
) -> Crossing:
    """Every value rises along this line, so bisection finds the boundary, from either side."""
    assets, direction = jax.lax.stop_gradient((law.assets(shocks), law.deviation))
    pull, precision = map(parts.of_assets, law.along(shocks, direction, parts.groups(law.size)))
    centre, width = -pull / precision, precision**-0.5

    def assets_at(t: Block) -> Block:
        return assets * jnp.exp(direction * t)

    def solvent(t: Block) -> Array:
        paid = visited & pays_in_full(system, settle(system, assets_at(t)).gross)
        return parts.for_assets(paid.astype(t.dtype)) > 0

    bracket = jax.lax.stop_gradient((centre - _REACH * width, centre + _REACH * width))
    low, high = bisect(solvent, *bracket, 36 if epsilon() < 1e-10 else 24)
    below, above = settle(system, assets_at(low)), settle(system, assets_at(high))
    margin = solvency_margin(system, above.gross)
    edge = Edge(visited, above.external, margin, high * direction / law.deviation)

    def margin_along(t: Block) -> Block:
        return parts.of_firms(margin_at(system, system.external(assets_at(t)), edge))

    slope = jax.jvp(margin_along, (high,), (jnp.ones_like(high),))[1]
    # A firm that another one's default knocks over has no boundary of its own here. Firms that
    # reach theirs together share the step.
    touches = (margin >= 0) & (margin <= epsilon() ** 0.5 * system.total_debt)
    first = touches & ~pays_in_full(system, below.gross)
    ties = parts.of_firms(first.astype(high.dtype))
    counted = (parts.of_firms((visited & first).astype(high.dtype)) > 0) & (slope > 0)
    share = jnp.ones_like(direction) / parts.of_assets(jnp.ones_like(direction))
    density = parts.for_firms(share * normal_density((high - centre) / width) / width)
    density = counted * density / jnp.where(counted, ties * slope, 1)
    crossing = _tip(system, replace(edge, margin=jnp.where(first, 0, margin)), first, density)
    # The speed is from the solvent side. At a margin of 0, a tied firm's debt would move too.
    return replace(crossing, edge=edge)
