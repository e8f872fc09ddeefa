"""A table of the firms' market values on past dates."""

import warnings
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from jaxgreeks.io.cells import dates, names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid, Source, read_grid
from jaxgreeks.io.layouts.header import split_footnotes
from jaxgreeks.io.layouts.schema import HEADER_WITHIN

_MISSING = r"(?i)#?n\.?/?a\.?( .*)?|nan|null|none|\.|#value!|delisted|suspended"
_LIST_HEADINGS = 3  # a date, a name and a value


def _header_row(grid: Grid, firms: Sequence[str]) -> int | None:
    """The first row that names the most firms, above a column of dates."""
    head = grid.cells[:HEADER_WITHIN]
    counts = [names.are_known(names.clean_all(row), firms).sum() for row in head]
    top = int(np.argmax(counts))
    return (
        top
        if counts[top] and _date_column(grid.take(slice(top, None)), firms) is not None
        else None
    )


def _date_column(grid: Grid, firms: Sequence[str]) -> int | None:
    """The first column that is no firm's and holds mostly dates, below the first row."""
    for column in np.flatnonzero(~names.are_known(names.clean_all(grid.cells[0]), firms)):
        sample = grid.cells[1 : HEADER_WITHIN + 1, column].tolist()
        if 2 * dates.are_dates(sample).sum() > len(sample):
            return int(column)
    return None


def _values(body: Grid, dialect: Dialect, where: numbers.Where) -> np.ndarray:
    marked = pd.Series(body.cells.ravel(), dtype="str").str.fullmatch(_MISSING).to_numpy(bool)
    missing = numbers.is_blank(body) | marked.reshape(body.cells.shape)
    values, percent = numbers.parse(
        body, numbers.decimal_mark(body, dialect, where), where, missing
    )
    for cell in np.flatnonzero(percent | (values < 0))[:1].tolist():
        raise ValueError(
            f"{where(cell)}: {body.cells.flat[cell][:60]!r} is no market value; a history holds "
            "values or prices, not returns"
        )
    return values


def _frame(
    body: Grid, column: int, wanted: dict[str, int], dialect: Dialect, day_first: bool | None
) -> pd.DataFrame:
    """The ``wanted`` columns by their labels, indexed by the dates in ``column``."""
    labels, cells = list(wanted), body.take(slice(None), list(wanted.values()))

    def line(row: int) -> str:
        return f"{body.source}, row {body.rows[row]}"

    def where(cell: int) -> str:
        return f"{line(cell // len(labels))}, column {labels[cell % len(labels)]!r}"

    index = pd.DatetimeIndex(dates.parse_dates(body.cells[:, column].tolist(), line, day_first))
    return pd.DataFrame(_values(cells, dialect, where), index.rename("date"), labels)


def _from_table(
    grid: Grid, top: int, firms: Sequence[str], dialect: Dialect, day_first: bool | None
) -> pd.DataFrame:
    labels, column = (
        names.clean_all(grid.cells[top]),
        _date_column(grid.take(slice(top, None)), firms),
    )
    assert column is not None
    known = np.flatnonzero(names.are_known(labels, firms))
    names.check_distinct(labels[known], lambda _: f"{grid.source}, row {grid.rows[top]}")
    body, _ = split_footnotes(grid.take(slice(top + 1, None)))
    # Rows of units or codes may stand between the names and the first date.
    start = int(np.argmax(dates.are_dates(body.cells[:HEADER_WITHIN, column].tolist())))
    if numbers.is_number(body.take(slice(start), known)).any():
        message = f"{grid.source}, row {body.rows[0]}: skipped what stands above the first date"
        warnings.warn(message, stacklevel=3)
    wanted = {labels[place]: place for place in known.tolist()}
    return _frame(body.take(slice(start, None)), column, wanted, dialect, day_first)


def _from_list(
    grid: Grid, firms: Sequence[str], dialect: Dialect, day_first: bool | None
) -> pd.DataFrame | None:
    """A row for each date and firm, if ``grid`` has that form."""
    if grid.cells.shape[1] != _LIST_HEADINGS:
        return None
    known = np.array([names.are_known(names.clean_all(cells), firms) for cells in grid.cells.T])
    name, body = int(known.sum(axis=1).argmax()), grid.take(known.any(axis=0))
    if len(body.rows) <= len(firms):
        return None
    others = [column for column in range(_LIST_HEADINGS) if column != name]
    # A value of five digits can pass for a spreadsheet's date, but other values then do not.
    column, value = sorted(others, key=lambda k: -dates.are_dates(body.cells[:, k].tolist()).sum())
    listed = _frame(body, column, {"value": value}, dialect, day_first).reset_index()
    listed["name"] = names.clean_all(body.cells[:, name])
    listed["repeat"] = listed.groupby(["date", "name"]).cumcount()
    return listed.pivot(index=["date", "repeat"], columns="name", values="value").droplevel(1)


def read_history(
    source: Source,
    names: Sequence[str],
    *,
    day_first: bool | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
) -> pd.DataFrame:
    """Market values with a row for each date, oldest first, and a column for each of ``names``.

    The source has the dates in a column and the firms' names in a row, or the other way round, or
    it is a list of date, name and value. Other firms are passed over, and gaps become NaN.

    Args:
        source: A file or DataFrame, as for :class:`BalanceSheets`; so are ``encoding`` and
            ``decimal``.
        names: The firms.
        day_first: Whether 01/02/2006 is in February. It is needed only if no date settles that.
    """
    dialect, firms = Dialect(encoding, decimal), tuple(names)
    grid, _ = read_grid(source, dialect, "history", lambda x: _header_row(x, firms) is not None)
    frame = _from_list(grid, firms, dialect, day_first)
    if frame is None:
        table = grid
        if (top := _header_row(table, firms)) is None and (grid.cells[:, 1:] != "").any():
            top = _header_row(table := grid.transposed(), firms)
        if top is None:
            raise ValueError(
                f"{grid.source}: expected a column of dates and a column for each firm, such as "
                f"{firms[0]!r}; row {grid.rows[0]} has {[cell[:40] for cell in grid.cells[0, :6]]}"
            )
        frame = _from_table(table, top, firms, dialect, day_first)
    if absent := [firm for firm in firms if firm not in frame]:
        more = f" and {len(absent) - 5:,} more" if len(absent) > 5 else ""
        listed = ", ".join(map(repr, absent[:5]))
        warnings.warn(f"{grid.source} has no values for {listed}{more}", stacklevel=2)
    return frame.reindex(columns=list(firms)).rename_axis(columns=None).sort_index(kind="stable")
