"""Iterate by row gathers where a dense holdings matrix turns out to be mostly zeros."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.matrices import Dense, Sparse
from jaxgreeks.clearing.system import System

T = TypeVar("T")

_WIDTH = 10  # entries in a row
_LEAST_FIRMS = 4 * _WIDTH  # with fewer, a matrix product is as fast


def _first_entries(dense: Dense) -> Sparse:
    seen = jnp.cumsum(dense.matrix != 0, axis=1, dtype=jnp.int32)
    column = jnp.sum(seen <= jnp.arange(_WIDTH)[:, None, None], axis=2, dtype=jnp.int32)
    weight = dense.matrix.at[jnp.arange(dense.rows), column].get(mode="fill", fill_value=0)
    no_index = jnp.zeros(0, jnp.int32)
    return Sparse(column % dense.rows, weight, (no_index, no_index, weight[0, :0]))


def with_gathers(iteration: Callable[[System], T], system: System, transposed: bool = False) -> T:
    """``iteration(system)``, which uses only the holdings, or only their transposes."""
    side = "transposed" if transposed else "holdings"
    matrices = getattr(system, side)
    if system.firms < _LEAST_FIRMS or not all(isinstance(m, Dense) for m in matrices):
        return iteration(system)
    longest = jnp.stack([jnp.count_nonzero(m.matrix, axis=1) for m in matrices]).max()

    def by_gathers() -> T:
        return iteration(replace(system, **{side: tuple(map(_first_entries, matrices))}))  # type: ignore[arg-type]

    return jax.lax.cond(batch_max(longest > _WIDTH), lambda: iteration(system), by_gathers)
