"""The part of a derivative that comes from the step in payoffs at default.

Claims step there if there are default costs, and a contract may do so without. Moving a parameter
carries paths across the boundary, and a pathwise derivative misses them. Along a line through a
path, the boundary is one point, and the missing term is::

    density at that point * step in every payoff, cascade included * speed of the boundary

A *visit* moves a path to that point. ``visits`` picks the firms, ``crossing`` finds the density and
the step, ``knock_on`` samples rare cascades, and ``speeds`` has the last factor. Firms in different
components of the network cannot affect each other, so one round visits a firm in each.
"""

from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import STATIC, Block, record
from jaxgreeks._base.guards import batch_max
from jaxgreeks.assets.law import Law
from jaxgreeks.clearing.cascade import Marked
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.crossing import Crossing, OwnLine, along_all_assets, own_assets, own_line
from jaxgreeks.estimators.knock_on import knock_on, second_start
from jaxgreeks.estimators.payoffs import step_in_payoffs
from jaxgreeks.estimators.pilot import has_many_boundaries
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.speeds import all_speeds, shares_the_paths_solve, speed
from jaxgreeks.estimators.visits import VISITS, Visits, choose_visits

T = TypeVar("T")

_Visit = tuple[Crossing, Block]


@record
class Boundaries:
    """The default boundaries of a cleared block of paths, and the visits to them.

    Attributes:
        own_lines: Whether every firm has an asset of its own, so that ``line`` serves.
        path_weight: The weight of each path.
        cascades: Whether a firm that crosses its boundary can take others with it.
    """

    line: OwnLine
    own_lines: Array
    visits: Visits
    path_weight: Array
    cascades: bool = field(metadata=STATIC)

    def _on_own_assets(self, visited: Marked, second: Array, chance: Block) -> _Visit:
        line, visits = self.line, self.visits
        if not self.cascades:
            return line.cross(visited, line.on_path()), chance
        start, ratio = jax.lax.cond(
            second,
            lambda: second_start(line, visited, chance, visits.choice),
            lambda: (line.on_path(), jnp.zeros_like(chance)),
        )
        crossing = line.cross(visited, start)
        weights = knock_on(line, crossing, visits.twice)
        later = jnp.where(second, line.parts.of_firms(ratio * weights.second), weights.first)
        return crossing.weighted(~second, later), weights.chance

    def _visit(self, number: Array, second: Array, chance: Block) -> _Visit:
        """The first or ``second`` visit of one round. The first finds the ``chance`` of each firm
        in the second. They share one program, which then compiles in half the time."""
        line, visited = self.line, self.visits.round == number

        def on_all_assets() -> _Visit:
            crossing = along_all_assets(line.system, line.law, line.parts, line.shocks, visited)
            return crossing.weighted(~second, ~second), chance

        on_own_assets = partial(self._on_own_assets, visited, second, chance)
        if line.own is None:
            crossing, chance = on_own_assets()
        else:
            crossing, chance = jax.lax.cond(self.own_lines, on_own_assets, on_all_assets)
        weight = self.path_weight * line.parts.of_firms(visited * self.visits.weight)
        return crossing.weighted(weight, weight), chance

    def over_visits(self, term: Callable[[Crossing], T]) -> T:
        """The sum of ``term`` over all visits."""
        line, (rounds, seconds) = self.line, self.visits.sequence(self.cascades)
        last, any_seconds = batch_max(self.visits.round.max()), batch_max(self.own_lines)

        @jax.jit
        def visit(number: Array, second: Array, chance: Block) -> tuple[T, Block]:
            crossing, chance = self._visit(number, second, chance)
            return term(crossing), chance

        def step(state: tuple[T, Block], which: tuple[Array, Array]) -> tuple[tuple, None]:
            def add_visit() -> tuple[T, Block]:
                found, chance = visit(*which, state[1])
                return jax.tree.map(jnp.add, state[0], found), chance

            if line.own is None and not has_many_boundaries(line.system):
                return add_visit(), None
            # Small components leave rounds empty, and shared assets may have no second visits.
            needed = (which[0] <= last) & (~which[1] | any_seconds)
            return jax.lax.cond(needed, add_visit, lambda: state), None

        nothing = jax.tree.map(jnp.zeros_like, visit.eval_shape(rounds[0], seconds[0], line.margin))
        return jax.lax.scan(step, nothing, (jnp.asarray(rounds), jnp.asarray(seconds)))[0][0]


def find_boundaries(
    setting: Setting, density: Law, paths: Paths, cleared: Settlement, most: int = VISITS
) -> Boundaries:
    """The boundaries, with densities under ``density``, the law that ``paths`` are frozen in."""
    system, cleared = jax.lax.stop_gradient((setting.system, cleared))
    cascades = bool(system.held) and system.recovery is not None
    if system.recovery is None:  # a visit is the same as with costs of 0
        system = replace(system, recovery=(jnp.ones_like(system.total_debt),) * 2)
    own, own_lines = own_assets(system, jax.lax.stop_gradient(density))
    line = own_line(system, density, setting.components, paths.shocks, own, cleared)
    weight = paths.weight_under(density) * jnp.where(density.degenerate, jnp.nan, 1)
    interest = None if setting.pilot is None else setting.pilot.interest
    visits = choose_visits(line, own_lines, paths.choices, interest, most)
    return Boundaries(line, own_lines, visits, weight, cascades)


def boundary_term(
    setting: Setting,
    paths: Paths,
    cleared: Settlement,
    boundaries: Boundaries,
    step: Callable[[Crossing], T],
) -> T:
    """Zero for each group, with the derivative in ``setting`` that the steps in a payoff add.

    Args:
        step: The density times the payoff's step. Its arrays end in ``[firms, paths]``, or in
            ``[rows, paths]`` if the network is treated as one component.
    """
    shared = None
    if shares_the_paths_solve(setting.system):
        shared = all_speeds(setting, cleared, boundaries.line.move)

    def term(crossing: Crossing) -> T:
        if shared is None:
            speeds = speed(setting, paths, cleared, crossing.edge)
        else:
            speeds = jnp.where(crossing.edge.visited, shared, 0)
        speeds = setting.components.of_firms(speeds)
        return paths.fold(jax.tree.map(lambda x: x * speeds, step(crossing)))

    return boundaries.over_visits(term)


def total_boundary_term(
    setting: Setting, paths: Paths, cleared: Settlement, boundaries: Boundaries
) -> list[Block]:
    """The same for each claim's total over the firms: terms on each path that add up to it."""

    def total_steps(crossing: Crossing) -> list[Block]:
        steps = crossing.step(lambda lost: step_in_payoffs(lost).claims())
        return [setting.components.of_firms(step) for step in steps]

    def with_own_speeds(crossing: Crossing) -> list[Block]:
        speeds = speed(setting, paths, cleared, crossing.edge)
        return [step * speeds for step in total_steps(crossing)]

    def on_visited(crossing: Crossing) -> list[Block]:
        return [jnp.where(crossing.edge.visited, step, 0) for step in total_steps(crossing)]

    if not shares_the_paths_solve(setting.system):
        return boundaries.over_visits(with_own_speeds)
    speeds = all_speeds(setting, cleared, boundaries.line.move)
    return [step * speeds for step in boundaries.over_visits(on_visited)]
