"""Checks of a network that run on the device, for values that no constructor saw.

Traced values and those set by ``eqx.tree_at`` or an optimiser bypass the constructors' checks.
"""

import jax.numpy as jnp

from jaxgreeks._base.causes import cause
from jaxgreeks._base.guards import Check, outside
from jaxgreeks.clearing.holdings import Dense
from jaxgreeks.clearing.system import System

_BUMP = 1e-4  # shares may miss their range by this much, so finite differences work at its edge

_DEBT = cause(ValueError, "debt of firm {name} is negative, NaN or infinite")
_HOLDING = cause(ValueError, "a holdings matrix has an entry that is negative, NaN or infinite")
_SELF_HOLDING = cause(
    ValueError, "firm {name} holds its own equity or debt; self-holdings are not allowed"
)
_OVER_HELD = cause(
    ValueError, "more than 100% of the equity or debt of firm {name} is held by other firms"
)
_RECOVERY = cause(ValueError, "a recovery of firm {name} is not between 0 and 1")
FAILED_SOLVE = cause(
    RuntimeError,
    "the clearing solve did not converge to a finite result or derivative. This happens when a "
    "group of firms owns all of its own equity, when a group holds all of its own debt and has no "
    "external assets, or when values overflow; check the holdings, or enable float64",
)


def network_checks(system: System) -> list[Check]:
    """What can be wrong with the network's values."""
    checks = [(outside(rank), _DEBT) for rank in system.debt]
    for matrix in (*system.holdings, *([] if system.exposure is None else [system.exposure])):
        checks += [(outside(entries, -_BUMP).any(), _HOLDING) for entries in matrix.entries()]
    for matrix, share in zip(system.holdings, system.share_held, strict=True):
        if isinstance(matrix, Dense):
            checks.append((jnp.diagonal(matrix.matrix) > _BUMP, _SELF_HOLDING))
        checks.append((share > 1 + _BUMP, _OVER_HELD))
    return checks + [(outside(x, -_BUMP, 1 + _BUMP), _RECOVERY) for x in system.recovery or ()]
