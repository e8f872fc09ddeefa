"""A grid with named columns: finding the header, and reading one column with its checks."""

import difflib
import re
import unicodedata
import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxgreeks.io import names, numbers
from jaxgreeks.io.grid import Dialect, Grid

HEADER_WITHIN = 50  # rows
_UNIT = re.compile(r"[(\[](.*?)[)\]]|(%)")
_RANKED = re.compile(r"(debt|externalliabilities)(?:rank)?0*([0-9]{1,3})")
_SHARES = ("volatility", "recovery", "fraction", "shock")


def squeeze(heading: str) -> str:
    """A heading without its case, spacing, punctuation and unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", unicodedata.normalize("NFKC", heading))).lower()


def unit_of(heading: str) -> str:
    """What a heading says in brackets, in lower case and without spaces or footnote marks."""
    parts = ("".join(found) for found in _UNIT.findall(heading))
    return "".join(re.sub(r"\s|^[0-9]{1,2}$", "", part) for part in parts).lower()


def in_unit(values: np.ndarray, percent: np.ndarray, heading: str) -> tuple[np.ndarray, np.ndarray]:
    """Values under a heading that may say percent or basis points, and which of them are shares."""
    points = re.search(r"(?i)[(\[].*\b(bps?|basis ?points?)\b", heading)
    scale = 100 if re.search("%|percent|pct", unit_of(heading)) else 1e4 if points else 1
    return np.where(percent, values, values / scale), percent | (scale != 1)


@dataclass(frozen=True)
class Schema:
    """The columns that a kind of table may have, each with its other spellings."""

    text: dict[str, tuple[str, ...]]
    numeric: dict[str, tuple[str, ...]]

    @cached_property
    def spellings(self) -> dict[str, str]:
        columns = self.text | self.numeric
        return {squeeze(word): key for key, others in columns.items() for word in (key, *others)}

    def column(self, heading: str) -> str | None:
        """The column that a heading stands for, if any."""
        word = squeeze(heading)
        if (ranked := _RANKED.fullmatch(word)) and ranked[1] in self.spellings:
            return f"{self.spellings[ranked[1]]}_{ranked[2]}"
        return self.spellings.get(word)

    def header_row(self, grid: Grid) -> int | None:
        """The first row with the most known headings, if it has two."""
        known = [
            len({self.column(cell) for cell in row[:1000] if cell} - {None})
            for row in grid.cells[:HEADER_WITHIN]
        ]
        return int(np.argmax(known)) if max(known) >= 2 else None

    def fits(self, grid: Grid, *columns: str) -> bool:
        """Whether ``grid`` holds such a table, with all of ``columns``."""
        top = self.header_row(grid)
        return top is not None and all(c in map(self.column, grid.cells[top]) for c in columns)


@dataclass(frozen=True)
class Table:
    """The rows below a header. ``columns`` gives the place of each column that is recognised."""

    grid: Grid
    headings: np.ndarray
    columns: dict[str, int]
    schema: Schema
    dialect: Dialect

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def __len__(self) -> int:
        return len(self.grid.rows)

    def take(self, rows: Any) -> "Table":
        """The chosen rows."""
        return replace(self, grid=self.grid.take(rows))

    def where(self, column: str) -> numbers.Where:
        """How messages refer to the cells of a column."""
        heading = self.headings[self.columns[column]] or column
        return lambda i: f"{self.grid.source}, row {self.grid.rows[i]}, column {heading!r}"

    def require(self, *choices: str, advice: str = "") -> str:
        """The first of the columns that is present."""
        for column in choices:
            if column in self:
                return column
        found = ", ".join(repr(heading[:40]) for heading in self.headings[:20] if heading)
        raise ValueError(
            f"{self.grid.source}: there is no column {' or '.join(map(repr, choices))}; the "
            f"header has {found}{advice}"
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

    def unit(self, column: str) -> str:
        """What the heading says in brackets, in lower case and without spaces."""
        return unit_of(self.headings[self.columns[column]])

    def compare_unit(self, heading: str, source: str) -> None:
        """Give a notice if the heading of other amounts states another unit than this table."""
        column = next(filter(self.unit, self.amounts), None)
        if column is not None and unit_of(heading) not in ("", self.unit(column)):
            warnings.warn(
                f"{source}: {heading!r} seems to differ in unit from "
                f"{self.headings[self.columns[column]]!r} in {self.grid.source}; amounts are not "
                "converted, so use one unit",
                stacklevel=2,
            )

    @property
    def numeric(self) -> list[str]:
        """The columns of numbers."""
        return [column for column in self.columns if column not in self.schema.text]

    @property
    def amounts(self) -> list[str]:
        """The columns of money."""
        return [key for key in self.numeric if not any(word in key for word in _SHARES)]

    @cached_property
    def _mark(self) -> str:
        columns = self.numeric
        return numbers.decimal_mark(
            self.grid.take(slice(None), [self.columns[column] for column in columns]),
            self.dialect,
            lambda i: self.where(columns[i % len(columns)])(i // len(columns)),
        )

    def written(self, column: str, may_be_empty: Any = False) -> tuple[np.ndarray, np.ndarray]:
        """A column's values, and which of them were given in percent."""
        cells = self.grid.take(slice(None), [self.columns[self.require(column)]])
        parsed = numbers.parse(cells, self._mark, self.where(column), may_be_empty)
        values, percent = (part[:, 0] for part in parsed)
        return in_unit(values, percent, self.headings[self.columns[column]])

    def numbers(
        self, column: str, low: float = 0, high: float = np.inf, may_be_empty: Any = False
    ) -> np.ndarray:
        """A column of numbers within ``[low, high]``; NaN where an empty cell is allowed."""
        values, percent = self.written(column, may_be_empty)
        if column in self.amounts:
            self.refuse(column, percent, "is a percentage, but the column needs an amount")
        self.refuse(column, values < low, "is negative; it must not be")
        self.refuse(column, values > high, f"is more than {high:g}, that is {high:.0%}")
        return values

    def refuse(self, column: str, bad: np.ndarray, cause: str) -> None:
        """Raise an error for the first of the ``bad`` cells."""
        if bad.any():
            row = int(np.argmax(bad))
            cell = self.grid.cells[row, self.columns[column]][:60]
            raise ValueError(f"{self.where(column)(row)}: {cell!r} {cause}")


