"""The securities that firms hold and the markets in which they sell, for fire sales."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice
from jaxgreeks.io.balance_sheets import BalanceSheets
from jaxgreeks.io.cells import names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid, Source, from_frame, read_grid
from jaxgreeks.io.cells.notes import read_note, squeeze
from jaxgreeks.io.firms import FIRMS
from jaxgreeks.io.layouts.header import take_apart
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema
from jaxgreeks.io.layouts.table import Table, find_table
from jaxgreeks.io.layouts.totals import says_total, without_totals

if TYPE_CHECKING:
    from jaxgreeks.stress.fire_sales import FireSales

_HOLDER = (*FIRMS.text["name"], "holder")
_MARKET = ("security", "asset_class")
_MARKETS = Schema(
    text={"market": (*_MARKET, "name")},
    numeric={
        "daily_volatility": (),
        "daily_volume": ("average_daily_volume", "adv"),
        "coefficient": ("impact_coefficient",),
    },
)
_LIST = Schema(text={"name": _HOLDER, "market": _MARKET}, numeric={"amount": ("value", "holding")})
_NOT_DAILY = {"annual", "annualised", "annualized", "yearly", "year", "pa", "weekly", "monthly"}
_LIKELY_PERCENT = 0.1  # a daily volatility


def _markets_table(grid: Grid, dialect: Dialect) -> Table:
    table = find_table(grid, _MARKETS, dialect)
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


def _coefficients(table: Table, impact: str) -> np.ndarray:
    """The file's own, or those that make selling a day's volume cost a day's volatility."""
    if "coefficient" in table:
        return table.numbers("coefficient")
    for column in ("daily_volatility", "daily_volume"):
        note = table.notes[table.columns[column]]
        if note.words & _NOT_DAILY:
            raise ValueError(f"{table.grid.source}: the column {note.text!r} must be for one day")
    volatility, volume = table.numbers("daily_volatility", high=1), table.numbers("daily_volume")
    table.refuse("daily_volume", volume == 0, "must be more than 0")
    doubtful = (volatility > _LIKELY_PERCENT) & ~table.written("daily_volatility")[1]
    for row in np.flatnonzero(doubtful)[:1].tolist():
        notice(
            f"{table.where('daily_volatility')(row)}: {volatility[row]:g} is read as "
            f"{volatility[row]:.0%} a day; write a percent sign if percent is meant"
        )
    return volatility / (np.sqrt(volume) if impact == "square_root" else volume)


def _unknown_market(name: str, markets: Table) -> str:
    known = ", ".join(map(repr, markets.text("market")[:20]))
    return f"unknown market {name[:60]!r}; {markets.grid.source} has {known}"


def _wide_schema(markets: Table) -> Schema:
    listed = enumerate(markets.text("market"))
    return Schema({"name": _HOLDER}, {f"amount_{i}": (name,) for i, name in listed})


def _wide_table(grid: Grid, markets: Table, dialect: Dialect) -> Table:
    """The table with a column for each market. A column of numbers is never passed over."""
    schema, known = _wide_schema(markets), markets.text("market")
    if len(set(map(squeeze, known))) < len(known):
        raise ValueError(
            f"{markets.grid.source}: some markets differ only in case, punctuation or brackets; "
            f"rename them, or write {grid.source} as a list with the header 'name,market,amount'"
        )
    layout = take_apart(grid, schema)
    if layout is None:
        raise ValueError(
            f"{grid.source} needs the header 'name,market,amount', or 'name' and a column for each "
            f"market; it has only unknown markets, since {markets.grid.source} has "
            f"{', '.join(map(repr, known[:20]))}"
        )
    for heading in np.array(layout.headings, dtype=object)[numbers.has_numbers(layout.body)]:
        if not (schema.column(heading) or says_total(heading)):
            raise ValueError(
                f"{grid.source}: the header has the {_unknown_market(heading, markets)}"
            )
    for column, (market,) in schema.numeric.items():
        if sum(schema.column(heading) == column for heading in layout.headings) > 1:
            raise ValueError(f"{grid.source} has more than one column for the market {market!r}")
    table = find_table(grid, schema, dialect)
    assert table is not None
    if "name" not in table and not table.headings[0]:
        table = replace(table, columns={"name": 0, **table.columns})
    if "name" not in table:
        raise ValueError(f"{grid.source}: there is no column 'name' for the firms")
    return table


def _is_list(grid: Grid) -> bool:
    return _LIST.fits(grid, "name", "market", "amount")


