"""How each derivative of the estimate is taken, so that none has a bias.

- A first derivative of a price is pathwise: autodiff of the mean. Default costs add the boundary
  term of ``boundaries``.
- Every further derivative, and the first one of a probability, is a likelihood ratio: the assets
  stand still and the market moves their density (``Law.freeze``). This cannot cover the network, on
  which the density does not depend.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax

from jaxgreeks._base.arrays import standard_promotion
from jaxgreeks._base.guards import refuse_derivative
from jaxgreeks.estimators.boundaries import boundary_term, find_boundaries
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import Sums, block_sums, clear_paths

_SECOND_ORDER = (
    "a second derivative whose outer step moves the network (debts, holdings or recoveries) cannot "
    "be estimated without bias. For a mixed derivative, differentiate in the network first and in "
    "the market second"
)


def fix_network(setting: Setting, message: str) -> Setting:
    """The same setting, but a derivative in the network raises ``message``."""
    return replace(setting, system=refuse_derivative(setting.system, message=message))


def likelihood_ratio_sums(setting: Setting, paths: Paths) -> Sums:
    """A block's sums, with derivatives of every order in the market."""
    paths = paths.frozen(setting.law)
    return block_sums(setting, paths, jax.lax.stop_gradient(clear_paths(setting, paths)))


@eqx.filter_custom_jvp
def price_sums(setting: Setting, paths: Paths) -> Sums:
    """A block's sums, whose prices are differentiable to any order."""
    return block_sums(setting, paths, clear_paths(setting, paths))


@price_sums.def_jvp
@standard_promotion
def _price_sums_rule(primals: tuple[Setting, Paths], tangents: Any) -> tuple[Sums, Sums]:
    base, drawn = fix_network(primals[0], _SECOND_ORDER), primals[1]
    if jax.tree.leaves(tangents[1].shocks):
        raise NotImplementedError("prices have no derivative in normals; use clear on the paths")

    def first_order(setting: Setting) -> Sums:
        if setting.system.recovery is None:
            paths = drawn.frozen(base.law)
            return block_sums(setting, paths, clear_paths(setting, paths))
        # Correlation ties the components together, so it cannot use their separate visits.
        density = replace(base.law, correlation=setting.law.correlation)
        paths = drawn.frozen(density)
        cleared = clear_paths(setting, paths)
        boundaries = find_boundaries(setting, density, paths, cleared)
        sums = block_sums(setting, paths, cleared, boundaries)
        steps = boundary_term(setting, paths, cleared, boundaries)
        return replace(sums, payoffs=sums.payoffs + steps)

    tangent = eqx.filter_jvp(first_order, (base,), (tangents[0],))[1]
    value = price_sums(*primals)
    return value, jax.tree.map(
        lambda x, dx: 0 * jax.lax.stop_gradient(x) if dx is None else dx, value, tangent
    )
