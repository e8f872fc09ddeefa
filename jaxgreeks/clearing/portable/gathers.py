"""On a CPU, iterate by row gathers where a dense holdings matrix turns out to be mostly zeros."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp

from jaxgreeks._base import planner
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.holdings import Dense, Sparse
from jaxgreeks.clearing.system import System

T = TypeVar("T")

_WIDTHS = (8, 12)  # entries in a row
_LEAST_FIRMS = 40  # with fewer, a matrix product is as fast


def _first_entries(width: int, dense: Dense) -> Sparse:
    seen = jnp.cumsum(dense.matrix != 0, axis=1, dtype=jnp.int32)
    column = jnp.sum(seen <= jnp.arange(width)[:, None, None], axis=2, dtype=jnp.int32)
    weight = dense.matrix.at[jnp.arange(dense.rows), column].get(mode="fill", fill_value=0)
    no_index = jnp.zeros(0, jnp.int32)
    return Sparse(column % dense.rows, weight, (no_index, no_index, weight[0, :0]))


def with_gathers(iteration: Callable[[System], T], system: System, transposed: bool = False) -> T:
    """``iteration(system)``, which uses only the holdings, or only their transposes."""
    side = "transposed" if transposed else "holdings"
    matrices = getattr(system, side)
    dense = all(isinstance(matrix, Dense) for matrix in matrices)
    if system.firms < _LEAST_FIRMS or not dense or not planner.hardware().cpu:
        return iteration(system)
    longest = jnp.stack([jnp.count_nonzero(m.matrix, axis=1) for m in matrices]).max()

    def by_gathers(width: int) -> T:
        narrow = tuple(_first_entries(width, matrix) for matrix in matrices)
        return iteration(replace(system, **{side: narrow}))  # type: ignore[arg-type]

    ways = [*(partial(by_gathers, width) for width in _WIDTHS), partial(iteration, system)]
    return jax.lax.switch(batch_max(jnp.sum(longest > jnp.array(_WIDTHS))), ways)
