"""Dates as people write them. One column has one order of day and month.

A month, a quarter or a year stands for its last day, since its figures are known only then.
"""

import re
from calendar import monthrange
from collections.abc import Sequence
from datetime import date, timedelta
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells.grid import DAY_ZERO, Dialect, Grid
from jaxgreeks.io.cells.notes import squeeze
from jaxgreeks.io.cells.numbers import Where
from jaxgreeks.io.cells.stated import StatedFile, guess

_MONTHS = [  # in English, German, French, Spanish and Italian
    "january januar jänner janvier enero gennaio",
    "february februar février fevrier febrero febbraio",
    "march märz maerz mrz mars marzo",
    "april avril abril aprile",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août aout agosto",
    "september septembre septiembre setiembre settembre",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre decembre diciembre dicembre",
]
_TIME = r"[t ,]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?(\d\d)?)?$"
_FILLERS = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b"
_COUNT_OF_DAYS = re.compile(r"[2-6][0-9]{4}([.,][0-9]+)?")  # as spreadsheets store a date
_SHORT = re.compile(r"(\d\d)(\D)(\d\d)\D(\d\d)")
_MONTHS_IN = {"m": 1, "q": 3, "t": 3, "h": 6, "s": 6}  # with "trimestre" and "semestre"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_PERIODS = (
    r"(?P<year>\d{4})\W{0,3}(?P<kind>[mqths])(?P<part>\d\d?)",
    rf"(?P<kind>[qth])(?P<part>\d)\W{{0,3}}(fy)?{_YEAR}",
    rf"(?P<part>\d)(?P<kind>[qth])\W{{0,3}}{_YEAR}",
    r"(?P<year>\d{4})(\W(?=\d)|年|(?=\d\d$))(?P<part>\d\d?)月?",
    r"(?P<part>\d\d?)\W(?P<year>\d{4})",
    rf"(?P<name>[^\W\d_]{{3,}})\W{{0,2}}{_YEAR}",
    r"(?P<year>\d{4})\W{0,2}(?P<name>[^\W\d_]{3,})",
    r"(?P<year>\d{4})",
)
HEADING = re.compile(
    r"(report(ing)?|ref(erence)?|asof|fiscal|cal(endar)?|trad(e|ing)|obs(ervation)?|data|time|"
    r"balancesheet|statement)?(dates?|datum|day|month|quarter|year|period|time(stamp)?)"
    r"(end(ed|ing)?(date)?|time)?|asof|repdte|caldt|stichtag|quartal|jahr|fecha"
)
"""The headings of a column of dates, as :func:`~jaxgreeks.io.cells.notes.squeeze` gives them."""
_PARTS = {
    "": r"(f|fiscal|cal)?(yearq?|yr)|fy|jahr",
    "Q": r"(f|fiscal|cal)?(quarter|qtr|q)|quartal",
    "M": r"month|monat",
    "D": r"day|tag",
}


def _date(year: str, month: str | int, day: str | int) -> date | None:
    if len(year) not in (2, 4):
        return None
    number = int(year)
    if len(year) == 2:
        number += 1900 if number >= 69 else 2000
    try:
        return date(number, int(month), int(day)) if 1800 <= number <= 2200 else None
    except (ValueError, OverflowError):
        return None


def _month(word: str) -> int:
    """The month of which ``word`` is the name or its start; 0 if there is no such single one."""
    found = [k for k, known in enumerate(_MONTHS, 1) if f" {word}" in f" {known}"]
    return found[0] if len(word) >= 3 and len(found) == 1 else 0


def period(cell: str) -> tuple[date, date] | None:
    """The first and the last day, if the cell is a month, a quarter, a half or a whole year."""
    text = re.sub(r"^([fc]y ?|f(?=q))|(?<=q)uarter ?", "", cell.lower().strip())
    found = next(filter(None, (re.fullmatch(form, text) for form in _PERIODS)), None)
    if found is None:
        return None
    parts = found.groupdict()
    months = _MONTHS_IN[parts.get("kind", "m")] if len(parts) > 1 else 12
    last = _month(parts["name"]) if "name" in parts else months * int(parts.get("part", 1))
    if (end := _date(parts["year"], last, 1)) is None:
        return None
    return end.replace(month=last - months + 1), end.replace(day=monthrange(end.year, last)[1])


