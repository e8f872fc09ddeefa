"""From balance-sheet columns and holdings to the model's debts, shares and external assets."""

import re
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxgreeks._base.messages import notice
from jaxgreeks.io.holdings import EQUITY
from jaxgreeks.io.identities import check_identities, unread_equity
from jaxgreeks.io.layouts.table import Table

_DENSE_UP_TO = 200  # firms
_ROUNDING = 1e-5  # the relative gap that rounded loans may leave to their total


def debt_columns(table: Table) -> list[str]:
    """The columns that state the debt, senior first; none if it is total assets less equity."""
    found = []
    for stem in ("debt", "external_liabilities"):
        ranked = {key for key in table.columns if re.fullmatch(rf"{stem}_\d+", key)}
        expected = [f"{stem}_{rank + 1}" for rank in range(len(ranked))]
        if ranked != set(expected):
            raise ValueError(
                f"{table.grid.source}: ranks are numbered from 1 without gaps, but the columns "
                f"are {', '.join(sorted(ranked))}"
            )
        if ranked:
            found.append(expected)
        if stem in table:
            found.append([stem])
    if len(found) > 1:
        raise ValueError(
            f"{table.grid.source} has both {found[0][0]!r} and {found[1][0]!r}; keep one of them"
        )
    if not found and not ("total_assets" in table and "equity" in table):
        table.require("debt", "external_liabilities")
    return found[0] if found else []


def _by_issuer(entries: pd.DataFrame, shape: tuple[int, int]) -> np.ndarray:
    total = np.zeros(shape)
    np.add.at(total, (entries["claim"].to_numpy() - 1, entries["issuer"]), entries["size"])
    return total


def _unlisted(table: Table, column: str, listed: np.ndarray, counts_as: str) -> np.ndarray:
    """The part of a stated interbank total that the holdings do not cover."""
    if column not in table:
        return np.zeros_like(listed)
    stated = table.numbers(column, may_be_empty=True)
    rest = np.nan_to_num(stated - listed)
    rest[np.abs(rest) <= _ROUNDING * (listed + 1e-4 * listed.max())] = 0
    over = rest < 0
    table.refuse(column, over, f"is less than the {listed[np.argmax(over)]:.10g} in the holdings")
    if rest.any():
        amount = f"{rest.sum():,.0f}" if rest.sum() >= 1e4 else f"{rest.sum():.6g}"
        cause = (
            f"the holdings leave {amount} of {column!r} without a counterparty; it counts"
            if listed.any()
            else f"no loans are given, so all {amount} of {column!r} count"
        )
        notice(f"{table.grid.source}: {cause} as {counts_as}")
    return rest


def _includes_equity(table: Table, columns: list[str]) -> bool:
    """Whether the debt is to be replaced: many balance sheets count equity among liabilities."""
    if columns != ["debt"] or "total_assets" not in table or "external_assets" in table:
        return False
    if not np.allclose(table.numbers("debt"), table.written("total_assets", True)[0], _ROUNDING, 0):
        return False
    outcome = (
        ", as it does if it includes equity; the debt is taken as assets less equity"
        if "equity" in table
        else " and is read as debt; if it includes equity, subtract that"
    )
    notice(f"{table.grid.source}: {table.heading('debt')!r} equals the total assets{outcome}")
    return "equity" in table


