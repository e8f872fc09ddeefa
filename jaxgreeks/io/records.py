"""All that an analyst's files hold, read once, and what was known of it on a date."""

import os
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import Guess, notice, some
from jaxgreeks.io import quotes
from jaxgreeks.io.cells import names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid, Source, listed_sources, read_grid
from jaxgreeks.io.firms import FIRMS, firms_panel
from jaxgreeks.io.history import PastValues, read_past
from jaxgreeks.io.holdings import as_list, has_holdings
from jaxgreeks.io.joining import joined
from jaxgreeks.io.layouts.panel import Panel, as_panel, choose_dates, current_until
from jaxgreeks.io.layouts.table import Table

Day = np.datetime64 | None


def _read_firms(
    sources: Sequence[Source], dialect: Dialect, has_spreads: bool
) -> tuple[Panel, list[Grid]]:
    """The firms, and any loans that their files hold."""
    if not sources:
        raise ValueError("give at least one table of firms")
    elsewhere = set(dialect.columns) if len(sources) > 1 else {"cds"} if has_spreads else set()
    dialect = replace(dialect, elsewhere=dialect.elsewhere | elsewhere)

    def wanted(sheet: Grid) -> bool:
        return FIRMS.with_headings(dialect.columns, sheet).fits(sheet)

    grids, loans = zip(*(read_grid(x, dialect, "firms", wanted) for x in sources), strict=True)
    panel, *more = (firms_panel(grid, dialect) for grid in grids)
    if more:
        panel = firms_panel(joined([panel, *more]), Dialect(decimal="point"))
    return panel, [grid for grid in loans if grid is not None]


def _point_out_matrix(table: Table, firms: Sequence[str]) -> None:
    """Columns that are headed by the firms' own names hold something between the firms."""
    unread = table.unread()
    headings = np.array(list(unread), object)
    named = [unread[x] for x in headings[names.matched(headings, firms) != ""]]
    if len(named) > 1 and numbers.has_numbers(table.grid.take(slice(None), named)).any():
        notice(
            f"{table.grid.source}: the columns under the firms' own names are not used. If they "
            "are a matrix of loans, give the same file as --holdings too, with --rows lenders or "
            "--rows borrowers"
        )


