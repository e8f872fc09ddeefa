"""A grid with named columns, each read with its checks and in the unit that the file states."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import dates, names, numbers, units
from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.cells.notes import PERIODS, Note, clauses, in_brackets, merged, read_note, squeeze
from jaxgreeks.io.cells.stated import guess
from jaxgreeks.io.layouts.header import Sheet, take_apart
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema, has_heading, mapping_advice
from jaxgreeks.io.layouts.unused import check_unused, is_label
from jaxgreeks.model.plausible import likely_percent

_LAW = ("jump_", "crash_", "loading", "drift", "cds_spread", "default_probability", "target")
TERMS = (
    *("rate", "maturity", "correlation", "loan_rank", "claims_held", "fit_format"),
    *("monitor", "barrier", "cds_recovery", "volatility_stderr"),
)
_SHARES = ("volatility", "recovery", "fraction", "shock", *_LAW, *TERMS)
_MATURITY = ("maturity", "maturitydate", "matures", "expiry", "expirydate")


@dataclass(frozen=True)
class Table:
    """The rows below a header.

    Attributes:
        columns: The place of each column that is recognised.
        notes: What each heading's brackets, and the cells above and below it, say.
        captions: The clauses of the titles and footnotes.
    """

    grid: Grid
    headings: list[str]
    columns: dict[str, int]
    notes: list[Note]
    captions: list[Note]
    schema: Schema
    dialect: Dialect

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def __len__(self) -> int:
        return len(self.grid.rows)

    def take(self, rows: slice | np.ndarray | list[int]) -> "Table":
        """The chosen rows."""
        return replace(self, grid=self.grid.take(rows))

    def part(self, rows: np.ndarray) -> "Table":
        """The rows of a mask, read with the decimal mark of the whole."""
        if rows.all():
            return self
        return replace(self.take(rows), dialect=replace(self.dialect, decimal=self._mark))

    def named(self) -> "Table":
        """The table with a column ``name``. That may be a first one without a heading."""
        unnamed = self.headings[0].partition(":")[0] in ("", "columns")  # a DataFrame's index
        return replace(self, columns={"name": 0} | self.columns) if unnamed else self

    def heading(self, column: str) -> str:
        """The file's own word for a column."""
        return self.headings[self.columns[column]] or column

    def where(self, column: str) -> numbers.Where:
        """How messages refer to the cells of a column."""
        heading = self.heading(column)

        def where(i: int) -> str:
            firm = f" (firm {self.text('name')[i]!r})" if column.startswith(_LAW) else ""
            return f"{self.grid.source}, row {self.grid.rows[i]}, column {heading!r}{firm}"

        return where

    def require(self, *choices: str, advice: str = "", constant: str | None = None) -> str:
        """The first of the columns that is present. ``constant`` is an example of one for all."""
        for column in choices:
            if column in self:
                return column
        found = ", ".join(repr(heading[:40]) for heading in self.headings[:20] if heading)
        study = ""
        if constant is not None:
            study = f". If all rows have one, {self.grid.stated.advice(**{choices[0]: constant})}"
        raise ValueError(
            f"{self.grid.source}: there is no column {' or '.join(map(repr, choices))}; the "
            f"header has {found}{advice}. If it has another heading, {mapping_advice(choices[0])}"
            + study
        )

    def text(self, column: str) -> np.ndarray:
        """A column of names."""
        if column not in self._texts:
            cells = self.grid.cells[:, self.columns[self.require(column)]]
            self._texts[column] = names.clean_all(cells)
        return self._texts[column]

    @cached_property
    def _texts(self) -> dict[str, np.ndarray]:
        return {}

    def unread(self) -> dict[str, int]:
        """The place of each column that has a heading, but is not recognised."""
        places = set(self.columns.values())
        return {x: k for k, x in enumerate(self.headings) if x and k not in places}

    def labels(self) -> pd.DataFrame:
        """Those of them that describe the rows, such as a country, and mean nothing else."""
        kept = {
            heading: self.grid.cells[:, k]
            for heading, k in self.unread().items()
            if self.grid.cells[:, k].any() and is_label(heading, self.grid.cells[:, k], self.schema)
        }
        return pd.DataFrame(kept, pd.RangeIndex(len(self)))

    def _captions_about(self, column: str) -> list[Note]:
        """The clauses that name the column, such as "volatility in %"."""
        leading = column.startswith(("recovery", "loading"))
        noun = column.rstrip("_0123456789").split("_")[0 if leading else -1]
        forms = {noun, noun.removesuffix("s"), f"{noun}s", f"{noun[:-1]}ies"}
        return [clause for clause in self.captions if forms & clause.words]

    def stated_unit(self, column: str) -> Note | None:
        """The unit that a study gives a column. It does not hold for a constant."""
        if column in self.schema.constants:
            return None
        return units.stated_unit(self.grid.stated, column, column in self.amounts)

    def unit(self, column: str) -> Note:
        """The unit of a column: a study's, its own, a caption's for it, or one for all amounts."""
        if stated := self.stated_unit(column):
            return stated
        if column in self.schema.constants and column not in self.amounts:
            return Note()
        named = [x for key in self.numeric if key != "amount" for x in self._captions_about(key)]
        general = [replace(c, parts=None) for c in self.captions if c not in named]
        defaults = self._captions_about(column) + general
        if column in self.amounts:
            defaults = [replace(default, parts=None) for default in defaults]
        return merged([self.notes[self.columns[column]], *defaults])

    @property
    def money(self) -> Note:
        """The unit of the amounts."""
        return merged([self.unit(column) for column in self.amounts])

    def signs(self, *columns: str) -> set[str]:
        """The currencies that the columns' units and cells name."""
        found = numbers.currencies(self.grid.take(slice(None), [self.columns[c] for c in columns]))
        return found.union(filter(None, (self.unit(column).currency for column in columns)))

    def compare_unit(self, unit: Note, signs: set[str], source: str) -> None:
        """Give a notice if other amounts, with these currency signs, differ in unit from ours."""
        ours = [self.unit(column) for column in self.amounts]
        differing = [
            f"{unit.text!r} seems to differ in unit from {x.text!r}"
            for x in ours
            if x.differs_in_unit(unit)
        ]
        if signs and (own := self.signs(*self.amounts)) and len(signs | own) > 1:
            differing.append(f"amounts in {_listed(signs)} differ in unit from {_listed(own)}")
        if differing:
            notice(
                f"{source}: {differing[0]} in {self.grid.source}; amounts are not converted, so "
                "use one unit, or state both in a study"
            )

    def in_unit_of(self, other: "Table", column: str, **limits: Any) -> np.ndarray:
        """Amounts, in the unit of ``other`` if a study states theirs; else as they stand."""
        factor = units.conversion(self.stated_unit(column), other.money)
        if factor is None:
            other.compare_unit(self.unit(column), self.signs(column), self.grid.source)
        return self.numbers(column, **limits) * (factor or 1)

    def check_meaning(self, column: str) -> None:
        """Refuse a column whose own words make it another quantity, and point out doubtful ones."""
        source, note = self.grid.source, self.notes[self.columns[column]]
        changes, vouched = note.changes(column), column in self.schema.own
        has_period = units.stated_periods(self.grid.stated, column) is not None
        changes -= PERIODS if has_period else set()
        if periods := changes & PERIODS:
            root = "square root of the " if "volatility" in column else ""
            per = {column: min(periods).replace("daily", "day").removesuffix("ly")}
            raise ValueError(
                f"{source}: the column {note.text!r} is {min(periods)}, but {column!r} is annual; "
                f"multiply it by the {root}periods in a year, or {self.grid.stated.advice(per=per)}"
            )
        if changes and not vouched:
            raise ValueError(
                f"{source}: the word {min(changes)!r} makes the column {note.text!r} something "
                f"other than {column!r}; add the right column, or if this one is meant, "
                f"{mapping_advice(column)}"
            )
        expected = " ".join(word for word, key in self.schema.spellings.items() if key == column)
        captions = [] if self.stated_unit(column) or has_period else self._captions_about(column)
        doubts = [c.text for c in captions if c.changes(column)]
        if note.unknown(f"{expected} {column}") and not vouched:
            doubts.append(note.text)
        if column in self.amounts:
            shares = [key for key in self.numeric if key not in self.amounts]
            theirs = [clause for key in shares for clause in self._captions_about(key)]
            doubts += [c.text for c in captions if c.parts and c not in theirs]
        elif not self.unit(column).parts and column not in self.schema.constants:
            doubts += [c.text for c in self.captions if c.parts and c.is_unit]
        if doubts:
            doubt = doubts[0]
            notice(f"{source}: {column!r} is read as it stands, although the file says {doubt!r}")

    @property
    def numeric(self) -> list[str]:
        """The columns of numbers."""
        return [
            column
            for column in self.columns
            if column.rstrip("_0123456789") not in self.schema.text
        ]

    @property
    def amounts(self) -> list[str]:
        """The columns of money."""
        return [key for key in self.numeric if not any(word in key for word in _SHARES)]

    @cached_property
    def _mark(self) -> str:
        columns = [column for column in self.numeric if column not in self.schema.constants]
        return numbers.decimal_mark(
            self.grid.take(slice(None), [self.columns[column] for column in columns]),
            self.dialect,
            lambda i: self.where(columns[i % len(columns)])(i // len(columns)),
        )

    def written(
        self, column: str, may_be_empty: bool | np.ndarray = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, and which of them were given in percent."""
        cells = self.grid.take(slice(None), [self.columns[self.require(column)]])
        parts = self.unit(column).parts
        constant = column in self.schema.constants
        mark = "point" if constant else self._mark
        values, percent = numbers.parse(cells, mark, self.where(column), may_be_empty, parts)
        if not constant and (periods := units.stated_periods(self.grid.stated, column)):
            values = values * (np.sqrt(periods) if "volatility" in column else periods)
        return values[:, 0], percent[:, 0]

    def numbers(
        self,
        column: str,
        low: float = 0,
        high: float = np.inf,
        may_be_empty: bool | np.ndarray = False,
    ) -> np.ndarray:
        """A column of numbers within ``[low, high]``; NaN where an empty cell is allowed."""
        values, percent = self.written(column, may_be_empty)
        self.check_meaning(column)
        if column in self.amounts:
            self.refuse(column, percent, "is a percentage, but the column needs an amount")
        cause = f"is less than {low:g}" if low else "is negative; it must not be"
        self.refuse(column, values < low, cause)
        self.refuse(column, values > high, f"is more than {high:g}, that is {high:.0%}")
        return values

    def ranks(self, count: int) -> np.ndarray:
        """The column ``rank``, from 1 to ``count``; 0 where it is empty or absent."""
        known = {f"{k}{end}": k for k in range(1, count + 1) for end in ("", ".0", ",0")} | {"": 0}
        cells = self.text("rank") if "rank" in self else [""] * len(self)
        rank = np.array([known.get(cell, -1) for cell in cells], int)
        cause = f"is not a rank; the firms have {count} of them, numbered from 1, the most senior"
        self.refuse("rank", rank < 0, cause)
        return rank

    def doubt_percent(self, column: str, period: str) -> None:
        """Point out a number so large that it probably lacks a percent sign."""
        least = likely_percent(column)
        if least == np.inf:
            return
        values, percent = self.written(column, may_be_empty=True)
        doubtful = (np.abs(values) >= least) & ~percent
        if doubtful.any():
            row = int(doubtful.argmax())
            notice(
                f"{self.where(column)(row)}: {values[row]:g} is read as {values[row]:.0%} a "
                f"{period}; write a percent sign if percent is meant"
            )

    def refuse(self, column: str, bad: np.ndarray, cause: str) -> None:
        """Raise an error for the first of the ``bad`` cells."""
        if bad.any():
            row = int(np.argmax(bad))
            cell = self.grid.cells[row, self.columns[column]][:60]
            raise ValueError(f"{self.where(column)(row)}: {cell!r} {cause}")


def _listed(currencies: set[str]) -> str:
    return " and ".join(sorted(code.upper() for code in currencies))


def _note(heading: str, remark: str, schema: Schema) -> Note:
    """A unit needs no brackets in a heading that the user has mapped, nor in "cds_bp"."""
    column = schema.column(heading)
    words = (
        heading
        if column in (*schema.own, "cds_spread") or squeeze(heading).startswith("percent")
        else in_brackets(heading)
    )
    return read_note(f"{words}, {remark}", f"{heading} ({remark})" if remark else heading)


def _place_columns(sheet: Sheet, notes: list[Note], schema: Schema) -> dict[str, int]:
    """The place of each column. Of two with one name, "Assets (risk-weighted)" gives way."""
    places: dict[str, list[int]] = {}
    for place, heading in enumerate(sheet.headings):
        if column := schema.column(heading):
            places.setdefault(column, []).append(place)
        else:
            check_unused(sheet, place, schema)
    columns = {}
    for column, found in places.items():
        fit = {
            k: (bool(notes[k].changes(column)), schema.looseness(sheet.headings[k])) for k in found
        }
        first, *others = [place for place in found if fit[place] == min(fit.values())]
        if others and notes[first].text == notes[others[0]].text:
            raise ValueError(
                f"{sheet.body.source}: columns {first + 1} and {others[0] + 1} have the same "
                f"heading, {notes[first].text!r}, and both mean {column!r}; rename or remove one"
            )
        if others:
            raise ValueError(
                f"{sheet.body.source}: the columns {notes[first].text!r} and "
                f"{notes[others[0]].text!r} both mean {column!r}; keep one, or "
                f"{mapping_advice(column)}"
            )
        columns[column] = first
    return columns


def _check_headings(grid: Grid, schema: Schema) -> None:
    """A heading that a study states for this file must be in it."""
    for column, heading in grid.stated.columns.items():
        if heading and column not in schema.own and not has_heading(grid, heading):
            raise ValueError(
                f"{grid.source}: there is no heading {heading!r} to read as {column!r}"
            )


def _with_constants(sheet: Sheet, schema: Schema) -> Sheet:
    """A column for each constant, in place of any that the file has for it."""
    for column, value in schema.constants.items():
        old = [x for x in sheet.headings if (schema.column(x) or squeeze(x)) == column]
        if old:
            notice(f"{sheet.body.source}: the study's {column} replaces the column {old[0]!r}")
        headings = ["" if x in old else x for x in sheet.headings]
        sheet = replace(
            sheet,
            headings=[*headings, schema.own.get(column) or column],
            remarks=[*sheet.remarks, ""],
            body=sheet.body.with_column([value] * len(sheet.body.rows)),
        )
    return sheet


def _with_maturity_as_due(sheet: Sheet, schema: Schema) -> Schema:
    """A maturity in years may be an option of the run, but one that is a date is a due date."""
    if "due" not in schema.text or "due" in (*schema.own, *map(schema.column, sheet.headings)):
        return schema
    head = sheet.body.take(slice(HEADER_WITHIN))
    for heading, cells in zip(sheet.headings, head.cells.T, strict=True):
        if (
            squeeze(heading) in _MATURITY
            and cells.any()
            and dates.are_dates(cells[cells != ""]).all()
        ):
            message = (
                f"{head.source}: the dates under {heading!r} are read as the column 'due'; if they "
                "are not when the debt is due, give --column due="
            )
            guess(head.stated, message, columns={"due": heading})
            return replace(schema, own={**schema.own, "due": heading})
    return schema


def find_table(grid: Grid, schema: Schema, dialect: Dialect) -> Table | None:
    """The table below the header, or ``None`` if there is no header."""
    schema = schema.with_headings(dialect.columns, grid)
    sheet = take_apart(grid, schema)
    if sheet is None:
        return None
    _check_headings(grid, schema)
    sheet = _with_constants(sheet, schema)
    schema = _with_maturity_as_due(sheet, schema)
    notes = [_note(*pair, schema) for pair in zip(sheet.headings, sheet.remarks, strict=True)]
    columns, captions = _place_columns(sheet, notes, schema), clauses(sheet.captions)
    table = Table(sheet.body, sheet.headings, columns, notes, captions, schema, dialect)
    for column, place in columns.items():
        if (
            squeeze(heading := sheet.headings[place]) != squeeze(column)
            and column not in schema.own
        ):
            guess(grid.stated, columns={column: heading})
    for one, other in combinations(map(table.unit, table.amounts), 2):
        if one.differs_in_unit(other):
            raise ValueError(
                f"{grid.source}: {one.text!r} and {other.text!r} differ in unit; use one unit"
            )
    if len(signs := table.signs(*table.amounts)) > 1:
        raise ValueError(f"{grid.source}: amounts in {_listed(signs)} differ in unit; use one unit")
    return table