def _securities(
    grid: Grid, markets: Table, sheets: BalanceSheets, dialect: Dialect
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The table, the amounts ``[firms, markets]``, and which of the markets it mentions."""
    known = markets.text("market")
    table = (
        find_table(grid, _LIST, dialect) if _is_list(grid) else _wide_table(grid, markets, dialect)
    )
    assert table is not None
    table = without_totals(table, "name", firms=sheets.names)
    if not len(table):
        raise ValueError(f"{grid.source} has no securities below its header")
    firm = names.positions(table.text("name"), sheets.names, table.where("name"))
    amounts = np.zeros((len(sheets.names), len(known)))
    if "market" in table:
        given = table.text("market")
        for row in np.flatnonzero(~names.are_known(given, list(known)))[:1].tolist():
            raise ValueError(
                f"{table.where('market')(row)}: {_unknown_market(given[row], markets)}"
            )
        market = names.positions(given, list(known), table.where("market"))
        np.add.at(amounts, (firm, market), table.numbers("amount"))
        if len(set(zip(firm, market, strict=True))) < len(table):
            notice(f"{grid.source}: repeated holdings are summed")
    else:
        names.check_distinct(table.text("name"), table.where("name"))
        market = np.flatnonzero([column in table for column in _wide_schema(markets).numeric])
        for i in market:
            amounts[firm, i] = np.nan_to_num(table.numbers(f"amount_{i}", may_be_empty=True))
    _check_against_assets(table, firm, amounts.sum(axis=1), sheets)
    return table, amounts, np.unique(market)


def _check_against_assets(
    table: Table, firm: np.ndarray, held: np.ndarray, sheets: BalanceSheets
) -> None:
    assets = sheets.external_assets
    for row in np.flatnonzero((held > assets * (1 + 1e-15))[firm])[:1].tolist():
        raise ValueError(
            f"{table.grid.source}, row {table.grid.rows[row]}: {sheets.names[firm[row]]!r} holds "
            f"securities of {held[firm[row]]:,.10g}, more than its external assets of "
            f"{assets[firm[row]]:,.10g}, of which they are a part; check the units of both"
        )
    absent = np.setdiff1d(np.arange(len(assets)), firm)
    if absent.size:
        more = f" and {absent.size - 1:,} more" if absent.size > 1 else ""
        notice(
            f"{table.grid.source} does not list {sheets.names[absent[0]]!r}{more}; a firm that is "
            "not listed holds no securities"
        )


def _markets_in(grid: Grid, firms: Sequence[str], dialect: Dialect) -> Table:
    """The markets that a file of securities names itself, as a table of them."""
    if _is_list(grid) and (table := find_table(grid, _LIST, dialect)):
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
        raise ValueError(
            f"{grid.source} needs the header 'name,market,amount', or 'name' and a column for each "
            f"market, and rows for firms such as {firms[0]!r}"
        )
    listed = from_frame(pd.DataFrame({"market": markets, "coefficient": 0}), grid.source)
    return _markets_table(listed, dialect)


def read_securities(source: Source, sheets: BalanceSheets) -> pd.DataFrame:
    """The amounts that the firms hold, ``[firms, markets]``, without a file of the markets."""
    dialect = replace(sheets._dialect, columns={})
    grid, _ = read_grid(source, dialect, "securities", _is_list)
    markets = _markets_in(grid, sheets.names, dialect)
    table, amounts, _ = _securities(grid, markets, sheets, dialect)
    sheets._table.compare_unit(table.money, table.signs(*table.amounts), grid.source)
    return pd.DataFrame(amounts, list(sheets.names), markets.text("market"))


def read_fire_sales(
    securities: Source,
    markets: Source,
    sheets: BalanceSheets,
    *,
    impact: Literal["square_root", "linear", "exponential"] = "square_root",
    impact_constant: float = 1.0,
    max_leverage: Any = 33.0,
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
    dialect = replace(sheets._dialect, columns={})
    grid, _ = read_grid(markets, dialect, "markets", lambda x: _MARKETS.fits(x, "market"))
    depths = _markets_table(grid, dialect)
    wide = _wide_schema(depths)
    grid, _ = read_grid(securities, dialect, "securities", lambda x: _is_list(x) or wide.fits(x))
    table, amounts, held = _securities(grid, depths, sheets, dialect)
    depths = depths.take(held)
    for ours, other in ((table, sheets._table), (depths, sheets._table), (depths, table)):
        if money := [column for column in ours.amounts if column != "coefficient"]:
            other.compare_unit(ours.unit(money[0]), ours.signs(*money), ours.grid.source)
    curve = impacts[impact](impact_constant * _coefficients(depths, impact))
    labelled = pd.DataFrame(amounts[:, held], list(sheets.names))
    return stress.FireSales(labelled, curve, max_leverage, markets=depths.text("market"))
