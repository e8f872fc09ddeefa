"""The securities that firms hold and the markets in which they sell, for fire sales."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice, some
from jaxgreeks._base.types import Numbers
from jaxgreeks.io.cells import names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid, Source, read_grid
from jaxgreeks.io.cells.notes import ANNUAL, read_note, squeeze
from jaxgreeks.io.firms import FIRMS
from jaxgreeks.io.layouts.header import take_apart
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema
from jaxgreeks.io.layouts.table import Table, find_table
from jaxgreeks.io.layouts.totals import says_total, without_totals

if TYPE_CHECKING:
    from jaxgreeks.io.balance_sheets import BalanceSheets
    from jaxgreeks.stress.fire_sales import FireSales

_HOLDER = (*FIRMS.text["name"], "holder")
_MARKET = ("security", "asset_class")
MARKETS = Schema(
    text={"market": (*_MARKET, "name")},
    numeric={
        "daily_volatility": (),
        "daily_volume": ("average_daily_volume", "adv"),
        "coefficient": ("impact_coefficient",),
    },
)
SECURITIES = Schema(
    text={"name": _HOLDER, "market": _MARKET}, numeric={"amount": ("value", "holding")}
)
_HEADER = "the header 'name,market,amount', or 'name' and a column for each market"
_NOT_DAILY = {*ANNUAL, "weekly", "monthly"}


def _markets_table(grid: Grid, dialect: Dialect) -> Table:
    table = find_table(grid, MARKETS, dialect)
    estimated = table is not None and "daily_volatility" in table and "daily_volume" in table
    if table is None or "market" not in table or not (estimated or "coefficient" in table):
        raise ValueError(
            f"{grid.source} needs the header 'market,daily_volatility,daily_volume' or "
            "'market,coefficient'"
        )
    if not len(table):
        raise ValueError(f"{grid.source} has no market below its header")
    names.check_distinct(table.text("market"), table.where("market"))
    return table


def _coefficients(table: Table, impact: str, firms: Table) -> np.ndarray:
    """The file's own, or those that make selling a day's volume cost a day's volatility."""
    if "coefficient" in table:
        return table.numbers("coefficient")
    for column in ("daily_volatility", "daily_volume"):
        note = table.notes[table.columns[column]]
        if note.words & _NOT_DAILY:
            raise ValueError(f"{table.grid.source}: the column {note.text!r} must be for one day")
    volatility = table.numbers("daily_volatility", high=1)
    volume = table.in_unit_of(firms, "daily_volume")
    table.refuse("daily_volume", volume == 0, "must be more than 0")
    table.doubt_percent("daily_volatility", "day")
    return volatility / (np.sqrt(volume) if impact == "square_root" else volume)


def _unknown_market(name: str, markets: pd.Index) -> str:
    return f"unknown market {name[:60]!r}; {markets.name} has {some(markets, 20)}"


def _wide_schema(markets: pd.Index) -> Schema:
    return Schema({"name": _HOLDER}, {f"amount_{i}": (name,) for i, name in enumerate(markets)})


def _wide_table(grid: Grid, markets: pd.Index, dialect: Dialect) -> Table | None:
    """The table with a column for each market. A column of numbers is never passed over."""
    schema = _wide_schema(markets).with_headings(dialect.columns, grid)
    if len(set(map(squeeze, markets))) < len(markets):
        raise ValueError(
            f"{markets.name}: some markets differ only in case, punctuation or brackets; "
            f"rename them, or write {grid.source} as a list with the header 'name,market,amount'"
        )
    if (layout := take_apart(grid, schema)) is None:
        return None
    for heading in np.array(layout.headings, dtype=object)[numbers.has_numbers(layout.body)]:
        if not (schema.column(heading) or says_total(heading)):
            raise ValueError(
                f"{grid.source}: the header has the {_unknown_market(heading, markets)}"
            )
    for column, (market,) in schema.numeric.items():
        if sum(schema.column(heading) == column for heading in layout.headings) > 1:
            raise ValueError(f"{grid.source} has more than one column for the market {market!r}")
    return find_table(grid, schema, dialect)


def _dialect(sheets: "BalanceSheets") -> Dialect:
    """An empty heading sets a column of the firms aside, and none of these files."""
    columns = {key: x for key, x in sheets._dialect.columns.items() if x}
    return replace(sheets._dialect, columns=columns)


def _is_list(grid: Grid, dialect: Dialect) -> bool:
    return SECURITIES.with_headings(dialect.columns, grid).fits(grid, "name", "market", "amount")


def _securities(
    grid: Grid, markets: pd.Index, sheets: "BalanceSheets", dialect: Dialect
) -> tuple[Table, pd.DataFrame]:
    """The table, and the amounts in the ``markets`` that it mentions. Those bear their source."""
    table = (
        find_table(grid, SECURITIES, dialect)
        if _is_list(grid, dialect)
        else _wide_table(grid, markets, dialect)
    )
    if table is None:
        raise ValueError(
            f"{grid.source} needs {_HEADER}; it has only unknown markets, since {markets.name} has "
            f"{some(markets, 20)}"
        )
    table = without_totals(table.named(), "name", firms=sheets.names)
    if not len(table):
        raise ValueError(f"{grid.source} has no securities below its header")
    firm = names.positions(table.text("name"), sheets.names, table.where("name"))
    amounts = np.zeros((len(sheets.names), len(markets)))
    if "market" in table:
        market = markets.get_indexer(given := table.text("market"))
        unlisted = market < 0
        if unlisted.any():
            row = int(unlisted.argmax())
            where = table.where("market")(row)
            raise ValueError(f"{where}: {_unknown_market(given[row], markets)}")
        np.add.at(amounts, (firm, market), table.in_unit_of(sheets._table, "amount"))
        if len(set(zip(firm, market, strict=True))) < len(table):
            notice(f"{grid.source}: repeated holdings are summed")
    else:
        names.check_distinct(table.text("name"), table.where("name"))
        market = np.flatnonzero([column in table for column in _wide_schema(markets).numeric])
        for i in market:
            held = table.in_unit_of(sheets._table, f"amount_{i}", may_be_empty=True)
            amounts[firm, i] = np.nan_to_num(held)
    _check_against_assets(table, firm, amounts.sum(axis=1), sheets)
    return table, pd.DataFrame(amounts, sheets.names, list(markets)).iloc[:, np.unique(market)]


