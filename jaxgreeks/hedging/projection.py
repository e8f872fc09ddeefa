"""Put a network back among the valid ones after a step of an optimiser.

The nearest shares ``x`` to ``y`` that are not negative and have given totals are

    x[i, j] = max(y[i, j] - a[i] * debt[j] - b[j], 0),

where ``a`` and ``b`` are the multipliers of what each firm lends and of how much of it is held.
They are found in turn, each exactly given the other.
"""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import epsilon, standard_promotion
from jaxgreeks.model.network import Holdings, Network, claim_holdings
from jaxgreeks.model.sparse import SparseMatrix, pattern_of

_MOST_EQUITY = 0.999  # with all of it held inside, a group's equity may have no finite value
_MOST_ROUNDS = 100_000

Entries = Float[Array, " entries"]


class _Margin(NamedTuple):
    """The entries of a matrix, grouped by row or by column, each with a weight."""

    group: Array
    weight: Entries
    groups: int

    def sum(self, x: Entries) -> Array:
        return jax.ops.segment_sum(self.weight * x, self.group, self.groups)

    def multiplier(self, y: Entries, total: Array) -> Entries:
        """``t * weight``, with the ``t`` for which ``max(y - t * weight, 0)`` sums to ``total``.

        Michelot's method: drop the entries that the shift makes negative, until none is left.
        """

        def shift(kept: Array) -> Entries:
            size = self.sum(jnp.where(kept, self.weight, 0))
            t = (self.sum(jnp.where(kept, y, 0)) - total) / jnp.where(size > 0, size, 1)
            return t[self.group] * self.weight

        def drop(state: tuple) -> tuple:
            kept = state[0] & (y >= shift(state[0]))
            return kept, jnp.any(kept != state[0])

        return shift(jax.lax.while_loop(lambda s: s[1], drop, (self.weight > 0, True))[0])


def _entries(matrix: Holdings) -> tuple[Array, ...]:
    """The stored values, with their rows and columns."""
    if isinstance(matrix, SparseMatrix):
        pattern = pattern_of(matrix)
        return matrix.data, jnp.asarray(pattern.row), jnp.asarray(pattern.col)
    return matrix.ravel(), *(x.ravel() for x in jnp.indices(matrix.shape))


def _with_entries(matrix: Holdings, values: Entries) -> Holdings:
    return jax.tree.map(lambda stored: values.reshape(stored.shape), matrix)


def _within(matrix: Holdings, most: float) -> Holdings:
    """The nearest shares without self-holdings whose columns sum to at most ``most``."""
    y, row, column = _entries(matrix)
    columns = _Margin(column, (row != column).astype(y.dtype), matrix.shape[1])
    x = jnp.maximum(y, 0) * columns.weight
    over = columns.sum(x) > most + 4 * epsilon()
    x = jnp.maximum(x - jnp.where(over[column], columns.multiplier(x, jnp.asarray(most)), 0), 0)
    return _with_entries(matrix, x / jnp.where(over, columns.sum(x) / most, 1)[column])


def _with_totals(matrix: Holdings, model: Holdings, debt: Array) -> tuple[Holdings, Array]:
    """The nearest shares with the totals of ``model``, and whether they were not found."""
    y, row, column = _entries(matrix)
    given, firms = _entries(model)[0], len(debt)
    borrowed = jax.ops.segment_sum(given, column, firms)
    lent = jax.ops.segment_sum(given * debt[column], row, firms)
    allowed = (row != column) & (borrowed[column] > 0) & ((lent[row] > 0) | (debt[column] == 0))
    weight = allowed.astype(y.dtype)
    rows, columns = _Margin(row, weight * debt[column], firms), _Margin(column, weight, firms)

    def balance(state: tuple) -> tuple:
        by_row = rows.multiplier(y - state[0], lent)
        by_column = columns.multiplier(y - by_row, borrowed)
        x = jnp.maximum(y - by_row - by_column, 0) * weight
        # Rounding grows with the step that is undone, which may dwarf a small firm's loans.
        noise = 8 * epsilon() * rows.sum(jnp.where(x > 0, jnp.abs(y) + jnp.abs(by_column), 0))
        missed = jnp.abs(rows.sum(x) - lent) > max(1e-11, 16 * epsilon()) * lent + noise
        return by_column, x, missed.any(), state[3] + 1

    start = (jnp.zeros_like(y), y, jnp.array(True), 0)
    _, x, missed, _ = jax.lax.while_loop(lambda s: s[2] & (s[3] < _MOST_ROUNDS), balance, start)
    held = columns.sum(x)
    return _with_entries(matrix, x * (borrowed / jnp.where(held > 0, held, 1))[column]), missed


