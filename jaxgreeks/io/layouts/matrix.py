"""Matrices over firms, with or without labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import names, notes, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.cells.units import as_unit
from jaxgreeks.io.layouts.header import as_lines, split_footnotes
from jaxgreeks.io.layouts.schema import HEADER_WITHIN
from jaxgreeks.io.layouts.totals import differ, says_total


@dataclass(frozen=True)
class LabelledMatrix:
    """The cells of a matrix, and the firm of each of its rows and columns.

    Attributes:
        values: NaN where a cell is blank or a dash.
        corner: The top left label.
        captions: The titles and footnotes.
        unit: What the corner and the captions say of all the cells.
    """

    values: np.ndarray
    percent: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    corner: str
    captions: list[str]
    unit: notes.Note
    body: Grid
    where: numbers.Where

    def refuse(self, bad: np.ndarray, cause: str) -> None:
        """Raise an error for the first of the ``bad`` cells."""
        if bad.any():
            first = int(np.argmax(bad))
            raise ValueError(f"{self.where(first)}: {self.values.flat[first]:g} {cause}")


def _header_row(grid: Grid, firms: Sequence[str]) -> int | None:
    """The first row whose labels are mostly firms, or that names all firms but perhaps one."""
    n, known = len(firms), set(firms)
    if grid.cells.shape == (n, n):
        first = grid.take([0])
        if (numbers.is_number(first) | numbers.is_blank(first)).all():
            return None  # also if the firms' names are numbers
    for place, row in enumerate(grid.cells[:HEADER_WITHIN]):
        labels = [names.clean(cell) for cell in row[1:] if cell]
        found = [label for label in labels if label in known]
        if found and (2 * len(found) >= len(labels) or len(set(found)) >= max(n - 1, 2)):
            return place
    return None


def _first_numbers(grid: Grid) -> int:
    """The first row that has only numbers after its first cell, or else the first that has any."""
    head = grid.take(slice(HEADER_WITHIN))
    numeric = numbers.is_number(head)
    some = numeric.any(axis=1)
    only = some & (numeric | numbers.is_blank(head))[:, 1:].all(axis=1)
    return int(np.argmax(only if only.any() else some))


def _take_apart(grid: Grid, firms: Sequence[str]) -> tuple[Grid, Grid | None, Grid]:
    """The titles, the header if there is one, and the rows below it."""
    top = _header_row(grid, firms)
    if top is None:
        start = _first_numbers(grid)
        return grid.take(slice(start)), None, grid.take(slice(start, None))
    header, body = grid.take([top]), grid.take(slice(top + 1, None))
    labels = header.cells[0] = names.clean_all(header.cells[0])
    if len(body.rows) > 1 and body.cells[0, 0] not in firms and not any(body.cells[0, 1:]):
        header.cells[0, 0] = f"{body.cells[0, 0]} / {labels[0]}"  # pandas names both axes
        body = body.take(slice(1, None))
    elif labels[0] in firms and not labels[-1] and any(body.cells[:, np.count_nonzero(labels)]):
        header.cells[0] = np.roll(labels, 1)  # R prints no cell for the corner
    return grid.take(slice(top)), header, body


def _has_row_labels(header: Grid | None, body: Grid, firms: Sequence[str]) -> bool:
    known = names.are_known(names.clean_all(body.cells[:, 0]), firms)
    numeric = numbers.is_number(body.take(slice(None), [0])).all()
    if header is not None:
        return header.cells[0, 0] not in firms and bool(known.any() or not numeric)
    return bool(known.all()) and (body.cells.shape[1] > len(firms) or not numeric)


def _check_margins(
    matrix: LabelledMatrix, whole: Grid, down: np.ndarray, across: np.ndarray, first: int, mark: str
) -> None:
    """Point out a total that is not the sum of its row or column: an entry may be wrong or lost.

    Args:
        whole: The body with its margins, which are what ``down`` and ``across`` leave of it.
        first: Its first column of numbers.
    """
    rows = np.setdiff1d(np.arange(len(whole.rows)), down)
    columns = np.setdiff1d(np.arange(first, whole.cells.shape[1]), across)
    for side, margins, kept in (("row", columns, across), ("column", rows, down)):
        entries = np.nan_to_num(matrix.values if side == "row" else matrix.values.T)
        start = 0
        for margin in margins:
            cells = whole.take(down, [margin]) if side == "row" else whole.take([margin], across)
            try:
                stated = numbers.parse(
                    cells, mark, str, ~numbers.is_number(cells), matrix.unit.parts
                )
            except ValueError:
                continue
            end = int(np.searchsorted(kept, margin))
            # A subtotal covers the entries since the last one.
            wrong = [differ(stated[0].ravel(), x) for x in (entries, entries[:, start:end])]
            start = end
            if wrong[0].any() and wrong[1].any():
                k = int(wrong[0].argmax())
                line = whole.rows[down[k] if side == "row" else margin]
                place = (margin if side == "row" else across[k]) + 1
                notice(
                    f"{whole.source}, row {line}, column {place}: the total {cells.cells.flat[k]} "
                    f"is not the sum of its {side}, which is {entries[k].sum():.10g}; the entries "
                    "are used, so check that none is wrong or missing"
                )


def _match(
    labels: np.ndarray, firms: Sequence[str], where: numbers.Where, others: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The places of the labels that are kept, and the firm of each."""
    unknown = ~names.are_known(labels, firms)
    totals = unknown & np.array([says_total(x) or x == "All" for x in labels], bool)
    if totals.any():
        notice(f"{where(int(totals.argmax()))}: skipped the totals of the matrix")
    kept = np.flatnonzero(~(unknown & (labels != "") if others else totals))
    names.check_distinct(labels[kept], lambda i: where(kept[i]))
    return kept, names.positions(labels[kept], firms, lambda i: where(kept[i]))


