"""Any file or DataFrame as a rectangle of cells that remember where they came from."""

import json
import os
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from jaxgreeks.io.cells import caveats, text, workbook
from jaxgreeks.io.cells.stated import StatedFile, as_stated, guess, log
from jaxgreeks.io.cells.values import number_of, text_of

MAX_BYTES = 256 * 2**20
MAX_CELLS = 30_000_000
DAY_ZERO = date(1899, 12, 30)  # of spreadsheets
_ROWS = {
    "lenders": "lenders",
    "holders": "lenders",
    "borrowers": "borrowers",
    "issuers": "borrowers",
}

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Dialect:
    """What a file cannot always say for itself: see :class:`BalanceSheets` for the fields.

    Attributes:
        elsewhere: The ``columns`` whose heading may be in another file than that of the firms.
    """

    encoding: str | None = None
    decimal: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    rows: str | None = None
    day_first: bool | None = None
    elsewhere: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise ValueError(f"decimal must be 'point' or 'comma', not {self.decimal!r}")
        if self.rows not in (None, *_ROWS):
            raise ValueError(f"rows must be 'lenders' or 'borrowers', not {self.rows!r}")
        object.__setattr__(self, "rows", self.rows and _ROWS[self.rows])

    def about(self, stated: StatedFile) -> "Dialect":
        """With what a study states about one file. For headings, see ``Schema.with_headings``."""
        return replace(
            self,
            encoding=stated.encoding or self.encoding,
            decimal=stated.decimal or self.decimal,
            rows=stated.rows or self.rows,
            day_first=self.day_first if stated.day_first is None else stated.day_first,
        )


@dataclass(frozen=True)
class Grid:
    """Cells without their empty rows.

    Attributes:
        source: The file, as messages name it.
        cells: The trimmed text of each cell, ``[rows, columns]``.
        stored: The value of each cell that the file stores as a number; NaN elsewhere.
        rows: The number of each row in the file.
        delimiter: The separator of a text file.
        widths: The number of fields in each of its rows.
        day_zero: From which the file counts the days, where it writes dates as numbers.
    """

    source: str
    cells: np.ndarray
    stored: np.ndarray
    rows: np.ndarray
    delimiter: str | None = None
    widths: np.ndarray | None = None
    stated: StatedFile = field(default_factory=StatedFile)
    day_zero: date = DAY_ZERO

    def take(
        self,
        rows: slice | np.ndarray | list[int],
        columns: slice | np.ndarray | list[int] = slice(None),
    ) -> "Grid":
        """The chosen rows and columns."""
        cells, stored = self.cells[rows][:, columns], self.stored[rows][:, columns]
        widths = None if self.widths is None else self.widths[rows]
        return replace(self, cells=cells, stored=stored, rows=self.rows[rows], widths=widths)

    @property
    def opening(self) -> str:
        """The first row, as messages show it."""
        return f"row {self.rows[0]} has {[cell[:40] for cell in self.cells[0, :8]]}"

    def transposed(self) -> "Grid":
        """Rows for columns. A row with only its first cell is a title, and stays a row."""
        is_title = ~(self.cells[:, 1:] != "").any(axis=1)
        titles = np.full((is_title.sum(), (~is_title).sum()), "", dtype=object)
        titles[:, :1] = self.cells[is_title, :1]
        cells = np.vstack([titles, self.cells[~is_title].T])
        stored = np.vstack([np.full(titles.shape, np.nan), self.stored[~is_title].T])
        rows = np.arange(len(cells)) + 1 - len(titles)
        turned = _make(f"{self.source} (transposed)", cells, stored, rows)
        return replace(turned, stated=self.stated, day_zero=self.day_zero)

    def with_column(self, cells: Sequence[str]) -> "Grid":
        """With one more column at the right."""
        return replace(
            self,
            cells=np.column_stack([self.cells, np.array(cells, object)]),
            stored=np.pad(self.stored, ((0, 0), (0, 1)), constant_values=np.nan),
            widths=None,
        )