def nominal_debt(table: Table, entries: pd.DataFrame) -> np.ndarray:
    """Each firm's total debt, ``[ranks, firms]``."""
    columns = debt_columns(table)
    if columns and not _includes_equity(table, columns):
        debt = np.array([table.numbers(column) for column in columns])
    else:
        columns = ["total_assets"]
        debt = (table.numbers("total_assets") - table.numbers("equity", low=-np.inf))[None]
        table.refuse("equity", debt[0] < 0, "is more than the firm's total assets")
    owed = entries[entries["claim"] != EQUITY]
    borrowed = _by_issuer(owed[~owed["is_fraction"]], debt.shape)
    held = _by_issuer(owed[owed["is_fraction"]], debt.shape)
    external = columns[0].startswith("external")
    if external:
        for column, shares in zip(columns, held, strict=True):
            table.refuse(
                column,
                shares > 1 - 1e-12,
                "cannot give the firm's debt, since other firms hold 100% of it or more; state "
                "the total in a column 'debt'",
            )
        debt = (debt + borrowed) / (1 - held)
    inside = borrowed + held * debt
    rest = _unlisted(table, "interbank_liabilities", inside.sum(axis=0), "external liabilities")
    if external and rest.any():
        if len(debt) > 1 or held.any():
            table.refuse("interbank_liabilities", rest > 0, "must equal the firm's listed loans")
        debt = debt + rest
    for column, nominal, claimed in zip(columns, debt, inside, strict=True):
        over = claimed > nominal * (1 + 1e-12)
        if over.any():
            i = int(np.argmax(over))
            raise ValueError(
                f"{table.where(column)(i)}: {table.text('name')[i]!r} has debt of "
                f"{nominal[i]:.10g}, but other firms hold {claimed[i]:.10g} of it, which is more "
                "than 100%"
            )
    twice = "total_assets" in table and "external_assets" in table
    if twice or "equity" in table or unread_equity(table):
        lent = _lent(table, entries, debt)
        if "interbank_assets" in table:
            lent = np.fmax(lent, table.numbers("interbank_assets", may_be_empty=True))
        lent[entries["holder"][entries["claim"] == EQUITY]] = np.nan
        check_identities(table, debt.sum(axis=0), lent)
    return debt


def as_loans(entries: pd.DataFrame, debt: np.ndarray) -> pd.DataFrame:
    """The holdings of debt, with their face value as their size."""
    owed = entries[entries["claim"] != EQUITY]
    face = np.where(owed["is_fraction"], debt[owed["claim"].to_numpy() - 1, owed["issuer"]], 1)
    return owed.assign(size=owed["size"] * face, is_fraction=False)


def _lent(table: Table, entries: pd.DataFrame, debt: np.ndarray) -> np.ndarray:
    """The face value of each firm's loans to the others."""
    loans = as_loans(entries, debt)
    return np.bincount(loans["holder"], loans["size"], len(table)).astype(float)


def book_equity(table: Table, entries: pd.DataFrame, debt: np.ndarray) -> np.ndarray:
    """Assets less debt, with loans at face value."""
    if (entries["claim"] == EQUITY).any():
        table.require("equity", advice=", and shares held in other firms have no book value")
    return external_assets(table, entries, debt) + _lent(table, entries, debt) - debt.sum(axis=0)


def holdings_matrices(entries: pd.DataFrame, debt: np.ndarray) -> list[Any]:
    """The shares held of equity and of each rank. Only a small network's are dense."""
    n = debt.shape[1]
    matrices = []
    for claim in range(len(debt) + 1):
        part = entries[entries["claim"] == claim]
        holder, issuer, size = (part[key].to_numpy() for key in ("holder", "issuer", "size"))
        shares = size / np.where(part["is_fraction"], 1, debt[claim - 1, issuer])
        if n <= _DENSE_UP_TO:
            matrices.append(np.bincount(holder * n + issuer, shares, n * n).reshape(n, n))
        else:
            matrices.append(scipy.sparse.csr_array((shares, (holder, issuer)), shape=(n, n)))
    return matrices


def external_assets(table: Table, entries: pd.DataFrame, debt: np.ndarray) -> np.ndarray:
    """Each firm's assets outside the network."""
    column = table.require("external_assets", "total_assets")
    lent = _lent(table, entries, debt)
    rest = _unlisted(table, "interbank_assets", lent, "external assets")
    if column == "external_assets":
        return table.numbers(column) + rest
    if (entries["claim"] == EQUITY).any():
        raise ValueError(
            f"{table.grid.source}: with equity holdings, 'total_assets' does not say how much is "
            "external; add a column 'external_assets'"
        )
    total = table.numbers(column)
    table.refuse(column, lent > total * (1 + 1e-12), "is less than the firm's loans to others")
    return np.maximum(total - lent, 0)
