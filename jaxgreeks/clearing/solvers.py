"""The two solvers behind one pair of functions: the native kernel, and JAX (see ``portable/``).

Neither result carries a derivative; ``implicit`` adds it.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base import native
from jaxgreeks._base.arrays import Block
from jaxgreeks.clearing.portable import linear, values
from jaxgreeks.clearing.system import System


def solve_values(system: System, external: Block) -> Block:
    """The greatest fixed point of the clearing equation, or NaN where the solve fails."""

    def on_kernel(system: System, external: Block) -> list[Array]:
        network = system.for_kernel(system.tolerances[0])
        return native.call("solve_values", [external], *network, external)

    def in_jax(system: System, external: Block) -> list[Array]:
        return [values.solve(system, external)]

    return native.either(on_kernel, in_jax, system, external)[0]


def solve_linear(system: System, slopes: Sequence[Block], transpose: bool, b: Block) -> Block:
    """The solution of ``(I - B) x = b`` or its transpose, or NaN where there is none."""

    def on_kernel(system: System, blocks: Any) -> list[Array]:
        name = "solve_adjoint" if transpose else "solve_tangent"
        return native.call(name, blocks[:1], *system.for_kernel(system.tolerances[1]), *blocks)

    def in_jax(system: System, blocks: Any) -> list[Array]:
        return [linear.solve(system, blocks[1:], transpose, blocks[0])]

    blocks = (b, *(jnp.broadcast_to(slope, b.shape) for slope in system.held_only(slopes)))
    return native.either(on_kernel, in_jax, system, blocks)[0]
