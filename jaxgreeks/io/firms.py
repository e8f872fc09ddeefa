"""The table of firms."""

import re
from dataclasses import replace

from jaxgreeks.io.cells import dates, names
from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.cells.notes import squeeze
from jaxgreeks.io.layouts.items import with_items_as_columns
from jaxgreeks.io.layouts.panel import Panel, as_panel
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema, mapping_advice
from jaxgreeks.io.layouts.table import TERMS, Table, find_table
from jaxgreeks.io.layouts.totals import without_totals
from jaxgreeks.io.maturities import without_tranches
from jaxgreeks.io.naming import check_spellings, without_row_numbers

MAX_FIRMS = 1_000_000

FIRMS = Schema(
    text={"name": ("bank_name", "firm_name", "bank", "firm"), "due": ("due_date",)},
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
        "target": ("target_default_probability",),
        "loading": ("factor_loading",),
        **{
            f"{kind}_{x}": ()
            for kind in ("jump", "crash")
            for x in ("intensity", "mean", "deviation")
        },
    },
    loose={
        "equity": tuple(
            f"{total}{owners}equity"
            for owners in ("", "stockholders_", "shareholders_")
            for total in ("total_", "")
            if total or owners
        )
    },
)
_FITTED = replace(
    FIRMS, text=FIRMS.text | {"fitted": ()}, numeric=FIRMS.numeric | dict.fromkeys(TERMS, ())
)


def _refuse_dates_as_names(table: Table) -> None:
    """One firm's accounts over time have the shape of a table of firms."""
    place = table.columns.get("name", 0)
    labels, heading = table.grid.cells[:HEADER_WITHIN, place], table.headings[place]
    says_so = dates.HEADING.fullmatch(squeeze(heading))
    years = all(re.fullmatch(r"(19|20)\d\d", label) for label in labels) and not heading
    written = not any(label.isdigit() for label in labels)
    if len(labels) > 1 and (says_so or years or written) and dates.are_dates(labels).all():
        raise ValueError(
            f"{table.grid.source}: the rows are named by dates, such as {labels[0]!r}, so this is "
            f"one firm over time; add a column 'name', or {mapping_advice('name')}; or "
            + table.grid.stated.advice(firm="NAME")
        )


def firms_panel(grid: Grid, dialect: Dialect) -> Panel:
    """The rows of all firms, on all dates."""
    grid = with_items_as_columns(grid, FIRMS.with_headings(dialect.columns, grid))
    table = find_table(grid, _FITTED if _FITTED.fits(grid, "fitted") else FIRMS, dialect)
    if table is None and grid.cells.shape[1] > 1 and (grid.cells[:, 1:] != "").any():
        table = find_table(grid.transposed(), FIRMS, dialect)
    if table is None:
        raise ValueError(
            f"{grid.source}: found no header with columns such as 'name', 'external_assets' and "
            f"'debt'; {grid.opening}. For each heading of your own, {mapping_advice('name')}"
        )
    for column, heading in dialect.columns.items():
        missing = heading and FIRMS.spelt(column) not in (None, *table.schema.own)
        if missing and column not in dialect.elsewhere:
            raise ValueError(
                f"{grid.source}: there is no heading {heading!r} to read as {column!r}"
            )
    table = without_row_numbers(table)
    _refuse_dates_as_names(table)
    table.require("name", constant="NAME")
    if len(table) > MAX_FIRMS:
        raise ValueError(f"{grid.source} is too large: the limit is {MAX_FIRMS:,} firms")
    panel = as_panel(table, "name", "due")
    check_spellings(panel)
    panel.point_out_leaps("total_assets" if "total_assets" in table else "external_assets")
    return panel


def distinct_firms(table: Table) -> Table:
    """The rows of one date, with distinct names and without totals."""
    table = without_totals(without_tranches(table), "name")
    if not len(table):
        raise ValueError(f"{table.grid.source} has a header but no firms")
    names.check_distinct(table.text("name"), table.where("name"))
    return table