def readings(cell: str) -> tuple[date | None, date | None]:
    """The date if days come before months, and if they come after; ``None`` where it is none."""
    text = re.sub(_FILLERS, " ", re.sub(_TIME, "", cell.lower()[:60])).strip()
    words, figures = re.findall(r"[^\W\d_年月日]+", text), re.findall(r"[0-9]+", text)
    found = None
    if days := period(" ".join(text.split())):
        found = days[1]
    elif len(words) == 1 and len(figures) == 2:
        day, year = figures[::-1] if len(figures[0]) == 4 else figures
        found = _date(year, _month(words[0]), day)
    elif words:
        return None, None
    elif re.fullmatch(r"[0-9]{8}", text):
        found = _date(text[:4], text[4:6], text[6:])
    elif _COUNT_OF_DAYS.fullmatch(text):
        found = DAY_ZERO + timedelta(int(text[:5]))
    elif len(figures) == 3 and len(figures[0]) == 4:
        found = _date(*figures)
    elif len(figures) == 3:
        first, second, year = figures
        return _date(year, second, first), _date(year, first, second)
    return found, found


def are_dates(cells: np.ndarray) -> np.ndarray:
    """Which cells can be read as a date."""
    codes, distinct = pd.factorize(cells.ravel())
    return np.array([any(readings(cell)) for cell in distinct], bool)[codes].reshape(cells.shape)


def from_parts(headings: Sequence[str], cells: np.ndarray) -> tuple[list[int], np.ndarray] | None:
    """The columns of a year and its quarter, or its month and day; and the dates that they make."""
    words = [squeeze(heading) for heading in headings]
    at = {part: k for part, x in _PARTS.items() for k, w in enumerate(words) if re.fullmatch(x, w)}
    if any("date" in word and HEADING.fullmatch(word) for word in words):
        return None
    for parts, joint in ((("", "M", "D"), "-"), (("", "M"), "M"), (("", "Q"), "Q")):
        if set(parts) <= set(at):
            year, *rest = (pd.Series(cells[:, at[x]]).str.upper().str.lstrip(x) for x in parts)
            if rest[-1].str.fullmatch(r"\d\d?").mean() > 0.5:
                joined = year.str.cat(rest, joint).str.strip(joint)
                return list(at.values()), joined.to_numpy(object)
    return None


def hours(cells: np.ndarray) -> np.ndarray:
    """The time of day in each cell; NaN where there is none, or it has a zone other than UTC."""
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype="str")
    clock = texts.str.extract(r"[Tt ](\d\d):(\d\d)").astype(float)
    local = texts.str.contains(r":\d\d(?:\.\d+)? ?[+-](?!00:?(?:00)?$)\d\d")
    return (clock[0] + clock[1] / 60).mask(local).to_numpy()[codes]


def _refuse_days_without_year(cells: Sequence[str], where: Where) -> None:
    """In "Jan-13, Jan-14, Jan-15, Feb-01" the figures are days."""
    found = [re.fullmatch(r"([^\W\d]{3,})\W+([0-2]\d|3[01])", cell) for cell in cells]
    if all(found):
        months = [match[1] for match in found if match]
        if len(set(months)) > 1 and 2 * sum(a == b for a, b in pairwise(months)) > len(months):
            raise ValueError(f"{where(0)}: {cells[0]!r} has no year; write it with four digits")


def _with_quarters(cells: Sequence[str]) -> Sequence[str]:
    """In "20193, 20194" and in "2019-4, 2020-1" the last figures are quarters."""
    found = [re.fullmatch(r"((?:19|20)\d\d)(\W?)([1-4])", cell) for cell in cells]
    if not cells or not all(found):
        return cells
    years, gaps, parts = zip(*(match.groups() for match in found if match), strict=True)
    wraps = len(set(years)) > 1 and {"1", "4"} <= set(parts)
    return list(map("{}Q{}".format, years, parts)) if wraps or not any(gaps) else cells


