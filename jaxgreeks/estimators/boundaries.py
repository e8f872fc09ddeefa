"""The part of a derivative that comes from the step in payoffs at default.

With default costs, moving a parameter carries paths across a firm's default boundary, and a
pathwise derivative misses them. Along a line through a path, the boundary is one point, and the
missing term is::

    density at that point * step in every payoff, cascade included * speed of the boundary

A *visit* moves a path to that point (``crossing``). Firms in different components of the network
cannot affect each other, so one solve visits a firm in each. In a large component the firms take
turns, and a visit counts for the paths in between. The firms whose default costs most get further
visits, since their steps make most of the system's risk.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxgreeks._base.arrays import Block, record, standard_promotion
from jaxgreeks._base.guards import batch_max
from jaxgreeks.assets.law import Law
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.components import Components
from jaxgreeks.clearing.holdings import Matrix
from jaxgreeks.clearing.implicit import differentiable
from jaxgreeks.clearing.system import ByFirm
from jaxgreeks.estimators.crossing import Crossing, OwnLine, along_all_assets, own_assets
from jaxgreeks.estimators.knock_on import knock_on, second_visit
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.setting import Paths, Setting

T = TypeVar("T")

ALL_VISITED = 16  # up to this many firms, every path visits every boundary
VISITS = 4  # for each path and component of a larger network
FURTHER = 8  # and those that go to its most important firms
_HEAVY_COST = 0.25  # of a firm's assets; from here on, all further visits are made


@record
class _Turns:
    """Which firms a block's paths visit.

    Attributes:
        rounds: The round of each firm's ordinary visit, and of its further one; -1 for none.
        weight: 1 / the visits that it gets on average.
        ordinary: The part of them that are ordinary.
        choice: A uniform number that is independent of the ordinary visits.
    """

    rounds: Int[Array, "kinds firms paths"]
    weight: Array | float
    ordinary: Array
    choice: Array


def _further_chances(parts: Components, importance: ByFirm, recovery: Any) -> ByFirm:
    """Chances in proportion to ``importance`` but at most 1/2, with up to ``FURTHER`` in each
    component. The steps' variance grows with the square of the costs, and so does that number."""
    cost = 1 - jnp.min(jax.lax.stop_gradient(jnp.stack(recovery)))
    budget = jnp.ceil(FURTHER * jnp.minimum(cost / _HEAVY_COST, 1) ** 2)
    importance = jnp.where(parts.size > VISITS, importance, 0)
    chance = jnp.zeros_like(importance)
    for _ in range(4):
        full = chance >= 0.5
        left = budget - parts.of_firms(full.astype(chance.dtype)) / 2
        total = parts.of_firms(jnp.where(full, 0, importance))
        share = left * importance / jnp.where(total > 0, total, 1)
        chance = jnp.where(full, 0.5, jnp.minimum(share, 0.5))
    return jnp.floor(256 * chance) / 256  # exact sums, so that no round gets two firms


def _turns(setting: Setting, paths: Paths) -> _Turns:
    """Both kinds of visit are systematic samples of the firms of each component."""
    parts, turn = setting.components, paths.turn
    if not isinstance(parts, Components):
        own = jnp.arange(setting.system.firms)[:, None] + jnp.zeros(turn.shape, int)
        return _Turns(own[None], 1.0, jnp.ones((), turn.dtype), turn)
    size = parts.size.astype(turn.dtype)
    first, rest = jnp.divmod(turn * size, 1)
    ordinary = (parts.place - first.astype(jnp.int32)) % parts.size
    rounds = [jnp.where(ordinary < VISITS, ordinary, -1)]
    visits = usual = jnp.minimum(VISITS / size, 1)
    if setting.pilot is not None:
        chance = _further_chances(parts, setting.pilot.importance, setting.system.recovery)
        begins = parts.before(chance) - turn
        further = VISITS + jnp.ceil(begins).astype(jnp.int32)
        rounds.append(jnp.where(jnp.ceil(begins) < begins + chance, further, -1))
        visits += chance
    return _Turns(jnp.stack(rounds), 1 / visits, usual / visits, rest)


