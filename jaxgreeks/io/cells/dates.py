"""Dates as people write them. One column has one order of day and month."""

import re
from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from jaxgreeks.io.cells.numbers import Where

_MONTHS = [  # the starts of English, German, French, Spanish and Italian names
    "jan|jän|ene|gen",
    "feb|fév|fev",
    "mar|mär|mrz",
    "apr|avr|abr",
    "may|mai|mag",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|aoû|aou|ago",
    "sep|set",
    "oct|okt|ott",
    "nov",
    "dec|dez|déc|dic",
]
_TIME = r"[t ,]+\d\d?:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|gmt|[+-]\d\d:?(\d\d)?)?$"
_FILLERS = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b|\b(of|de)\b"
_EXCEL_ZERO = date(1899, 12, 30)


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


def _with_month_name(word: str, figures: list[str]) -> date | None:
    month = next((k for k, starts in enumerate(_MONTHS, 1) if re.match(starts, word)), None)
    if month is None or len(figures) not in (1, 2):
        return None
    *day, year = figures[::-1] if len(figures[0]) == 4 else figures
    return _date(year, month, day[0] if day else 1) if day or len(year) == 4 else None


def readings(cell: str) -> tuple[date | None, date | None]:
    """The date if days come before months, and if they come after; ``None`` where it is none."""
    text = re.sub(_FILLERS, " ", re.sub(_TIME, "", cell.lower()[:60])).strip()
    words, figures = re.findall(r"[^\W\d_年月日]+", text), re.findall(r"[0-9]+", text)
    found = None
    if words == ["q"] and sorted(map(len, figures)) == [1, 4]:
        quarter, year = sorted(figures, key=len)
        found = _date(year, 3 * int(quarter), 1)
    elif words:
        found = _with_month_name(words[0], figures) if len(words) == 1 else None
    elif re.fullmatch(r"[0-9]{8}", text):
        found = _date(text[:4], text[4:6], text[6:])
    elif re.fullmatch(r"[2-6][0-9]{4}([.,][0-9]+)?", text):  # a spreadsheet's count of days
        found = _EXCEL_ZERO + timedelta(int(text[:5]))
    elif len(figures) == 2 and max(map(len, figures)) == 4:
        month, year = sorted(figures, key=len)
        found = _date(year, month, 1)
    elif len(figures) == 3 and len(figures[0]) == 4:
        found = _date(*figures)
    elif len(figures) == 3:
        first, second, year = figures
        return _date(year, second, first), _date(year, first, second)
    return found, found


def are_dates(cells: Sequence[str]) -> np.ndarray:
    """Which cells can be read as a date."""
    return np.array([any(readings(cell)) for cell in cells], bool)


def parse_dates(cells: Sequence[str], where: Where, day_first: bool | None) -> np.ndarray:
    """The dates, in the one order of day and month that fits them all, unless it is given."""
    pairs = [readings(cell) for cell in cells]
    for row, pair in enumerate(pairs):
        if not any(pair):
            cause = f"{cells[row][:60]!r} is not a date" if cells[row] else "the date is missing"
            raise ValueError(f"{where(row)}: {cause}; write it like 2006-12-29")
    days_first, months_first = (list(side) for side in zip(*pairs, strict=True))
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
