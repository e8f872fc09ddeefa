"""How each derivative of an estimate is taken, so that none has a bias.

- A first derivative is pathwise: autodiff of the mean. If the payoff steps where a firm defaults,
  as all claims do with default costs, the boundary term of ``boundaries`` is added.
- Every further derivative is a likelihood ratio: the assets stand still and the market moves their
  density (``Law.freeze``). So is the first one of a payoff that steps elsewhere. This cannot cover
  the network, on which the density does not depend.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jaxgreeks._base.arrays import Block, standard_promotion
from jaxgreeks._base.guards import refuse_derivative
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.components import Connected
from jaxgreeks.estimators.boundaries import Boundaries, boundary_term, find_boundaries
from jaxgreeks.estimators.crossing import Crossing
from jaxgreeks.estimators.payoffs import step_in_payoffs
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sides import step_across
from jaxgreeks.estimators.sums import Sums, block_sums, clear_paths
from jaxgreeks.estimators.visits import FEWER_VISITS, VISITS

T = TypeVar("T")

Payoff = Callable[[Setting, Block, Settlement, PyTree], PyTree]
"""Of the assets, their clearing and arrays of its own. It gives arrays ``[..., rows, paths]``."""

_SECOND_ORDER = (
    "a second derivative whose outer step moves the network (debts, holdings or recoveries) or a "
    "contract's own arrays cannot be estimated without bias. For a mixed derivative, differentiate "
    "in those first and in the market second"
)


def fix_network(setting: Setting, message: str) -> Setting:
    """The same setting, but a derivative in the network raises ``message``."""
    return replace(setting, system=refuse_derivative(setting.system, message=message))


def _moving_paths(
    base: Setting, setting: Setting, drawn: Paths, visits: int
) -> tuple[Paths, Settlement, Boundaries | None]:
    """The paths for a first derivative in ``setting``, and further ones in ``base``, its equal.

    Args:
        visits: To default boundaries, on each path of a large network; 0 if nothing steps there.
    """
    fixed = drawn.frozen(base.law)
    if not visits:
        return fixed, clear_paths(setting, fixed), None
    # Correlation ties the firms' boundaries together, so it cannot use their separate visits.
    paths = drawn.frozen(replace(base.law, correlation=setting.law.correlation))
    cleared = clear_paths(setting, paths)
    return paths, cleared, find_boundaries(setting, base.law, fixed, cleared, visits)


def _tangent(function: Callable[..., T], at: tuple, tangents: tuple, value: T) -> T:
    """The derivative of ``function``, with zeros where ``value`` does not move."""
    tangent = eqx.filter_jvp(function, at, tangents)[1]
    return jax.tree.map(lambda x, dx: jnp.zeros_like(x) if dx is None else dx, value, tangent)


def _refuse_normals(tangent: Paths) -> None:
    if jax.tree.leaves(tangent.shocks):
        raise NotImplementedError("a Monte Carlo mean has no derivative in its normals")


@eqx.filter_custom_jvp
def price_sums(setting: Setting, paths: Paths) -> Sums:
    """A block's sums, whose prices are differentiable to any order."""
    return block_sums(setting, paths, clear_paths(setting, paths))


@price_sums.def_jvp
@standard_promotion
def _price_sums_rule(
    primals: tuple[Setting, Paths], tangents: tuple[Setting, Paths]
) -> tuple[Sums, Sums]:
    base, drawn = fix_network(primals[0], _SECOND_ORDER), primals[1]
    _refuse_normals(tangents[1])

    def first_order(setting: Setting) -> Sums:
        visits = 0 if setting.system.recovery is None else VISITS
        paths, cleared, boundaries = _moving_paths(base, setting, drawn, visits)
        sums = block_sums(setting, paths, cleared, boundaries)
        if boundaries is None:
            return sums
        steps = boundary_term(
            setting, paths, cleared, boundaries, lambda crossing: crossing.step(step_in_payoffs)
        )
        steps = replace(steps, default=jnp.zeros_like(steps.default))
        return replace(sums, payoffs=sums.payoffs + steps)

    value = price_sums(*primals)
    return value, _tangent(first_order, (base,), tangents[:1], value)


