"""The columns that a kind of table may have, and the headings that stand for them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from jaxgreeks.io.cells.grid import Grid
from jaxgreeks.io.cells.notes import in_brackets, squeeze

HEADER_WITHIN = 50  # rows
_MOST_COLUMNS = 1000
_RANKED = re.compile(r"(debt|externalliabilities|correlation|due)(?:rank)?0*([0-9]{1,4})")
_LOADING = re.compile(r"(?:factor)?loadings?(.+)|(.+?)(?:factor)?loadings?|factor([0-9]+)")


def mapping_advice(column: str) -> str:
    """How a user says which of their headings is ``column``."""
    return f"give --column {column}=HEADING, or columns={{{column!r}: HEADING}} in Python"


def is_heading(given: str, heading: str) -> bool:
    """Whether a user who typed ``given`` means ``heading``. They may leave out its brackets."""
    same_brackets = squeeze(in_brackets(given)) in ("", squeeze(in_brackets(heading)))
    if given and given == heading:
        return True
    return bool(squeeze(given)) and squeeze(given) == squeeze(heading) and same_brackets


def has_heading(grid: Grid, given: str) -> bool:
    """Whether the first rows of ``grid`` have that heading."""
    return any(is_heading(given, cell) for cell in grid.cells[:HEADER_WITHIN, :_MOST_COLUMNS].flat)


@dataclass(frozen=True)
class Schema:
    """The columns of text and of numbers, each with its other spellings.

    Attributes:
        loose: Further spellings, which give way if another heading means the same column.
        own: The user's heading for a column, in place of its spellings; empty for no heading.
        constants: The value of each column that the file leaves out.
    """

    text: dict[str, tuple[str, ...]]
    numeric: dict[str, tuple[str, ...]]
    loose: dict[str, tuple[str, ...]] = field(default_factory=dict)
    own: Mapping[str, str] = field(default_factory=dict)
    constants: Mapping[str, str] = field(default_factory=dict)

    @cached_property
    def spellings(self) -> dict[str, str]:
        columns = self.text | self.numeric
        pairs = (*self.loose.items(), *columns.items())
        return {squeeze(word): key for key, others in pairs for word in (key, *others)}

    def looseness(self, heading: str) -> int:
        """0, or the place from 1 of a heading among the loose spellings of its column."""
        words = [squeeze(word) for word in self.loose.get(self.column(heading) or "", ())]
        return words.index(squeeze(heading)) + 1 if squeeze(heading) in words else 0

    def spelt(self, heading: str) -> str | None:
        """The column of which ``heading`` is a spelling, if any."""
        word = squeeze(heading)
        if (ranked := _RANKED.fullmatch(word)) and ranked[1] in self.spellings:
            return f"{self.spellings[ranked[1]]}_{ranked[2]}"
        if word not in self.spellings and "loading" in self.numeric and "stderr" not in word:
            factor = _LOADING.fullmatch(word[:100])
            return f"loading_{''.join(factor.groups(''))}" if factor else None
        return self.spellings.get(word)

    def column(self, heading: str) -> str | None:
        """The column that a heading stands for, if any."""
        for column, given in self.own.items():
            if is_heading(given, heading):
                return column
        spelt = self.spelt(heading)
        return None if spelt in self.own else spelt

    def with_headings(self, columns: Mapping[str, str], grid: Grid) -> "Schema":
        """The schema with those of the user's headings that are its own and occur in ``grid``.

        ``columns`` are for all files, and come before what a study states about this one.
        """
        own = {}
        for key, given in (*grid.stated.columns.items(), *columns.items()):
            if (column := self.spelt(key)) and (not given or has_heading(grid, given)):
                own[column] = given
        return replace(self, own=own, constants=grid.stated.constants)

    def joined(self, upper: Sequence[str], lower: Sequence[str]) -> list[str]:
        """For each column of two rows, the known heading that its cells make together, or ``""``.

        A cell of the upper row also spans the empty ones to its right, as a merged cell does.
        """
        headings, spanning = [], ""
        for above, below in zip(upper, lower, strict=True):
            spanning = above or spanning
            known = spanning and squeeze(below) and self.column(f"{spanning} {below}")
            headings.append(f"{spanning} {below}" if known and squeeze(spanning) else "")
        return headings

    def header_row(self, grid: Grid) -> int | None:
        """The first row with the most known headings, if it has two; with constants, one."""
        rows = grid.cells[:HEADER_WITHIN, :_MOST_COLUMNS].tolist()
        known = [
            len({self.column(cell) for cell in (*row, *self.joined(row, below)) if cell} - {None})
            for row, below in zip(rows, [*rows[1:], [""] * len(rows[0])], strict=True)
        ]
        return int(np.argmax(known)) if max(known) >= (1 if self.constants else 2) else None

    def fits(self, grid: Grid, *columns: str) -> bool:
        """Whether ``grid`` holds such a table, with all of ``columns``."""
        top = self.header_row(grid)
        if top is None:
            return False
        return set(columns) <= {*map(self.column, grid.cells[top]), *self.constants}