def read_dates(cells: np.ndarray, where: Where, grid: Grid, dialect: Dialect) -> np.ndarray:
    """:func:`parse_dates` for cells of ``grid``, with all that is known of that file."""
    day_first, (codes, distinct) = dialect.about(grid.stated).day_first, pd.factorize(cells)
    days = parse_dates(cells, where, day_first)
    first = np.unique(codes, return_index=True)[1]
    if day_first is None:
        _refuse_years_first(distinct, days[first], where, grid.stated)
        pairs = zip(map(readings, distinct), days[first].tolist(), strict=True)
        order = next((one == day for (one, other), day in pairs if one != other), None)
        if order is not None:
            guess(grid.stated, day_first=order)
    if fiscal := next((x for x in distinct if re.search(r"(?i)(?<![a-z])f[yq]", x)), None):
        notice(
            f"{grid.source}: {fiscal!r} is read as a period of the calendar year; if the fiscal "
            "year ends in another month than December, write the last day of each period"
        )
    counted = np.array([bool(_COUNT_OF_DAYS.fullmatch(cell)) for cell in distinct], bool)[codes]
    return days + counted * np.timedelta64(grid.day_zero - DAY_ZERO, "D")


def _refuse_years_first(
    cells: Sequence[str], days: np.ndarray, where: Where, stated: StatedFile
) -> None:
    """Dates such as 21-03-01 may well have the year first if they then lie closer together."""
    found = [_SHORT.match(cell) for cell in cells]
    parts = [x for x in found if x and not x.string[x.end() :][:1].isdigit()]
    others = [_date(x[1], x[3], x[4]) for x in parts]
    if len(parts) < max(len(cells), 2) or None in others:
        return
    at_month_ends = np.all(
        (days + np.timedelta64(1, "D")).astype("datetime64[M]") != days.astype("datetime64[M]")
    )
    if np.ptp(np.array(others, "datetime64[D]")) < np.ptp(days) and not at_month_ends:
        form = parts[0][2].join(["%y", "%m", "%d"])
        raise ValueError(
            f"{where(0)}: {cells[0]!r} may be {days[0]} or {others[0]}. If the year is last, give "
            f"--day-first or --month-first. If it is first, {stated.advice(date_format=form)}"
        )


def parse_dates(cells: np.ndarray, where: Where, day_first: bool | None) -> np.ndarray:
    """The dates, in the one order of day and month that fits them all, unless it is given."""
    codes, distinct = pd.factorize(cells)
    return _parse(distinct.tolist(), lambda k: where(int(np.argmax(codes == k))), day_first)[codes]


def _parse(cells: Sequence[str], where: Where, day_first: bool | None) -> np.ndarray:
    _refuse_days_without_year(cells, where)
    pairs = [readings(cell) for cell in _with_quarters(cells)]
    for row, pair in enumerate(pairs):
        if not any(pair):
            cause = f"{cells[row][:60]!r} is not a date" if cells[row] else "the date is missing"
            raise ValueError(f"{where(row)}: {cause}; write it like 2006-12-29")
    days_first, months_first = ([pair[side] for pair in pairs] for side in (0, 1))
    if day_first is None:
        day_first = days_first.count(None) <= months_first.count(None)
        differing = [row for row, (one, other) in enumerate(pairs) if one != other]
        dotted = all("." in cells[row] for row in differing)  # no country writes months first so
        if all(days_first) and all(months_first) and not dotted:
            row = differing[0]
            raise ValueError(
                f"{where(row)}: {cells[row]!r} is ambiguous: it may be {days_first[row]} or "
                f"{months_first[row]}; give --day-first or --month-first, or day_first in Python"
            )
    chosen = days_first if day_first else months_first
    if None in chosen:
        row, first = chosen.index(None), "day" if day_first else "month"
        raise ValueError(
            f"{where(row)}: {cells[row]!r} does not fit the other dates, which are read with the "
            f"{first} first"
        )
    return np.array(chosen, "datetime64[D]")
