"""The sheets of an Excel workbook, as the text and the number of each cell."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date
from itertools import repeat
from typing import Any
from xml.etree import ElementTree

from jaxgreeks.io.cells.values import number_of, text_of

Row = list[tuple[str, float]]
_STYLES = "xl/styles.xml"


def unpacked_size(data: bytes, source: str) -> int:
    """The size of the workbook's parts, if ``data`` is one."""
    try:
        parts = zipfile.ZipFile(io.BytesIO(data)).infolist()
    except zipfile.BadZipFile:
        raise ValueError(f"{source} is not a readable Excel workbook") from None
    if any(part.filename == "content.xml" for part in parts):
        raise ValueError(f"{source} is an OpenDocument file; save it as .xlsx or CSV")
    return sum(part.file_size for part in parts)


def _number_formats(styles: bytes) -> bytes:
    """A style sheet with nothing but the number formats of ``styles``."""
    old, new = ElementTree.fromstring(styles), ElementTree.Element("styleSheet")
    for group, item, keys in (
        ("numFmts", "numFmt", ("numFmtId", "formatCode")),
        ("cellXfs", "xf", ("numFmtId",)),
    ):
        parent = ElementTree.SubElement(new, group)
        for found in old.iterfind(f"{{*}}{group}/{{*}}{item}"):
            ElementTree.SubElement(parent, item, {key: found.get(key, "0") for key in keys})
    return ElementTree.tostring(new)


def _standard(data: bytes) -> tuple[bytes, bool]:
    """The archive as openpyxl needs it, and whether it has formulas.

    Excel forgives the odd file names and invalid styles that databases write; openpyxl does not.
    """
    archive, result, formulas = zipfile.ZipFile(io.BytesIO(data)), io.BytesIO(), False
    with zipfile.ZipFile(result, "w") as copy:
        for part in archive.infolist():
            name, content = part.filename.replace("\\", "/"), archive.read(part)
            if name.lower() == _STYLES:
                name, content = _STYLES, _number_formats(content)
            copy.writestr(name, content)
            formulas |= "sheet" in name.lower() and bool(re.search(rb"<(\w+:)?f[ >]", content))
    return result.getvalue(), formulas


def _shown(cell: Any, formula: Any) -> str:
    """A cell's text, with the percent sign or the leading zeros of its format.

    A formula that was never calculated shows as itself, so that it is not taken for a blank.
    """
    if cell.value is None and cell.data_type == "n" and formula and formula.data_type == "f":
        return str(formula.value) if isinstance(formula.value, str) else "=..."
    if isinstance(cell.value, int | float) and not isinstance(cell.value, bool):
        if "%" in re.sub(r'"[^"]*"|[\\_*].', "", cell.number_format):
            return f"{100 * cell.value:.15g}%"
        if re.fullmatch("00+", cell.number_format):
            return text_of(cell.value).zfill(len(cell.number_format))
    return text_of(cell.value)


def _rows(page: Any, formulas: Any) -> Iterator[Row]:
    for sheet in filter(None, (page, formulas)):
        sheet.reset_dimensions()
    written = repeat(repeat(None)) if formulas is None else formulas.iter_rows()
    for row, other in zip(page.iter_rows(), written, strict=False):
        yield [(_shown(a, b), number_of(a.value)) for a, b in zip(row, other, strict=False)]


def read_sheets(
    data: bytes, source: str, title: str | None, most_cells: int
) -> tuple[list[str], dict[str, list[Row]], date]:
    """All titles, the rows of the sheet ``title`` or else of every visible one, and day 0."""
    import openpyxl

    sheets: dict[str, list[Row]] = {}
    count = 0
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which do not matter here
            data, has_formulas = _standard(data)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            formulas = has_formulas and openpyxl.load_workbook(io.BytesIO(data), read_only=True)
            for page in book.worksheets:
                if page.title == title or (title is None and page.sheet_state == "visible"):
                    rows = sheets[page.title] = []
                    for row in _rows(page, formulas[page.title] if formulas else None):
                        if (count := count + len(row) + 1) > most_cells:
                            break
                        rows.append(row)
    except Exception as error:  # a damaged archive fails in many ways
        raise ValueError(f"{source} is not a readable Excel workbook: {error}") from None
    if count > most_cells:
        raise ValueError(f"{source} is too large: the limit is {most_cells:,} cells")
    return book.sheetnames, sheets, book.epoch.date()