def oversampling(setting: Setting, paths: Paths) -> Block | None:
    """The weight of each firm's visits, less its mean of 1; ``None`` if all are always visited."""
    if not isinstance(setting.components, Components):
        return None
    turns = _turns(setting, paths)
    return jnp.sum(turns.rounds >= 0, axis=0, dtype=paths.turn.dtype) * turns.weight - 1


def over_visits(setting: Setting, law: Law, paths: Paths, term: Callable[[Crossing], T]) -> T:
    """The sum of ``term`` over all visits, under the density of ``law``."""
    system, parts = jax.lax.stop_gradient(setting.system), setting.components
    turns = _turns(setting, paths)
    weight = turns.weight * paths.weight_under(setting.law) * jnp.where(law.degenerate, jnp.nan, 1)
    own, usable = own_assets(system, jax.lax.stop_gradient(law))
    ordinary = VISITS if isinstance(parts, Components) else system.firms

    def add(a: T, b: T) -> T:
        return jax.tree.map(jnp.add, a, b)

    def weighted(crossing: Crossing) -> T:
        return term(replace(crossing, density=crossing.density * weight))

    def on_own_assets(visited: Array, k: Array) -> T:
        line = OwnLine(system, law, parts, paths.shocks, own)
        plain = line.cross(visited)
        if not system.held:
            return weighted(plain)

        weights = knock_on(line, plain, parts.of_firms(visited * turns.ordinary))
        first = weighted(weights.first_visit)

        def with_second() -> T:
            return add(first, weighted(second_visit(line, weights, turns.choice)))

        if len(turns.rounds) == 1:
            return with_second()
        # A large firm's creditors often fall with it, so its further visits are made once.
        return jax.lax.cond(k < ordinary, with_second, lambda: first)

    def on_all_assets(visited: Array, _: Array) -> T:
        return weighted(along_all_assets(system, law, parts, paths.shocks, visited))

    @jax.jit
    def visit(k: Array) -> T:
        visited = jnp.any(turns.rounds == k, axis=0)
        if own is None:
            return on_own_assets(visited, k)
        return jax.lax.cond(usable, on_own_assets, on_all_assets, visited, k)

    nothing = jax.tree.map(jnp.zeros_like, visit.eval_shape(jnp.int32(0)))

    def add_round(total: T, k: Array) -> tuple[T, None]:
        if not isinstance(parts, Components):
            return add(total, visit(k)), None
        needed = batch_max(jnp.any(turns.rounds == k))
        return add(total, jax.lax.cond(needed, visit, lambda _: nothing, k)), None

    rounds = jnp.arange(ordinary + FURTHER * (len(turns.rounds) - 1), dtype=jnp.int32)
    return jax.lax.scan(add_round, nothing, rounds)[0]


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
    """Each visited firm's value less its debt.

    It is zero, but its derivative is the speed at which the firm leaves its boundary.
    """
    system, law, parts, above = setting.system, setting.law, setting.components, crossing.above
    start = law.assets(paths.shocks)
    assets = start * jnp.exp(law.deviation * crossing.move)
    external = system.external(assets)
    external = above.external + (external - jax.lax.stop_gradient(external))
    if isinstance(parts, Components) and (system.held or system.exposure is not None):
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
    return margin - jax.lax.stop_gradient(margin)


def boundary_term(setting: Setting, law: Law, paths: Paths, cleared: Settlement) -> Payoffs:
    """Zero for each group, with the derivative in ``setting`` that the steps in payoffs add."""

    def term(crossing: Crossing) -> Payoffs:
        moving = crossing.density * speed(setting, paths, cleared, crossing)
        crossed = setting.components.of_firms(moving)
        return paths.fold(crossing.step * crossed)

    total = over_visits(setting, law, paths, term)
    return replace(total, default=jnp.zeros_like(total.default))
