"""The part of a derivative that comes from the step in payoffs at default.

With default costs, moving a parameter carries paths across a firm's default boundary, and a
pathwise derivative misses them. Along a line through a path, the boundary is one point, and the
missing term is::

    density at that point * step in every payoff, cascade included * speed of the boundary

A *visit* moves a path to that point. Firms in different components of the network cannot affect
each other, so one solve visits a firm in each. In a large component the firms take turns, and a
visit counts for the paths in between.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxgreeks._base.arrays import Block, epsilon, record, standard_promotion
from jaxgreeks._base.guards import batch_max
from jaxgreeks.assets.law import Law
from jaxgreeks.assets.lognormal import normal_density
from jaxgreeks.clearing.clear import Settlement, pay_out, settle
from jaxgreeks.clearing.equation import pays_in_full
from jaxgreeks.clearing.implicit import differentiable
from jaxgreeks.clearing.matrices import Matrix
from jaxgreeks.estimators.payoffs import Payoffs, realised
from jaxgreeks.estimators.setting import Paths, Setting

T = TypeVar("T")

ALL_VISITED = 16  # up to this many firms, every path visits every boundary
VISITS = 8  # for each path and component of a larger network
_REACH = 9  # standard deviations along the line within which a boundary is looked for


@record
class Crossing:
    """One round of visits.

    Attributes:
        visited: At most one firm of each component on each path.
        above: The network on the solvent side of the boundary.
        forced: The firms that are pinned there, if any.
        move: How far each asset's correlated normal has moved.
        step: Solvent side less default side, times the density of the firm's value and the weight.
    """

    visited: Bool[Array, "firms paths"]
    above: Settlement
    forced: Block | None
    move: Block
    step: Payoffs


def _in_component(
    setting: Setting, x: Block, of_assets: bool = False, for_assets: bool = False
) -> Block:
    """The sum of ``x`` over a component's firms or assets, for each of its firms or assets."""
    parts = setting.components
    if parts is None:
        return jnp.sum(x, axis=0, keepdims=True)
    return parts.total(
        x, *(parts.assets if flag else parts.firms for flag in (of_assets, for_assets))
    )


def _turns(setting: Setting, paths: Paths) -> tuple[Array, Array | float]:
    """The round in which each firm is visited, if there is such a round, and 1 / that chance."""
    parts = setting.components
    if parts is None:
        return jnp.arange(setting.system.firms)[:, None] + jnp.zeros(paths.turn.shape, int), 1.0
    first = (paths.turn * parts.size).astype(jnp.int32)
    rarity = jnp.maximum(parts.size.astype(paths.turn.dtype) / VISITS, 1)
    return (parts.place - first) % parts.size, rarity


def oversampling(setting: Setting, paths: Paths) -> Block | None:
    """The weight of each firm's visit, less its mean of 1; ``None`` if all are always visited."""
    if setting.components is None:
        return None
    turn, rarity = _turns(setting, paths)
    return (turn < VISITS) * rarity - 1


def _along_own_asset(
    setting: Setting, law: Law, paths: Paths, visited: Array
) -> tuple[Crossing, Block]:
    """The line is the firm's own asset. Its income when pinned at its boundary gives the point."""
    system, assets = jax.lax.stop_gradient((setting.system, law.assets(paths.shocks)))
    pinned = replace(system, forced=visited.astype(assets.dtype))
    income = settle(pinned, assets).gross - assets
    moved = visited & (income < system.total_debt)
    edge = jnp.where(moved, system.total_debt - income, assets)
    above = pay_out(pinned, edge, jnp.where(visited, system.total_debt, edge + income))
    tipped = replace(system, forced=-moved.astype(assets.dtype))
    below = settle(tipped, edge)

    forward, deviation = law.given_others(paths.shocks)
    density = normal_density(jnp.log(edge / forward) / deviation + deviation / 2) / (
        deviation * edge
    )
    # A firm can stay solvent below that point, on the equity that it feeds back to itself.
    falls = moved & ~pays_in_full(tipped, below.gross)
    step = realised(system, above) - realised(system, below)
    move = jnp.log(edge / assets) / law.deviation
    return Crossing(visited, above, pinned.forced, move, step), jnp.where(falls, density, 0)


