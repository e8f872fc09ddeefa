"""The table of firms."""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from jaxgreeks.io import names
from jaxgreeks.io.grid import Dialect, Grid
from jaxgreeks.io.table import Schema, Table, find_table

MAX_FIRMS = 1_000_000
_STATISTICS = ("average", "mean", "median")

FIRMS = Schema(
    text={"name": ("bank_name", "firm_name", "bank", "firm")},
    numeric={
        "external_assets": ("external_asset", "extasset"),
        "external_liabilities": ("external_liability", "extliab"),
        "debt": ("total_debt", "total_liabilities"),
        "total_assets": (),
        "equity": ("book_equity",),
        "interbank_assets": (),
        "interbank_liabilities": ("ibliabtot",),
        "volatility": ("asset_volatility",),
        "market_cap": ("equity_value", "market_equity"),
        "equity_volatility": ("sigma_equity",),
        "recovery": (),
        "recovery_external": (),
        "recovery_interbank": (),
        "shock": (),
    },
)


def firms_table(grid: Grid, dialect: Dialect) -> Table:
    """One row for each firm, with distinct names and without totals."""
    table = find_table(grid, FIRMS, dialect)
    if table is None:
        raise ValueError(
            f"{grid.source}: found no header with columns such as 'name', 'external_assets' and "
            f"'debt'; row {grid.rows[0]} has {[cell[:40] for cell in grid.cells[0, :10]]}"
        )
    if "name" not in table and table.headings[0] == "":  # the index of a DataFrame
        table = replace(table, columns=table.columns | {"name": 0})
    table.require("name")
    if len(table) > MAX_FIRMS:
        raise ValueError(f"{grid.source} is too large: the limit is {MAX_FIRMS:,} firms")
    table = _without_totals(table)
    if not len(table):
        raise ValueError(f"{grid.source} has a header but no firms")
    names.check_distinct(table.text("name"), table.where("name"))
    return table


def _amounts(table: Table) -> np.ndarray:
    """The readable columns of money, ``[rows, columns]``, with NaN for empty cells."""
    columns = [np.full(len(table), np.nan)]
    for column in table.amounts:
        with suppress(ValueError):  # reported if and when the column is used
            columns.append(table.written(column, may_be_empty=True)[0])
    return np.column_stack(columns)


def _equals(amounts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Whether a row has amounts, and all of them equal ``sums`` but for rounding."""
    blank = np.isnan(amounts)
    close = np.abs(amounts - sums) <= 2e-3 * np.abs(amounts)
    return (blank | close).all(axis=-1) & ~blank.all(axis=-1)


def _without_totals(table: Table) -> Table:
    labels, amounts = table.text("name"), _amounts(table)
    if len(labels) < 2:
        return table
    hinted = [row for row, label in enumerate(labels) if names.hints_total(label)]
    said, totals = np.zeros((2, len(labels)), bool)
    running, start = np.nancumsum(np.vstack([0 * amounts[:1], amounts]), axis=0), 0
    for row in hinted:
        said[row] = names.says_total(labels[row])
        if said[row] or names.mentions_total(labels[row]):  # a subtotal of the rows above it
            above = _equals(amounts[row], running[row] - running[start])
            totals[row] = above or np.isnan(amounts[row]).all()
            start = row + 1 if totals[row] else start
    sums = ~totals & _equals(amounts, np.nansum(amounts[~totals], axis=0) - amounts)
    totals[hinted] |= sums[hinted] & (said[hinted] | (len(labels) > 2))
    doubtful = sums & (len(labels) > 3)
    doubtful[hinted] |= np.array([names.mentions_total(labels[row]) for row in hinted], bool)
    for place in np.flatnonzero(doubtful & ~totals & ~said)[:10].tolist():
        reason = "equals the sum of the other rows" if sums[place] else "is named like a total"
        warnings.warn(
            f"{table.where('name')(place)}: {labels[place]!r} {reason}; it is read as a firm, so "
            "remove it if it is a total",
            stacklevel=2,
        )
    for place in np.flatnonzero([label.lower() in _STATISTICS for label in labels]).tolist():
        warnings.warn(
            f"{table.where('name')(place)}: {labels[place]!r} is read as a firm, so remove it if "
            "it sums up the other rows",
            stacklevel=2,
        )
    table.refuse(
        "name",
        said & ~totals,
        "looks like a totals row, but is not the sum of the other rows; remove the row, or give "
        "the firm a longer name",
    )
    for line in table.grid.rows[totals]:
        message = f"{table.grid.source}, row {line}: skipped a totals row"
        warnings.warn(message, stacklevel=2)
    return table.take(~totals) if totals.any() else table
