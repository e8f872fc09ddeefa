"""The unit and the period that a study states for the numbers of a file."""

from collections.abc import Mapping
from dataclasses import replace

from jaxgreeks.io.cells.notes import Note, read_note
from jaxgreeks.io.cells.stated import StatedFile

PERIODS_A_YEAR = {"day": 252, "week": 52, "month": 12, "quarter": 4, "year": 1}
# A unit for a whole file leaves alone the columns that are never in percent, such as a maturity.
_IN_PERCENT = ("volatility", "recovery", "fraction", "shock", "drift", "cds", "probab", "rate")


def as_unit(text: str) -> Note:
    """Such as "percent", "bp", "fraction" or "EUR m"."""
    if text.lower() == "fraction":
        return Note(text, parts=1)
    if not (note := read_note(text)).is_unit:
        raise ValueError(
            f"{text!r} is no unit; write 'percent', 'bp', 'fraction', or money such as 'EUR m'"
        )
    return replace(note, scale=note.scale or 1.0) if note.is_money else note


def as_periods(per: str | float) -> float:
    """How many such periods a year has."""
    if isinstance(per, str) and per in PERIODS_A_YEAR:
        return PERIODS_A_YEAR[per]
    if isinstance(per, str | bool) or not 0 < per < float("inf"):
        known = ", ".join(map(repr, PERIODS_A_YEAR))
        raise ValueError(f"{per!r} is no period; write one of {known}, or their number in a year")
    return per


def stated_unit(stated: StatedFile, column: str, is_amount: bool) -> Note | None:
    """The unit of one column, if the study gives one."""
    if isinstance(stated.unit, Mapping):
        return as_unit(stated.unit[column]) if column in stated.unit else None
    if stated.unit is None:
        return None
    unit = as_unit(stated.unit)
    if unit.is_money:
        return unit if is_amount or column == "shock" else None
    return unit if any(word in column for word in _IN_PERCENT) else None


def stated_periods(stated: StatedFile, column: str) -> float | None:
    """The periods in a year, if the study says that this yearly figure is for one of them."""
    per = stated.per.get(column) if isinstance(stated.per, Mapping) else stated.per
    yearly = column.endswith(("volatility", "intensity", "drift", "rate"))
    return as_periods(per) if yearly and per is not None else None


def conversion(stated: Note | None, wanted: Note) -> float | None:
    """The factor from a ``stated`` unit of money to the ``wanted`` one, if there is one."""
    if stated is None or not (stated.is_money and wanted.is_money):
        return None
    if len({stated.currency, wanted.currency} - {None}) > 1:
        return None
    return (stated.scale or 1) / (wanted.scale or 1)