@jax.jit
@standard_promotion
def _project(network: Network, totals: Network | None) -> tuple[Network, guards.Fault]:
    equity, *ranks = claim_holdings(network)
    debt = jnp.maximum(network.debt, 0) if totals is None else totals.debt
    missed = jnp.array(False)
    owed: Any = None
    if network.debt_holdings is not None:
        if totals is None:
            owed = [_within(matrix, 1.0) for matrix in ranks if matrix is not None]
        else:
            parts: Any = (ranks, claim_holdings(totals)[1:], jnp.atleast_2d(debt))
            owed, misses = zip(*map(_with_totals, *parts), strict=True)
            missed = jnp.stack(misses).any()
        ranked = tuple if isinstance(network.debt_holdings, tuple) else jnp.stack
        owed = owed[0] if debt.ndim == 1 else ranked(owed)
    fields = {
        "debt": debt,
        "debt_holdings": owed,
        "equity_holdings": None if equity is None else _within(equity, _MOST_EQUITY),
        "asset_holdings": jax.tree.map(partial(jnp.maximum, 0), network.asset_holdings),
    }
    for key in ("recovery_external", "recovery_interbank"):
        fields[key] = jax.tree.map(lambda x: jnp.clip(x, 0, 1), getattr(network, key))
    if totals is not None:  # no rewiring changes these, though the gradient in them is not 0
        for key in ("recovery_external", "recovery_interbank"):
            kept = getattr(totals, key)
            fields[key] = jax.tree.map(
                lambda x, kept=kept: 0 * x + (1 if kept is None else kept), fields[key]
            )
        if len({jax.tree.structure(x.asset_holdings) for x in (totals, network)}) == 1:
            fields["asset_holdings"] = totals.asset_holdings
    fields = {key: value for key, value in fields.items() if value is not None}
    valid = eqx.tree_at(lambda n: [getattr(n, key) for key in fields], network, [*fields.values()])
    finite = jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(network)]).all()
    return valid, guards.fault_if(missed, 2, guards.fault_if(~finite, 1))


def _explain(code: int, _: int) -> Exception:
    if code == 1:
        return ValueError("the network holds NaN or infinity; check the gradient that moved it")
    return RuntimeError("no loans with the given totals were found; take a smaller step")


def project_network(network: Network, *, totals: Network | None = None) -> Network:
    """The nearest valid network, for use after each step of an optimiser.

    No firm holds itself, nothing is negative, recoveries are at most 1, and other firms hold at
    most all of a firm's debt and 99.9% of its equity. Sparse holdings keep their pattern. It works
    under ``jax.jit``, but has no derivative.

    Args:
        network: A network whose arrays an optimiser has moved.
        totals: A network of the same build, usually the one you started from. The result has its
            debts, recoveries and external assets, and each firm lends and borrows as much as
            there, in each rank. Only loans and shareholdings are free to move.
    """
    for given in (network, network if totals is None else totals):
        if not isinstance(given, Network):
            raise TypeError(f"network and totals must be Networks, not {type(given).__name__}")
    if totals is not None and _build(totals) != _build(network):
        raise ValueError("totals must have the same firms, ranks and kinds of holdings as network")
    message = "project_network has no derivative; apply it after the optimiser's step"
    valid, fault = _project(*guards.refuse_derivative((network, totals), message=message))
    return guards.checked(valid, fault, _explain)


def _build(network: Network) -> tuple:
    loans = (network.debt, network.debt_holdings)
    return network.names, jax.tree.structure(loans), [np.shape(x) for x in jax.tree.leaves(loans)]
