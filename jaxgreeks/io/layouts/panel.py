"""Tables that repeat their rows for several reporting dates, and the choice among those."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import dates, numbers
from jaxgreeks.io.cells.notes import squeeze
from jaxgreeks.io.cells.stated import guess
from jaxgreeks.io.layouts.header import unmerged
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, is_heading, mapping_advice
from jaxgreeks.io.layouts.table import Table
from jaxgreeks.io.layouts.totals import says_total

_NOT_REPORTING = re.compile("matur|due|expir|start|issue|origin|settle|found|establ|trade")
_WEEK, _YEAR = np.timedelta64(7, "D"), np.timedelta64(366, "D")


def shelf_life(days: np.ndarray) -> np.timedelta64:
    """For how long a figure of one series is current: until shortly before the next is due."""
    gaps = np.diff(np.unique(days)).astype(float)
    return max(np.timedelta64(int(0.9 * np.median(gaps)), "D"), _WEEK) if len(gaps) else _YEAR


def current_until(days: np.ndarray, owners: np.ndarray) -> np.ndarray:
    """The last day of each figure: before its owner's next one, or shortly before that is due.

    Each owner has its own rhythm, which may slow down. One with a single figure has the others'.
    """
    frame = pd.DataFrame({"day": days, "owner": owners})
    reports = frame.drop_duplicates().sort_values("day")
    by_owner = reports.groupby("owner")["day"]
    before = by_owner.diff().dt.days
    usual = before.groupby(reports["owner"]).transform("median").fillna(before.median())
    life = (0.9 * np.fmax(usual, before)).clip(lower=7).fillna(366).astype(int)
    reports = reports.assign(next=by_owner.shift(-1), life=life)
    found = frame.merge(reports, how="left")
    following = found["next"].to_numpy("datetime64[D]") - np.timedelta64(1, "D")
    return np.fmin(following, days + found["life"].to_numpy().astype("timedelta64[D]"))


def _date_cells(table: Table, labels: pd.DataFrame) -> tuple[str, np.ndarray] | None:
    """The heading and cells of the reporting dates. If rows repeat, any column of dates will do."""
    cells, stated = table.grid.cells, table.grid.stated
    own = table.dialect.columns.get("date")
    if own is None or (own and not any(is_heading(own, x) for x in table.headings)):
        own = stated.columns.get("date", own)
    if "date" in stated.constants:
        return "date", np.full(len(cells), stated.constants["date"], object)
    free = [k for k in range(cells.shape[1]) if k not in table.columns.values()]
    words, repeats = {squeeze(table.headings[k]): k for k in free}, labels.duplicated().any()
    if own is not None:
        found = [k for k in free if is_heading(own, table.headings[k])]
    elif parts := dates.from_parts(table.headings, cells):
        return table.headings[parts[0][-1]], parts[1]
    else:
        found = [k for word, k in words.items() if dates.HEADING.fullmatch(word)]
        if repeats and not found:
            head = table.grid.take(slice(HEADER_WITHIN))
            sure = pd.DataFrame(head.cells).map(len).isin((6, 8)) | ~numbers.is_number(head)
            dated = [cells.all() for cells in dates.are_dates(np.where(sure, head.cells, "")).T]
            found = [k for word, k in words.items() if dated[k] and not _NOT_REPORTING.search(word)]
    if not found:
        return None

    def merit(k: int) -> tuple[bool, bool, int]:
        """It tells the rows apart, is no time of export, and is the finest."""
        apart = not labels.assign(date=cells[:, k]).duplicated().any()
        return apart, "time" not in table.headings[k].lower(), len(set(cells[:, k]))

    best = max(found, key=merit) if found[1:] else found[0]
    if own is None and len(set(cells[:, best])) > 1 and table.headings[best]:
        message = (
            f"{table.grid.source}: the reporting dates are those under {table.headings[best]!r}; "
            f"for another column, {mapping_advice('date')}"
        )
        rivals = any(merit(k) == merit(best) and any(cells[:, k] != cells[:, best]) for k in found)
        guess(
            stated, message if rivals and repeats else None, columns={"date": table.headings[best]}
        )
    return table.headings[best], cells[:, best]


@dataclass(frozen=True)
class Panel:
    """A table, and the reporting date of each row; ``None`` if it has none."""

    table: Table
    days: np.ndarray | None = None

    @cached_property
    def dates(self) -> np.ndarray:
        """The distinct dates, oldest first."""
        return np.unique(np.zeros(0, "datetime64[D]") if self.days is None else self.days)

    def latest(self, day: np.datetime64) -> np.datetime64:
        """The last of them up to ``day``."""
        if day < self.dates[0]:
            raise ValueError(
                f"{self.table.grid.source} has nothing up to {day}; its dates run from "
                f"{self.dates[0]} to {self.dates[-1]}"
            )
        return self.dates[self.dates <= day][-1]

    def point_out_leaps(self, column: str) -> None:
        """Give a notice if a firm's figure moves between two reports as if its unit had changed."""
        table = self.table
        if len(self.dates) > 1 and column in table:
            with suppress(ValueError):  # reported if and when the column is used
                size = pd.Series(table.written(column, may_be_empty=True)[0])
                size = size.groupby([table.text("name"), self.days]).sum().loc[lambda x: x > 0]
                ratio = size / size.groupby(level=0).shift()
                for (firm, day), x in ratio[np.abs(np.log10(ratio)) > 1.7].head(1).items():
                    notice(
                        f"{table.grid.source}: {table.heading(column)!r} of {firm!r} moves by a "
                        f"factor of {max(x, 1 / x):,.0f} on {day:%Y-%m-%d}, and is read as it "
                        "stands; check for a change of unit"
                    )


