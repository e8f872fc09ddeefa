"""The clearing fixed point as a primitive, differentiated by the implicit function theorem.

At the fixed point ``v = F(v, p)``, a change of the parameters ``p`` gives ``(I - B) dv = dF``, with
``B`` the Jacobian of ``F`` in ``v``. The solve goes through ``custom_linear_solve``, so this one
rule serves forward and reverse mode and both solvers, and no iteration is ever differentiated.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax

from jaxgreeks._base.arrays import Block, standard_promotion
from jaxgreeks.clearing.equation import slopes, value_map
from jaxgreeks.clearing.solvers import solve_linear, solve_values
from jaxgreeks.clearing.system import System


def firm_values(system: System, external: Block) -> Block:
    """What each firm holds at clearing, before default costs. NaN marks a failed solve."""
    if not system.held:
        return external
    return differentiable(system, external, solve_values(system, external))


@eqx.filter_custom_jvp
def differentiable(system: System, external: Block, value: Block) -> Block:
    """``value``, which solves the clearing equation, with the derivative of that solution."""
    return value


@differentiable.def_jvp
@standard_promotion
def _implicit_rule(primals: tuple[System, Block, Block], tangents: Any) -> tuple[Block, Block]:
    system, external, _ = primals
    value = differentiable(*primals)
    _, push = eqx.filter_jvp(lambda s, a: value_map(s, a, value), primals[:2], tangents[:2])
    if push is None:
        return value, jax.numpy.zeros_like(value)
    return value, propagate(system, slopes(system, external, value), push)


def propagate(system: System, slopes: Sequence[Block], push: Block) -> Block:
    """``(I - B)^-1 push``, where ``B x = income(slopes * x)``: a push and all its later rounds."""
    if not system.held:
        return push
    return jax.lax.custom_linear_solve(
        lambda x: x - system.income([slope * x for slope in slopes]),
        push,
        solve=lambda _, b: solve_linear(system, slopes, False, b),
        transpose_solve=lambda _, b: solve_linear(system, slopes, True, b),
    )