def read_matrix(
    grid: Grid, firms: Sequence[str], dialect: Dialect, expected: str, other_firms: bool = False
) -> LabelledMatrix:
    """Match labels by name. Without labels, rows and columns are in the order of ``firms``.

    Args:
        expected: What else the file could have been, for the message if it is no matrix.
        other_firms: Whether the rows and columns of unknown firms are dropped, and not refused.
    """
    source, n = grid.source, len(firms)
    grid, footnotes = split_footnotes(grid)
    titles, header, body = _take_apart(grid, firms)
    filled = (grid.cells[len(titles.rows) :] != "").any(axis=0)  # a title may be wider
    body = body.take(slice(None), slice(np.flatnonzero(filled)[-1] + 1))
    labelled = _has_row_labels(header, body, firms)

    def match(labels: np.ndarray, where: numbers.Where) -> tuple[np.ndarray, np.ndarray]:
        return _match(names.clean_all(labels), firms, where, other_firms)

    rows = columns = None
    down, across = np.arange(len(body.rows)), np.arange(int(labelled), body.cells.shape[1])
    if header is not None:
        line = f"{source}, row {header.rows[0]}"
        kept, columns = match(
            header.cells[0, across], lambda j: f"{line}, column {j + labelled + 1}"
        )
        down = kept if not labelled and len(down) == len(across) else down
        across = across[kept]
    if labelled:
        lines = body.rows
        down, rows = match(body.cells[:, 0], lambda i: f"{source}, row {lines[i]}, column 1")
    whole, body = body, body.take(down, across)
    if rows is None or columns is None:
        order = next((side for side in (rows, columns) if side is not None), np.arange(n))
        if body.cells.shape != (len(order),) * 2:
            raise ValueError(
                f"{source}: expected {expected}a matrix with the firms' names as labels, or one "
                f"with {n} rows and columns of numbers; found {body.cells.shape[0]} rows and "
                f"{body.cells.shape[1]} columns, and {grid.opening}"
            )
        rows = columns = order

    def where(cell: int) -> str:
        i, j = divmod(cell, len(across))
        return f"{source}, row {body.rows[i]}, column {across[j] + 1} ({firms[columns[j]]!r})"

    corner = header.cells[0, 0] if header is not None and labelled else ""
    captions = as_lines(titles) + footnotes
    unit = notes.merged([notes.read_note(corner), *notes.clauses(captions)])
    if grid.stated.columns or isinstance(grid.stated.unit, Mapping):
        raise ValueError(
            f"{source} is read as a matrix, which has no columns to name; for a list, name all of "
            "its columns"
        )
    unit = as_unit(grid.stated.unit) if grid.stated.unit else unit
    mark = numbers.decimal_mark(body, dialect, where)
    values, percent = numbers.parse(body, mark, where, numbers.is_blank(body), unit.parts)
    matrix = LabelledMatrix(values, percent, rows, columns, corner, captions, unit, body, where)
    if not other_firms:
        _check_margins(matrix, whole, down, across, int(labelled), mark)
    return matrix
