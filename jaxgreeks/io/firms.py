"""The table of firms."""

import warnings
from dataclasses import replace

import numpy as np

from jaxgreeks.io import names
from jaxgreeks.io.grid import Dialect, Grid
from jaxgreeks.io.table import Schema, Table, find_table

MAX_FIRMS = 1_000_000

_SCHEMA = Schema(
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
    table = find_table(grid, _SCHEMA, dialect)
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


def _without_totals(table: Table) -> Table:
    labels = table.text("name")
    if len(labels) < 2:
        return table
    sums, blank = np.ones(len(labels), bool), np.ones(len(labels), bool)
    for column in table.amounts:
        try:
            values = table.written(column, may_be_empty=True)[0]
        except ValueError:
            continue  # reported if and when the column is used
        others = np.nansum(values) - values
        sums &= np.isnan(values) | (np.abs(values - others) <= 2e-3 * np.abs(values))
        blank &= np.isnan(values)
    sums &= ~blank
    said = np.array([names.hints_total(label) and names.says_total(label) for label in labels])
    totals = said & (sums | blank)
    for row in map(int, np.flatnonzero(sums & ~totals)):
        if len(labels) > 2 and names.hints_total(labels[row]):
            totals[row] = True
        elif len(labels) > 3:
            warnings.warn(
                f"{table.where('name')(row)}: the amounts of {labels[row]!r} equal the sum of the "
                "other rows; it is read as a firm, so remove it if it is a total",
                stacklevel=2,
            )
    table.refuse(
        "name",
        said & ~totals,
        "looks like a totals row, but is not the sum of the other rows; remove the row, or give "
        "the firm a longer name",
    )
    for row in np.flatnonzero(totals):
        message = f"{table.grid.source}, row {table.grid.rows[row]}: skipped a totals row"
        warnings.warn(message, stacklevel=2)
    return table.take(~totals)