def as_panel(table: Table, *keys: str) -> Panel:
    """``table`` with its dates. ``keys`` are the columns that identify a row within one date."""
    labels = pd.DataFrame({key: table.text(key) for key in keys if key in table})
    repeats = bool(labels.duplicated().any())
    if not len(table) or (found := _date_cells(table, labels)) is None:
        return Panel(table)
    heading, cells = found
    undated = np.flatnonzero(~dates.are_dates(cells))
    totals = [k for k in undated if says_total(cells[k] or " ".join(labels.iloc[k]))]
    kept = np.delete(np.arange(len(table)), totals)
    dated = table.take(kept)
    if keys[0] in dated and repeats:
        filled, first = dated.grid.cells.copy(), dated.columns[keys[0]]
        filled[:, first] = unmerged(filled[:, first])
        dated = replace(dated, grid=replace(dated.grid, cells=filled))

    def where(row: int) -> str:
        return f"{table.grid.source}, row {dated.grid.rows[row]}, column {heading!r}"

    try:
        days = dates.read_dates(unmerged(cells[kept]), where, table.grid, table.dialect)
    except ValueError as error:
        if "date" in table.grid.stated.constants:
            raise
        if len(set(cells[kept])) < 2 or (keys[0] == "name" and not repeats):
            return Panel(table)  # there is nothing to choose
        raise ValueError(f"{error}. If these are no reporting dates, give --column date=") from None
    return Panel(dated, days)


def _span(text: str, day_first: bool | None) -> tuple[np.datetime64, np.datetime64]:
    if days := dates.period(text):
        return np.datetime64(days[0]), np.datetime64(days[1])
    day = dates.parse_dates(np.array([text], object), lambda _: "the chosen date", day_first)[0]
    return day, day


def choose_dates(
    wanted: str | date, offered: np.ndarray, source: str, day_first: bool | None
) -> list[np.datetime64]:
    """The dates that ``wanted`` stands for, oldest first.

    A day stands for itself, a period for the last of the ``offered`` dates in it or else its last
    day, and ``first:last`` or ``all`` for all offered dates in that range. Commas join these.
    """
    text = (f"{wanted:%Y-%m-%d}" if isinstance(wanted, date) else str(wanted)).strip()
    chosen: list[Any] = []
    for part in [text] if any(dates.readings(text)) and ":" not in text else text.split(","):
        first, colon, last = map(str.strip, re.sub(r"(?i)^\s*all$", ":", part).partition(":"))
        start = _span(first, day_first)[0] if first or not colon else np.datetime64("0001-01-01")
        end = (
            _span(last or first, day_first)[1] if last or not colon else np.datetime64("9999-01-01")
        )
        within = offered[(offered >= start) & (offered <= end)].tolist()
        if colon and not within:
            known = (
                f"the dates of {source} run from {offered[0]} to {offered[-1]}"
                if offered.size
                else "no table has dates"
            )
            raise ValueError(f"there is no date in {part.strip()!r}; {known}")
        chosen += within if colon else within[-1:] or [end]
    return list(np.unique(np.array(chosen, "datetime64[D]")))