def _along_all_assets(
    setting: Setting, law: Law, paths: Paths, visited: Array
) -> tuple[Crossing, Block]:
    """With shared assets, the line moves all of the component's, and bisection finds the point."""
    system, assets, direction = jax.lax.stop_gradient(
        (setting.system, law.assets(paths.shocks), law.deviation)
    )
    groups = jnp.zeros(law.size, int) if setting.components is None else setting.components.groups()
    terms = law.along(paths.shocks, direction, groups)
    pull, precision = (_in_component(setting, x, True, True) for x in terms)
    centre, width = -pull / precision, precision**-0.5

    def at(t: Block) -> Settlement:
        return settle(system, assets * jnp.exp(direction * t))

    def halve(_: Array, bracket: tuple[Block, Block]) -> tuple[Block, Block]:
        middle = (bracket[0] + bracket[1]) / 2
        paid = (visited & pays_in_full(system, at(middle).gross)).astype(middle.dtype)
        solvent = _in_component(setting, paid, for_assets=True) > 0
        return jnp.where(solvent, bracket[0], middle), jnp.where(solvent, middle, bracket[1])

    bracket = jax.lax.stop_gradient((centre - _REACH * width, centre + _REACH * width))
    low, high = jax.lax.fori_loop(0, 36 if epsilon() < 1e-10 else 24, halve, bracket)
    below = at(low)
    above, slope = jax.jvp(at, (high,), (jnp.ones_like(high),))

    # A firm that another one's default knocks over has no boundary of its own here. Firms that
    # reach theirs together share the step.
    touches = jnp.abs(above.gross - system.total_debt) <= epsilon() ** 0.5 * system.total_debt
    first = touches & pays_in_full(system, above.gross) & ~pays_in_full(system, below.gross)
    ties = _in_component(setting, first.astype(high.dtype))
    density = normal_density((high - centre) / width) / width
    if setting.components is not None:
        members = _in_component(setting, jnp.ones_like(direction), True, True)
        density = _in_component(setting, density / members, of_assets=True)
    counted = visited & first & (slope.gross > 0)
    step = realised(system, above) - realised(system, below)
    crossing = Crossing(visited, above, None, high * direction / law.deviation, step)
    return crossing, counted * density / jnp.where(counted, ties * slope.gross, 1)


def over_visits(setting: Setting, law: Law, paths: Paths, term: Callable[[Crossing], T]) -> T:
    """The sum of ``term`` over the rounds of visits, under the density of ``law``."""
    along = _along_own_asset if setting.system.exposure is None else _along_all_assets
    turn, rarity = _turns(setting, paths)
    weight = paths.weight_under(setting.law) * jnp.where(law.degenerate, jnp.nan, 1)

    @jax.jit
    def visit(k: Array) -> T:
        crossing, density = along(setting, law, paths, turn == k)
        scale = _in_component(setting, rarity * density) * weight
        return term(replace(crossing, step=crossing.step * scale))

    parts, nothing = (
        setting.components,
        jax.tree.map(jnp.zeros_like, visit.eval_shape(jnp.int32(0))),
    )

    def add_round(total: T, k: Array) -> tuple[T, None]:
        if parts is None:
            more = visit(k)
        else:
            more = jax.lax.cond(batch_max(k < parts.size.max()), visit, lambda _: nothing, k)
        return jax.tree.map(jnp.add, total, more), None

    rounds = setting.system.firms if parts is None else VISITS
    return jax.lax.scan(add_round, nothing, jnp.arange(rounds, dtype=jnp.int32))[0]


@eqx.filter_custom_jvp
def _links_between(
    matrices: list[Matrix], labels: list[tuple[Array, Array]], gaps: list[Block]
) -> Block:
    """Zero, but with the derivative of ``matrices @ gaps`` in the entries that join components."""
    return jnp.zeros((len(labels[0][0]), gaps[0].shape[1]), gaps[0].dtype)


@_links_between.def_jvp
@standard_promotion
def _links_between_rule(primals: Any, tangents: Any) -> tuple[Block, Block]:
    def product(matrices: list[Matrix]) -> Block:
        parts = zip(matrices, *primals[1:], strict=True)
        return sum(matrix.between(*labels) @ gap for matrix, labels, gap in parts)  # type: ignore[return-value]

    return _links_between(*primals), eqx.filter_jvp(product, primals[:1], tangents[:1])[1]


def speed(setting: Setting, paths: Paths, cleared: Settlement, crossing: Crossing) -> Block:
    """The visited firm's value less its debt, for each firm of its component.

    It is zero, but its derivative is the speed at which the firm leaves its boundary.
    """
    system, law, parts, above = setting.system, setting.law, setting.components, crossing.above
    start = law.assets(paths.shocks)
    assets = start * jnp.exp(law.deviation * crossing.move)
    external = system.external(assets)
    external = above.external + (external - jax.lax.stop_gradient(external))
    if parts is not None and (system.held or system.exposure is not None):
        # A new link to another component would bring that one as it was before its own visit.
        changes = [cleared.equity - above.equity, *(cleared.debt - above.debt)]
        matrices, gaps = list(system.holdings), list(system.held_only(changes))
        labels = [(parts.firms, parts.firms)] * len(gaps)
        if system.exposure is not None:
            matrices, gaps = [*matrices, system.exposure], [*gaps, start - assets]
            labels.append((parts.firms, parts.assets))
        external += _links_between(matrices, labels, jax.lax.stop_gradient(gaps))
    value = differentiable(replace(system, forced=crossing.forced), external, above.gross)
    margin = jnp.where(crossing.visited, value - system.total_debt, 0)
    return _in_component(setting, margin - jax.lax.stop_gradient(margin))


def boundary_term(setting: Setting, law: Law, paths: Paths, cleared: Settlement) -> Payoffs:
    """Zero for each group, with the derivative in ``setting`` that the steps in payoffs add."""

    def term(crossing: Crossing) -> Payoffs:
        return jax.tree.map(paths.fold, crossing.step * speed(setting, paths, cleared, crossing))

    total = over_visits(setting, law, paths, term)
    return replace(total, default=jnp.zeros_like(total.default))
