"""The clearing fixed point as a primitive, differentiated by the implicit function theorem.

At the fixed point ``v = F(v, p)``, a change of the parameters ``p`` gives ``(I - B) dv = dF``, with
``B`` the Jacobian of ``F`` in ``v``. The solve goes through ``custom_linear_solve``, so this one
rule serves forward and reverse mode, and no iteration is ever differentiated.
"""

from typing import Any

import equinox as eqx
import jax

from jaxgreeks.clearing.equation import held_only, slopes, value_map
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.clearing.linear import feedback, solve_linear
from jaxgreeks.clearing.solver import solve_values
from jaxgreeks.clearing.system import System


@eqx.filter_custom_jvp
def _fixed_point(system: System, external: Block) -> Block:
    return solve_values(system, external)


@_fixed_point.def_jvp
def _fixed_point_jvp(primals: tuple[System, Block], tangents: Any) -> tuple[Block, Block]:
    system, external = primals
    value = _fixed_point(system, external)
    _, push = eqx.filter_jvp(lambda s, a: value_map(s, a, value), primals, tangents)
    if push is None:
        return value, jax.numpy.zeros_like(value)
    slope = held_only(system, slopes(system, external, value))
    return value, jax.lax.custom_linear_solve(
        lambda x: x - feedback(system.forward.kernels, slope, False, x),
        push,
        solve=lambda _, b: solve_linear(system, slope, False, b),
        transpose_solve=lambda _, b: solve_linear(system, slope, True, b),
    )


def firm_values(system: System, external: Block) -> Block:
    """What each firm holds at clearing, before default costs. NaN marks a failed solve."""
    return _fixed_point(system, external) if system.held else external