def find_table(grid: Grid, schema: Schema, dialect: Dialect) -> Table | None:
    """The table below the header, or ``None`` if there is no header."""
    top = schema.header_row(grid)
    if top is None:
        return None
    headings = grid.cells[top]
    columns: dict[str, int] = {}
    unused = []
    for place, heading in enumerate(headings):
        column = schema.column(heading)
        if column is None:
            _warn_if_misspelt(grid.source, heading, schema)
            unused.append(place)
        elif columns.setdefault(column, place) != place:
            raise ValueError(
                f"{grid.source}, row {grid.rows[top]}: the columns "
                f"{headings[columns[column]]!r} and {heading!r} both mean {column!r}; keep one"
            )
    body = grid.take(slice(top + 1, None))
    beyond = (body.cells[:, np.flatnonzero(headings != "")[-1] + 1 :] != "").any(axis=1)
    if grid.delimiter is not None and beyond.any():
        raise ValueError(
            f"{grid.source}, row {body.rows[np.argmax(beyond)]}: the row has more fields than the "
            f"header; put quotes around a name or number that contains {grid.delimiter!r}"
        )
    for place in unused:
        _check_unused(grid.source, headings[place], body.cells[:, place], schema)
    table = Table(body, headings, columns, schema, dialect)
    units = {table.unit(column): column for column in table.amounts if table.unit(column)}
    if len(units) > 1:
        found = " and ".join(repr(headings[columns[column]]) for column in units.values())
        raise ValueError(f"{grid.source}: the columns {found} differ in unit; use one unit")
    return table


def _check_unused(source: str, heading: str, cells: np.ndarray, schema: Schema) -> None:
    """Speak up where passing over a column would change what the others mean."""
    word = squeeze(heading)
    if word in ("maturity", "correlation"):
        message = f"{source}: the column {heading!r} is not used; the {word} is a separate option"
        warnings.warn(message, stacklevel=2)
    if word not in ("currency", "ccy", "type", "instrument", "claim"):
        return
    found = {cell.lower() for cell in cells} - {""}
    if word in ("currency", "ccy") and len(found) > 1:
        raise ValueError(
            f"{source}: the column {heading!r} has several currencies, and amounts are not "
            "converted; convert them to one, and remove the column"
        )
    if "kind" in schema.text and found & {"equity", "share", "shares", "stock"}:
        raise ValueError(
            f"{source}: the column {heading!r} marks equity, but is not used; rename it to 'kind', "
            "with the values 'debt' and 'equity', or remove it"
        )


def _warn_if_misspelt(source: str, heading: str, schema: Schema) -> None:
    word = squeeze(heading)[:60]
    close = difflib.get_close_matches(word, schema.spellings, 1, 0.88)
    if not close and word in ("vol", "sigma", "vola"):
        close = ["volatility"]
    if not close and "recovery" in word:  # if it is missed, everything is recovered
        close = ["recovery"]
    if close and (meant := schema.spellings.get(close[0])):
        warnings.warn(
            f"{source}: the column {heading!r} is not used; did you mean {meant!r}?", stacklevel=2
        )
