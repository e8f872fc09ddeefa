"""Checks that run on the device, for values that no constructor saw.

Traced values and those set by ``eqx.tree_at`` or an optimiser bypass the constructors' checks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxgreeks._base.arrays import is_traced
from jaxgreeks._base.guards import Fault, fault_if
from jaxgreeks.clearing.kernels import Dense
from jaxgreeks.clearing.system import Inputs, System
from jaxgreeks.model.validation import firm_label

T = TypeVar("T")

_BUMP = 1e-4  # shares may miss their range by this much, so finite differences work at its edge


class Code(IntEnum):
    """What went wrong."""

    SOLVE = auto()
    DEGENERATE = auto()
    SINGULAR = auto()
    DEBT = auto()
    HOLDING = auto()
    SELF_HOLDING = auto()
    OVER_HELD = auto()
    RECOVERY = auto()
    ASSETS = auto()
    SPOT = auto()
    VOLATILITY = auto()
    TERM = auto()
    CORRELATION = auto()
    NORMALS = auto()


_BAD_INPUT = {
    Code.DEBT: "debt of {firm} is negative, NaN or infinite",
    Code.HOLDING: "a holdings matrix has an entry that is negative, NaN or infinite",
    Code.SELF_HOLDING: "{firm} holds its own equity or debt; self-holdings are not allowed",
    Code.OVER_HELD: "more than 100% of the equity or debt of {firm} is held by other firms",
    Code.RECOVERY: "a recovery of {firm} is not between 0 and 1",
    Code.ASSETS: "assets: entry {index} is negative, NaN or infinite",
    Code.SPOT: "spot of asset {index} is negative, NaN or infinite",
    Code.VOLATILITY: "volatility of asset {index} is negative, NaN or infinite",
    Code.TERM: "rate must be finite, and maturity finite and positive",
    Code.CORRELATION: (
        "correlation is not a correlation matrix for these assets: it must be symmetric and "
        "positive semidefinite, with a diagonal of 1"
    ),
    Code.NORMALS: "normals: row {index} has an entry that is NaN or infinite",
}
_NO_DERIVATIVE = {
    Code.DEGENERATE: (
        "this derivative cannot be estimated without bias: second derivatives, derivatives of "
        "default probabilities and Greeks with default costs need every asset to have a density, "
        "but the market has a zero volatility, a zero spot or a singular correlation"
    ),
    Code.SINGULAR: (
        "the derivative with respect to a singular correlation cannot be estimated without bias; "
        "differentiate with respect to the other fields of the market only"
    ),
}
_FAILED_SOLVE = (
    "the clearing solve did not converge to a finite result or derivative. This happens when a "
    "group of firms owns all of its own equity, when a group holds all of its own debt and has no "
    "external assets, or when values overflow; check the holdings, or enable float64"
)


@dataclass(frozen=True)
class Explainer:
    """Turns a fault into the exception to raise."""

    names: tuple[str, ...] | None = None

    def __call__(self, code: int, index: int) -> Exception:
        if code in _BAD_INPUT:
            template = _BAD_INPUT[Code(code)]
            firm = firm_label(self.names)(index) if "{firm}" in template else ""
            return ValueError(template.format(firm=firm, index=index))
        if code in _NO_DERIVATIVE:
            return NotImplementedError(_NO_DERIVATIVE[Code(code)])
        return RuntimeError(_FAILED_SOLVE)


def quick_then_thorough(
    run: Callable[[Inputs], tuple[T, Fault]], inputs: Inputs
) -> tuple[T, Fault]:
    """Run on known values without the Newton stage first: few networks need it, and it takes as
    long to compile as the rest."""
    result, fault = run(replace(inputs, thorough=False))
    # Known arguments still give a traced result inside another function's `jit`.
    return (
        run(inputs) if is_traced(fault) or np.asarray(fault)[0] == Code.SOLVE else (result, fault)
    )


def outside(values: Array, low: float = 0, high: float = float("inf")) -> Array:
    """Where ``values`` are not finite or not in ``[low, high]``."""
    return ~(jnp.isfinite(values) & (values >= low) & (values <= high))


def network_fault(system: System) -> Fault:
    """The first fault in the network's values."""
    fault = fault_if(outside(system.debt).any(axis=0), Code.DEBT)
    kernels = system.forward.kernels
    for kernel in (*kernels, *([] if system.exposure is None else [system.exposure])):
        for entries in kernel.entries():
            fault = fault_if(outside(entries, -_BUMP).any(), Code.HOLDING, fault)
    for kernel, share in zip(kernels, system.share_held, strict=True):
        if isinstance(kernel, Dense):
            fault = fault_if(jnp.diagonal(kernel.matrix) > _BUMP, Code.SELF_HOLDING, fault)
        fault = fault_if(share > 1 + _BUMP, Code.OVER_HELD, fault)
    for recovery in system.recovery or ():
        fault = fault_if(outside(recovery, -_BUMP, 1 + _BUMP), Code.RECOVERY, fault)
    return fault
