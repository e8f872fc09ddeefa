"""Types for what JAX passes to the rules of a primitive, where it has no public name for them."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias, cast

from jax.core import ShapedArray
from jax.interpreters import mlir

Places: TypeAlias = Sequence[int | None]
"""Where each array has the axis of a ``vmap``; None if the members share the array."""

Lowered: TypeAlias = Sequence[mlir.ir.Value]
"""The results of a lowering rule."""


class MappedAxis(Protocol):
    """The axis of a ``vmap``."""

    size: int


def operand_types(ctx: mlir.LoweringRuleContext) -> Sequence[ShapedArray]:
    """The types of the operands that are being lowered. Our primitives take only arrays."""
    return cast(Sequence[ShapedArray], ctx.avals_in)
