"""The table of firms."""

from dataclasses import replace

from jaxgreeks.io.cells import names
from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.layouts.schema import Schema, mapping_advice
from jaxgreeks.io.layouts.table import TERMS, Table, find_table
from jaxgreeks.io.layouts.totals import without_totals

MAX_FIRMS = 1_000_000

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
        "cds_spread": ("cds", "cds_spread_bp", "cds_spread_bps", "cds_bp", "cds_bps"),
        "default_probability": ("probability_of_default",),
        "drift": (),
        "loading": ("factor_loading",),
        **{
            f"{kind}_{x}": ()
            for kind in ("jump", "crash")
            for x in ("intensity", "mean", "deviation")
        },
    },
)
_FITTED = Schema(FIRMS.text | {"fitted": ()}, FIRMS.numeric | dict.fromkeys(TERMS, ()))


def firms_table(grid: Grid, dialect: Dialect) -> Table:
    """One row for each firm, with distinct names and without totals."""
    table = find_table(grid, _FITTED if _FITTED.fits(grid, "fitted") else FIRMS, dialect)
    if table is None and grid.cells.shape[1] > 1 and (grid.cells[:, 1:] != "").any():
        table = find_table(grid.transposed(), FIRMS, dialect)
    if table is None:
        raise ValueError(
            f"{grid.source}: found no header with columns such as 'name', 'external_assets' and "
            f"'debt'; row {grid.rows[0]} has {[cell[:40] for cell in grid.cells[0, :10]]}. For "
            f"each heading of your own, {mapping_advice('name')}"
        )
    for column, heading in dialect.columns.items():
        if heading and FIRMS.spelt(column) and FIRMS.spelt(column) not in table.schema.own:
            raise ValueError(
                f"{grid.source}: there is no heading {heading!r} to read as {column!r}"
            )
    if "name" not in table and table.headings[0].partition(":")[0] in (
        "",
        "columns",
    ):  # the index of a DataFrame
        table = replace(table, columns=table.columns | {"name": 0})
    table.require("name")
    if len(table) > MAX_FIRMS:
        raise ValueError(f"{grid.source} is too large: the limit is {MAX_FIRMS:,} firms")
    table = without_totals(table, "name")
    if not len(table):
        raise ValueError(f"{grid.source} has a header but no firms")
    names.check_distinct(table.text("name"), table.where("name"))
    return table