class Records:
    """The firms, their holdings, rates and CDS spreads, each with or without dates."""

    def __init__(
        self,
        firms: Source | Sequence[Source],
        holdings: Source | Sequence[Source] | None,
        rates: Source | None,
        cds: Source | Sequence[Source] | None,
        dialect: Dialect,
    ) -> None:
        self.dialect = dialect
        self.firms, grids = _read_firms(listed_sources(firms), dialect, cds is not None)
        self.names = tuple(pd.unique(self.firms.table.text("name")))
        for source in listed_sources(holdings):
            grids.append(
                read_grid(source, dialect, "holdings", lambda x: has_holdings(x, dialect))[0]
            )
        self.holdings: list[Grid | Panel] = [
            grid
            if (table := as_list(grid, self.firms.table, self.names, dialect)) is None
            else as_panel(table, "lender", "borrower", "due")
            for grid in grids
        ]
        if not any(grid.source == self.firms.table.grid.source for grid in grids):
            _point_out_matrix(self.firms.table, self.names)
        self.rates = None if rates is None else quotes.read_rates(rates, dialect)
        self.cds = None if cds is None else quotes.read_spreads(cds, self.names, dialect)
        self._histories: dict[tuple, PastValues] = {}

    @property
    def _dated_holdings(self) -> list[Panel]:
        return [x for x in self.holdings if isinstance(x, Panel) and x.days is not None]

    @cached_property
    def _is_cross_section(self) -> bool:
        """Whether each firm has one row, whatever its date."""
        return len(self.names) == len(self.firms.table)

    def _calendars(self) -> list[tuple[str, np.ndarray]]:
        """The dates of each table that has any. The first gives the reporting dates."""
        found = [(self.firms.table.grid.source, self.firms.dates[-self._is_cross_section :])]
        if loans := self._dated_holdings:
            found.append(
                (loans[0].table.grid.source, np.unique(np.hstack([x.dates for x in loans])))
            )
        found += [(x.source, x.dates) for x in (self.cds, self.rates) if x is not None]
        return [(source, days) for source, days in found if days.size]

    def choose(self, wanted: str | date | None) -> Sequence[Day]:
        """The reporting dates that ``wanted`` stands for; ``None`` where none is in question."""
        calendars = self._calendars()
        source, offered = calendars[0] if calendars else ("", self.firms.dates)
        if wanted is not None and (calendars or str(wanted).lower() != "all"):
            return choose_dates(wanted, offered, source, self.dialect.day_first)
        if len(offered) > 1:
            notice(
                f"{source} has {len(offered):,} dates, from {offered[0]}; the latest is used, "
                f"{offered[-1]}. Choose others with --date, or date= in Python",
                Guess,
            )
        return [offered[-1] if sum(len(days) for _, days in calendars) > 1 else None]

    @cached_property
    def _current_until(self) -> np.ndarray:
        assert self.firms.days is not None
        return current_until(self.firms.days, self.firms.table.text("name"))

    def firms_on(self, day: Day) -> Table:
        """The rows of each firm's latest report. A firm whose next one is overdue has left."""
        table, days = self.firms.table, self.firms.days
        if day is not None and days is not None:
            latest, source = self.firms.latest(day), table.grid.source
            if day - latest > np.timedelta64(366, "D"):
                raise ValueError(f"{source} ends on {latest}, over a year before {day}")
            if latest != day:
                notice(f"{source}: on {day}, the last figures are of {latest}")
            current = self._is_cross_section | (latest <= self._current_until)
            kept, firm = (days <= day) & current, table.text("name")
            # Over a month is more than the ends of fiscal periods differ.
            if old := sorted(set(firm[kept & (days < latest - np.timedelta64(45, "D"))])):
                notice(f"{source}: on {day}, the figures of {some(old)} are of an earlier report")
            if skipped := set(firm[days < day]) & set(firm[days > day]) - set(firm[kept]):
                notice(
                    f"{source}: on {day}, the report of {some(sorted(skipped))} is overdue, so "
                    "that is left out; to keep a firm, repeat its last row for this date"
                )
            table = table.part(kept)
        return table

    def holdings_on(self, day: Day, firms: Table) -> list[Grid | Table]:
        """The matrices, and the lists as of their latest date. Periods are never added up."""
        files: list[Grid | Table] = []
        for file in self.holdings:
            if not isinstance(file, Panel):
                files.append(file)
            elif day is None or file.days is None:
                files.append(self._among(file.table, firms))
            else:
                # Files of one kind may each hold a period. Stakes may be reported less often.
                alike = [
                    x
                    for x in self._dated_holdings
                    if ("fraction" in x.table) == ("fraction" in file.table)
                ]
                latest = Panel(file.table, np.hstack([x.dates for x in alike])).latest(day)
                source, rows = file.table.grid.source, file.days == latest
                if not rows.any():
                    notice(f"{source} has nothing of {latest}, and is not used")
                    continue
                if latest != day:
                    notice(f"{source}: on {day}, the last holdings are of {latest}")
                files.append(self._among(file.table.part(rows), firms))
        return files

    def _among(self, table: Table, firms: Table) -> Table:
        """A list without the firms that are in the records, but not among ``firms``."""
        absent = sorted(set(self.names).difference(firms.text("name")))
        sides = [table.text(side) for side in ("lender", "borrower") if side in table]
        if (
            not absent
            or not sides
            or not (gone := np.any([names.are_known(x, absent) for x in sides], axis=0)).any()
        ):
            return table
        named = some([x for x in absent if any(x in side for side in sides)])
        message = f"{table.grid.source} has holdings of {named}, without figures at this date"
        if any(column.startswith("external") for column in firms.columns):
            raise ValueError(
                f"{message}. Remove those holdings, and count them in the other party's external "
                "assets or liabilities"
            )
        notice(f"{message}; they count as external")
        return table.part(~gone)

    def history(self, sources: Source | Sequence[Source], day_first: bool | None) -> PastValues:
        """The history of all firms. Files are read once for all dates."""
        dialect = self.dialect if day_first is None else replace(self.dialect, day_first=day_first)
        listed = listed_sources(sources)
        if not all(isinstance(source, str | os.PathLike) for source in listed):
            return read_past(listed, self.names, dialect)
        if (key := (*map(repr, listed), day_first)) not in self._histories:
            self._histories[key] = read_past(listed, self.names, dialect)
        return self._histories[key]