def _compare_units(ours: Table, other: Table) -> None:
    """A unit that a study states is converted to that of the firms, and so needs no notice."""
    money = [column for column in ours.amounts if column != "coefficient"]
    if money and not (ours.grid.stated.unit or other.grid.stated.unit):
        other.compare_unit(ours.unit(money[0]), ours.signs(*money), ours.grid.source)


def _check_against_assets(
    table: Table, firm: np.ndarray, held: np.ndarray, sheets: "BalanceSheets"
) -> None:
    assets = sheets.external_assets
    too_much = (held > assets * (1 + 1e-15))[firm]
    if too_much.any():
        row = int(too_much.argmax())
        raise ValueError(
            f"{table.grid.source}, row {table.grid.rows[row]}: {sheets.names[firm[row]]!r} holds "
            f"securities of {held[firm[row]]:,.10g}, more than its external assets of "
            f"{assets[firm[row]]:,.10g}, of which they are a part; check the units of both"
        )
    if absent := [sheets.names[i] for i in np.setdiff1d(np.arange(len(assets)), firm)]:
        notice(
            f"{table.grid.source} does not list {some(absent, 1)}; a firm that is not listed holds "
            "no securities"
        )


def _markets_in(grid: Grid, firms: Sequence[str], dialect: Dialect) -> pd.Index:
    """The markets that a file of securities names itself."""
    if _is_list(grid, dialect) and (table := find_table(grid, SECURITIES, dialect)):
        found = table.text("market")[names.are_known(table.text("name"), firms)]
    else:
        first = int(np.argmax((names.matched(grid.cells[:HEADER_WITHIN], firms) != "").any(axis=1)))
        words = (
            row
            for row in grid.cells[:first][::-1]
            if not all(read_note(x).is_unit for x in row[1:])
        )
        header = next(words, np.full(grid.cells.shape[1], ""))
        found = header[numbers.has_numbers(grid.take(slice(first, None)))]
    markets = [name for name in dict.fromkeys(found) if name and not says_total(name)]
    if not markets:
        raise ValueError(f"{grid.source} needs {_HEADER}, and rows for firms such as {firms[0]!r}")
    return pd.Index(map(names.clean, markets), name=grid.source).unique()


def read_securities(source: Source, sheets: "BalanceSheets") -> pd.DataFrame:
    """The amounts that the firms hold, ``[firms, markets]``, without a file of the markets."""
    dialect = _dialect(sheets)
    grid, _ = read_grid(source, dialect, "securities", lambda x: _is_list(x, dialect))
    return _securities(grid, _markets_in(grid, sheets.names, dialect), sheets, dialect)[1]


def read_fire_sales(
    securities: Source,
    markets: Source,
    sheets: "BalanceSheets",
    *,
    impact: Literal["square_root", "linear", "exponential"] = "square_root",
    impact_constant: float = 1.0,
    max_leverage: Numbers = 33.0,
) -> "FireSales":
    """Read the fire sales of the firms in ``sheets``, with its encoding and decimal mark.

    Args:
        securities: A file or DataFrame with ``name`` and a column of amounts for each market, or
            with the columns ``name``, ``market`` and ``amount``.
        markets: One with the columns ``market``, ``daily_volatility`` and ``daily_volume``. The
            coefficient of a square-root impact is the volatility over the root of the volume, and
            of the others the volatility over the volume. A column ``coefficient`` replaces both.
        sheets: The firms.
        impact: How the discount grows with the amount sold.
        impact_constant: Multiplies every coefficient.
        max_leverage: As in :class:`jaxgreeks.stress.FireSales`.
    """
    from jaxgreeks import stress

    impacts = {
        "square_root": stress.square_root_impact,
        "linear": stress.linear_impact,
        "exponential": stress.exponential_impact,
    }
    if impact not in impacts:
        raise ValueError(f"unknown impact {impact!r}; choose from {', '.join(impacts)}")
    if not 0 <= impact_constant < np.inf:
        raise ValueError(f"the impact constant is {impact_constant:g}; it must not be negative")
    dialect = _dialect(sheets)

    def has_markets(sheet: Grid) -> bool:
        return MARKETS.with_headings(dialect.columns, sheet).fits(sheet, "market")

    grid, _ = read_grid(markets, dialect, "markets", has_markets)
    depths = _markets_table(grid, dialect)
    wide = _wide_schema(known := pd.Index(depths.text("market"), name=grid.source))
    grid, _ = read_grid(
        securities, dialect, "securities", lambda x: _is_list(x, dialect) or wide.fits(x)
    )
    table, amounts = _securities(grid, known, sheets, dialect)
    depths = depths.take(known.isin(amounts.columns))
    _compare_units(depths, table)
    curve = impacts[impact](impact_constant * _coefficients(depths, impact, sheets._table))
    return stress.FireSales(amounts, curve, max_leverage, markets=depths.text("market"))