@eqx.filter_custom_jvp
def any_sums(
    setting: Setting,
    paths: Paths,
    arrays: PyTree,
    elsewhere: Bool[Array, " rows"] | None,
    *,
    payoff: Payoff,
    steps: bool,
) -> PyTree:
    """A block's sums of any payoff, differentiable to any order in the market.

    Args:
        arrays: The payoff's own.
        elsewhere: The rows that step where no firm defaults. The caller must refuse their
            derivatives in the network, and in any arrays that move such a step.
        steps: Whether it may step at a default that has no costs.
    """
    cleared = clear_paths(setting, paths)
    values = payoff(setting, setting.law.assets(paths.shocks), cleared, arrays)
    return paths.fold(values, paths.weight)


@any_sums.def_jvp
@standard_promotion
def _any_sums_rule(
    primals: tuple[Setting, Paths, PyTree, Array | None],
    tangents: tuple[Setting, Paths, PyTree, None],
    *,
    payoff: Payoff,
    steps: bool,
) -> tuple[PyTree, PyTree]:
    base, drawn, elsewhere = fix_network(primals[0], _SECOND_ORDER), primals[1], primals[3]
    base_arrays = refuse_derivative(primals[2], message=_SECOND_ORDER)
    _refuse_normals(tangents[1])

    def step(paths: Paths, crossing: Crossing) -> PyTree:
        return step_across(
            base, paths, crossing, lambda assets, side: payoff(base, assets, side, base_arrays)
        )

    def first_order(setting: Setting, arrays: PyTree) -> PyTree:
        # A payoff may join firms that no holding does, so they are visited one at a time.
        setting = replace(setting, components=Connected())
        visits = FEWER_VISITS if steps or setting.system.recovery is not None else 0
        paths, cleared, boundaries = _moving_paths(base, setting, drawn, visits)
        assets, weight = setting.law.assets(paths.shocks), paths.weight_under(setting.law)
        sums = paths.fold(payoff(setting, assets, cleared, arrays), weight)
        if boundaries is not None:
            term = boundary_term(setting, paths, cleared, boundaries, lambda x: step(paths, x))
            sums = jax.tree.map(jnp.add, sums, term)
        if elsewhere is None:
            return sums
        values = payoff(setting, *jax.lax.stop_gradient((assets, cleared)), arrays)
        ratio = drawn.fold(values, drawn.frozen(setting.law).weight_under(setting.law))
        return jnp.where(elsewhere[:, None], ratio, sums)

    value = any_sums(*primals, payoff=payoff, steps=steps)
    return value, _tangent(first_order, (base, base_arrays), (tangents[0], tangents[2]), value)


def _defaults(setting: Setting, assets: Block, cleared: Settlement, arrays: None) -> Block:
    return (~cleared.solvent).astype(assets.dtype)


def _frozen_sums(setting: Setting, paths: Paths) -> Sums:
    paths = paths.frozen(setting.law)
    return block_sums(setting, paths, jax.lax.stop_gradient(clear_paths(setting, paths)))


@eqx.filter_custom_jvp
def default_sums(setting: Setting, paths: Paths) -> Sums:
    """A block's sums, whose defaults are differentiable to any order.

    In the market that is a likelihood ratio, which the controls make precise without any visit.
    """
    return block_sums(setting, paths, clear_paths(setting, paths))


@default_sums.def_jvp
@standard_promotion
def _default_sums_rule(
    primals: tuple[Setting, Paths], tangents: tuple[Setting, Paths]
) -> tuple[Sums, Sums]:
    base, paths = fix_network(primals[0], _SECOND_ORDER), primals[1]
    _refuse_normals(tangents[1])

    def first_order(setting: Setting) -> Sums:
        sums = _frozen_sums(replace(base, law=setting.law), paths)
        if not jax.tree.leaves(tangents[0].system):
            return sums
        moved = replace(base, system=setting.system)
        steps = any_sums(moved, paths, None, None, payoff=_defaults, steps=True)
        return replace(sums, payoffs=replace(sums.payoffs, default=sums.payoffs.default + steps))

    value = default_sums(*primals)
    return value, _tangent(first_order, (base,), tangents[:1], value)
