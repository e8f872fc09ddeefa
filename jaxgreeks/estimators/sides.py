"""The network on the two sides of a default boundary, as any payoff sees it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxgreeks._base.arrays import Block, epsilon
from jaxgreeks.clearing.cascade import Marked
from jaxgreeks.clearing.clear import Settlement, pay_out
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.crossing import Crossing
from jaxgreeks.estimators.setting import Paths, Setting

T = TypeVar("T")


def on_side(system: System, external: Block, gross: Block, solvent: Marked) -> Settlement:
    """What firms that hold ``gross`` pay, if each is kept on the side that ``solvent`` says.

    They stay just clear of the boundary, so that a payoff may tell a default by ``equity > 0`` or
    by a debt that is not paid in full.
    """
    gap, debt = max(1e-8, 16 * epsilon()), system.total_debt
    above, below = jnp.maximum(gross, debt * (1 + gap)), jnp.clip(gross, 0, debt * (1 - gap))
    gross = jnp.where(solvent, above, below)
    return pay_out(system, jnp.minimum(external, gross), gross)


def step_across(
    setting: Setting, paths: Paths, crossing: Crossing, payoff: Callable[[Block, Settlement], T]
) -> T:
    """:meth:`Crossing.step` for any payoff, in a network that is treated as one component."""
    system, law, shocks, edge, *lost = jax.lax.stop_gradient(
        (
            setting.system,
            setting.law,
            paths.shocks,
            crossing.edge,
            crossing.first_round,
            crossing.cascade,
        )
    )
    assets = law.assets(shocks) * jnp.exp(law.deviation * edge.move)
    gross, solvent = system.total_debt + edge.margin, edge.margin >= 0
    before = payoff(assets, on_side(system, edge.external, gross, solvent))
    first, whole = (
        payoff(assets, on_side(system, edge.external, gross - x.income, solvent & ~x.defaults))
        for x in lost
    )
    density, later_density = crossing.density[:1], crossing.later_density[:1]
    return jax.tree.map(
        lambda before, first, whole: density * (before - first) + later_density * (first - whole),
        before,
        first,
        whole,
    )
