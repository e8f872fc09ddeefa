"""Where the parts of a sheet stand: titles, header, rows of units, body and footnotes."""

import re
from dataclasses import dataclass

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import numbers
from jaxgreeks.io.cells.grid import Grid
from jaxgreeks.io.cells.notes import FOOTNOTE_MARKS, read_note
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema

_SAYS_NOTE = re.compile(r"(?i)(data )?(sources?|(foot)?notes?|quelle|nb)\s*:")
_MARKED = re.compile(
    rf"(?i)[{FOOTNOTE_MARKS}#©]|[(\[]?(\d\d?|[a-z])([)\]] ?|/ )\w|(source|note)s?$"
)


@dataclass(frozen=True)
class Sheet:
    """A table taken apart.

    Attributes:
        headings: The heading of each column.
        remarks: What stands above and below each heading, such as its unit.
        captions: The titles and footnotes.
    """

    headings: list[str]
    remarks: list[str]
    body: Grid
    captions: list[str]


def as_lines(grid: Grid) -> list[str]:
    """Each row as one text."""
    separator = " " if grid.delimiter == " " else ", "
    return [separator.join(filter(None, row)) for row in grid.cells]


def spread(labels: np.ndarray) -> np.ndarray:
    """Each label also in the empty cells after it, as a merged cell is."""
    return labels[np.maximum.accumulate(np.where(labels != "", np.arange(len(labels)), 0))]


def unmerged(labels: np.ndarray) -> np.ndarray:
    """The same for a column that names each group of rows once, at its top; else unchanged."""
    given = labels[labels != ""]
    return spread(labels) if len(set(given)) == len(given) <= len(labels) / 2 else labels


def split_footnotes(grid: Grid) -> tuple[Grid, list[str]]:
    """The rows above the footnotes, and their text.

    Footnotes are the last rows, hold no numbers, and begin with a mark or a word like "Source:".
    Lone text after an empty row is one too, with a notice, since it may be a firm without figures.
    """
    start, doubtful = len(grid.rows), False
    for row in range(len(grid.rows) - 1, max(len(grid.rows) - HEADER_WITHIN, 0), -1):
        first, *others = filter(None, grid.cells[row])
        if (
            not _SAYS_NOTE.match(first)
            and numbers.is_number(grid.take([row], slice(1, None))).any()
        ):
            break
        is_text = (not others and re.search(r"[^\W\d]{2}", first)) or len(first.split()) > 3
        if _SAYS_NOTE.match(first) or _MARKED.match(first):
            start, doubtful = row, False
        elif is_text and grid.rows[row] > grid.rows[row - 1] + 1:
            start, doubtful = row, True
    footnotes = as_lines(grid.take(slice(start, None)))
    if doubtful:
        notice(f"{grid.source}, row {grid.rows[start]}: skipped {footnotes[0][:60]!r} as a note")
    return grid.take(slice(start)), footnotes


def _describes_columns(grid: Grid, row: int, first: int, above: bool) -> bool:
    """Whether a row beside the header has words for the columns, and is no title and no data."""
    cells = grid.take([row], slice(first + 1, None))
    filled = list(filter(None, cells.cells[0]))
    figures = cells.cells[numbers.is_number(cells)]
    if not filled or not all(read_note(cell).scale for cell in figures):  # but for "$000"
        return False
    label = grid.cells[row, first].lower().rstrip(":")
    if label in ("unit", "units") and above and len(filled) == 1:  # a title for all columns
        return False
    if label in ("", "unit", "units"):
        return len(filled) > 1 or len(filled[0].split()) <= 3  # or else it is a centred title
    return above and len(filled) > 1 and all(read_note(cell).is_unit for cell in filled)


def take_apart(grid: Grid, schema: Schema) -> Sheet | None:
    """The parts of the table in ``grid``, or ``None`` if it has no header."""
    top = schema.header_row(grid)
    if top is None:
        return None
    headings, remarks = list(grid.cells[top]), [""] * grid.cells.shape[1]
    first = int(np.argmax((grid.cells[top : top + HEADER_WITHIN] != "").any(axis=0)))

    def absorb(row: int) -> bool:
        """Take a row into the header: its cells complete the headings, or remark on them."""
        if row not in range(len(grid.rows)):
            return False
        cells = grid.cells[row]
        joined = schema.joined(*((cells, headings) if row < top else (headings, cells)))
        completes = row > top and any(joined) and not numbers.is_number(grid.take([row])).any()
        if not completes and not _describes_columns(grid, row, first, row < top):
            return False
        for i, cell in enumerate(cells):
            if joined[i] or (not schema.column(headings[i]) and schema.column(cell)):
                headings[i] = joined[i] or cell
            else:
                remarks[i] = f"{remarks[i]} {cell}".strip()
        return True

    above, below = top - 1, top + 1
    while absorb(above):
        above -= 1
    while below < top + 4 and absorb(below):
        below += 1
    again = (grid.cells[below:] == grid.cells[top]).all(axis=1)  # as in files that were joined
    body, footnotes = split_footnotes(grid.take(below + np.flatnonzero(~again)))
    if grid.widths is not None:
        _check_lengths(body, headings, int(grid.widths[top:below].max()), schema)
    return Sheet(headings, remarks, body, as_lines(grid.take(slice(above + 1))) + footnotes)


def _check_lengths(body: Grid, headings: list[str], width: int, schema: Schema) -> None:
    """Refuse a row longer than the header: a separator inside a cell has shifted the others."""
    assert body.widths is not None
    last = max(i for i, heading in enumerate(headings) if heading)
    longer = (body.cells[:, last + 1 :] != "").any(axis=1)
    if (body.widths > width).any():
        # Some programs end every row with a separator: safe, unless a spare column has numbers.
        spare = body.take(slice(None), [] if schema.column(headings[last]) else [last])
        if len(set(body.widths)) > 1 or numbers.is_number(spare).any():
            longer |= body.widths > width
    if longer.any():
        raise ValueError(
            f"{body.source}, row {body.rows[np.argmax(longer)]}: the row has more fields than the "
            f"header; put quotes around a name or number that contains {body.delimiter!r}"
        )