def _check_size(source: str, size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{source} is too large: the limit is {limit:,} {unit}")


def _make(source: str, cells: Any, stored: Any, rows: Any, *text: Any) -> Grid:
    filled = cells != ""
    if not filled.any():
        raise ValueError(f"{source} is empty")
    grid = Grid(source, cells, stored, np.asarray(rows), *text)
    used = np.flatnonzero(filled.any(axis=0))
    return grid.take(filled.any(axis=1), slice(used[0], used[-1] + 1))


def _rectangle(source: str, rows: list[Any], blank: object) -> np.ndarray:
    width = max(map(len, rows), default=0)
    _check_size(source, width * len(rows), MAX_CELLS, "cells")
    padded = [row if len(row) == width else [*row, *[blank] * (width - len(row))] for row in rows]
    return np.array(padded, dtype=object).reshape(len(rows), width)


def _from_text(content: str, source: str) -> Grid:
    delimiter = text.find_delimiter(content)
    _check_size(source, content.count(delimiter) + content.count("\n"), MAX_CELLS, "cells")
    rows, numbers = text.split(content, delimiter, source)
    widths = np.fromiter(map(len, rows), int, len(rows))
    cells = np.frompyfunc(str.strip, 1, 1)(_rectangle(source, rows, ""))
    return _make(source, cells, np.full(cells.shape, np.nan), numbers, delimiter, widths)


def from_frame(frame: pd.DataFrame, source: str) -> Grid:
    """The cells of a DataFrame, with its labels unless they only count from 0."""
    _check_size(source, frame.size, MAX_CELLS, "cells")
    *upper, header = (list(frame.columns.get_level_values(k)) for k in range(frame.columns.nlevels))
    values = frame.to_numpy(dtype=object)
    counted = isinstance(frame.columns, pd.RangeIndex) and frame.columns.start == 0
    if not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None:
        levels = [(k, name) for k, name in enumerate(frame.index.names) if name not in header]
        labels = [frame.index.get_level_values(k).to_numpy(dtype=object) for k, _ in levels]
        header, values = [name for _, name in levels] + header, np.column_stack([*labels, values])
        if header[0] is None and frame.columns.name is not None:
            header[0] = f"columns: {frame.columns.name}"
    if not counted:
        rows = [[None] * (len(header) - len(row)) + row for row in (*upper, header)]
        values = np.vstack([*(np.fromiter(row, object, len(row)) for row in rows), values])
    cells = np.frompyfunc(text_of, 1, 1)(values)
    stored = np.frompyfunc(number_of, 1, 1)(values).astype(float)
    return _make(source, cells, stored, np.arange(len(values)) + counted)


def _from_workbook(
    data: bytes, source: str, sheet: str | None, stated: StatedFile, wanted: Callable[[Grid], bool]
) -> Grid:
    _check_size(source, workbook.unpacked_size(data, source), MAX_BYTES, "bytes when unpacked")
    titles, sheets, day_zero = workbook.read_sheets(data, source, sheet, MAX_CELLS)
    grids = {
        title: replace(_from_sheet(rows, source), stated=stated, day_zero=day_zero)
        for title, rows in sheets.items()
        if any(cell[0] for row in rows for cell in row)
    }
    if sheets and not grids:
        raise ValueError(f"{source} is empty")
    chosen = [title for title, grid in grids.items() if len(grids) == 1 or wanted(grid)]
    if len(chosen) != 1:
        raise ValueError(
            f"{source}: the workbook has the sheets {', '.join(map(repr, titles))}; choose one by "
            f"adding it to the file's name, as in 'book.xlsx#{(chosen or titles)[0]}'"
        )
    if len(grids) > 1:
        guess(stated, f"{source}: read the sheet {chosen[0]!r}", sheet=chosen[0])
    return grids[chosen[0]]


def _from_sheet(rows: list[list[tuple[str, float]]], source: str) -> Grid:
    cells = _rectangle(source, [[cell[0] for cell in row] for row in rows], "")
    stored = _rectangle(source, [[cell[1] for cell in row] for row in rows], np.nan)
    return _make(source, cells, stored.astype(float), 1 + np.arange(len(rows)))


def _from_parquet(data: bytes, source: str) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
        size = file.metadata.num_rows * file.metadata.num_columns
        _check_size(source, size, MAX_CELLS, "cells")
        return from_frame(file.read().to_pandas(), source)
    except (pyarrow.ArrowException, OSError) as error:
        raise ValueError(f"{source} is not a readable Parquet file: {error}") from None


def _from_json(content: str, source: str, part: str) -> tuple[Grid, Grid | None]:
    def distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        record: dict[str, Any] = {}
        for key, value in pairs:
            if key in record:
                raise ValueError(f"the key {key!r} appears twice in one object")
            record[key] = value
        return record

    try:
        records = json.loads(content, object_pairs_hook=distinct)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{source} is not valid JSON: {error}") from None
    if isinstance(records, dict):
        if isinstance(carried := records.get(caveats.COLUMN), list):
            caveats.show(source, map(str, carried))
        records = records.get("loans" if part == "holdings" else part)
    if not isinstance(records, list) or not all(isinstance(item, dict) for item in records):
        raise ValueError(f"{source}: expected a list of objects, one for each of the {part}")
    loans = []
    for row, record in enumerate(records, 1):
        lent = record.pop("ibasset", None) or {}
        if not isinstance(lent, dict):
            raise ValueError(f"{source}, row {row}: 'ibasset' must map each borrower to an amount")
        loans += [(row, record.get("name"), *loan) for loan in lent.items()]
    _check_size(source, len(records) * len(set().union(*records)), MAX_CELLS, "cells")
    grid = from_frame(pd.DataFrame(records, dtype=object), source)
    if not loans:
        return grid, None
    frame = pd.DataFrame(loans, columns=["row", "lender", "borrower", "amount"], dtype=object)
    inner = from_frame(frame.drop(columns="row"), f"{source} (ibasset)")
    return grid, replace(inner, rows=np.array([0, *frame["row"]]))


def _read_bytes(path: Path, label: str) -> bytes:
    try:
        if label == "-":
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            _check_size(label, path.stat().st_size, MAX_BYTES, "bytes")
            with path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)  # a pipe has no size
    except OSError as error:
        raise type(error)(f"cannot read {label}: {error.strerror}") from None
    _check_size(label, len(data), MAX_BYTES, "bytes")
    return data


def listed_sources(sources: Source | Sequence[Source] | None) -> list[Source]:
    """None, one or several sources as a list."""
    if isinstance(sources, str | os.PathLike | pd.DataFrame):
        return [sources]
    return [] if sources is None else list(sources)


def _from_file(
    stated: StatedFile, dialect: Dialect, wanted: Callable[[Grid], bool]
) -> tuple[Grid, Grid | None]:
    label = stated.file
    path, sheet = Path(label), stated.sheet
    if not path.exists() and (match := re.fullmatch(r"(?i)(.+\.xls[xm])#(.+)", label)):
        path, sheet = Path(match[1]), sheet or match[2]
    label, data = ("standard input" if label == "-" else label), _read_bytes(path, label)
    log().opened(stated.table, path, data)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, label, sheet, stated, wanted), None
    if sheet is not None:
        raise ValueError(f"{label} is no Excel workbook, so it has no sheet {sheet!r}")
    if data.startswith(b"PAR1"):
        return _from_parquet(data, label), None
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{label} is an old or encrypted Excel workbook; save it as .xlsx or CSV")
    if data.startswith(b"\x1f\x8b"):
        raise ValueError(f"{label} is compressed; unpack it first")
    content = text.decode(data, label, dialect.encoding)
    if (
        dialect.encoding is None
        and not data.isascii()
        and data == content.encode("cp1252", "ignore")
    ):
        guess(stated, encoding="cp1252")
    if path.suffix.lower() == ".json" or re.match(r'\s*(\[\s*\{|\{\s*")', content):
        return _from_json(content, label, stated.table)
    return _from_text(content, label), None


def _with_plain_dates(grid: Grid, form: str) -> Grid:
    """The cells that are dates in the stated ``form``, written like 2006-12-29."""
    codes, distinct = pd.factorize(grid.cells.ravel())
    found = np.array([_plain_date(cell, form) for cell in distinct], object)[codes]
    dated = (found != "").reshape(grid.cells.shape)
    if not dated.any():
        raise ValueError(f"{grid.source}: no cell is a date of the form {form!r}")
    cells = np.where(dated, found.reshape(dated.shape), grid.cells)
    return replace(grid, cells=cells)


def _plain_date(cell: str, form: str) -> str:
    try:
        return f"{datetime.strptime(cell, form):%Y-%m-%d}"
    except (ValueError, re.error):
        return ""


def read_grid(
    source: Source, dialect: Dialect, table: str, wanted: Callable[[Grid], bool] = lambda _: False
) -> tuple[Grid, Grid | None]:
    """The cells of ``source``, and of the loans that neva's JSON keeps in the same file.

    Args:
        table: What the source holds, as a study calls it.
        wanted: Whether a sheet has that table, for a workbook with several.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        stated, loans = StatedFile(table=table), None
        grid = from_frame(pd.DataFrame(source), f"the {table} DataFrame")
    elif isinstance(source, str | os.PathLike):
        stated = as_stated(source, table)
        grid, loans = _from_file(stated, dialect.about(stated), wanted)
    else:
        raise TypeError(f"{table} must be a path or a DataFrame, not {type(source).__name__}")
    grid = replace(grid, stated=stated)
    if found := caveats.column_of(grid.cells):
        top, place = found
        caveats.show(grid.source, grid.cells[top + 1 :, place])
        grid = grid.take(slice(None), np.arange(grid.cells.shape[1]) != place)
        grid = replace(grid, widths=None if grid.widths is None else grid.widths - 1)
    if stated.date_format is not None:
        grid = _with_plain_dates(grid, stated.date_format)
    return grid, loans
