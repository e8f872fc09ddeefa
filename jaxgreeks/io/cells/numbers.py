"""Numbers as people write them: decimal commas, separators, signs and footnote marks."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.cells.notes import CURRENCIES, CURRENCY, FOOTNOTE_MARKS
from jaxgreeks.io.cells.stated import guess

Where = Callable[[int], str]
"""The file, row and column of a cell, from its place in the flattened grid."""

_EXPONENT = r"([eE][+-]?[0-9]+)?"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+" for mark in (thousands, " ", "'"))
    lakhs = r"|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    whole = rf"([0-9]+|{grouped}{lakhs})"
    return rf"[+-]?({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


DASHES = ("", "-", "--", "\u2012", "\u2013", "\u2014", "\u2212")
_FOOTNOTE = re.compile(
    rf"(?<=[\d%)])(?<!\b10) ?[{FOOTNOTE_MARKS}]+$|(?<=[\d%]) ?[(\[]([a-z]|\d)[)\]]$"
)
_UNUSUAL = "[^0-9.,eE+-]"


def _plain(cell: str) -> str:
    """A number without its footnote mark and currency, and with a minus sign for its brackets."""
    cell = _FOOTNOTE.sub("", cell)
    if any(mark in cell for mark in FOOTNOTE_MARKS):  # a power, which NFKC would turn into digits
        return cell
    cell = unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")
    cell = re.sub(rf"(?i)^([-+(]?) ?({CURRENCY}) ?| ?({CURRENCY})(?=\)?$)", r"\1", cell, count=1)
    return re.sub(r"^\( ?([\d.,].*?) ?\)( ?%)?$", r"-\1\2", cell)


def _texts(grid: Grid) -> tuple[pd.Series, np.ndarray]:
    """The cells as bare numbers, empty where the file stores one, and which are in percent."""
    texts = pd.Series(grid.cells.ravel(), dtype="str", copy=True)  # pandas 2 would share the cells
    unusual = texts.str.contains(_UNUSUAL).to_numpy(bool)
    if unusual.any():
        texts[unusual] = [_plain(cell) for cell in texts[unusual]]
    percent = texts.str.endswith("%").to_numpy(bool)
    return texts.str.removesuffix("%").str.rstrip().where(
        np.isnan(grid.stored).ravel(), ""
    ), percent


def currencies(grid: Grid) -> set[str]:
    """The currencies whose signs stand in the cells."""
    texts = pd.Series(grid.cells.ravel(), dtype="str")
    found = re.findall(CURRENCY, " ".join(texts[texts.str.contains(_UNUSUAL)]).lower())
    return {CURRENCIES[sign] for sign in found}


def is_blank(grid: Grid) -> np.ndarray:
    """Which cells are empty or a dash."""
    return pd.Index(grid.cells.ravel(), dtype=object).isin(DASHES).reshape(grid.cells.shape)


def _fits(texts: pd.Series, mark: str) -> np.ndarray:
    return texts.str.fullmatch(_PATTERNS[mark]).to_numpy(bool)


def is_number(grid: Grid) -> np.ndarray:
    """Which cells hold a number under either decimal mark."""
    texts, _ = _texts(grid)
    written = _fits(texts, "point") | _fits(texts, "comma")
    return written.reshape(grid.cells.shape) | ~np.isnan(grid.stored)


def has_numbers(grid: Grid) -> np.ndarray:
    """Which columns hold a number."""
    return np.asarray(is_number(grid).any(axis=0))


def decimal_mark(grid: Grid, dialect: Dialect, where: Where) -> str:
    """``"point"`` or ``"comma"``, from the cells that can be read in only one way."""
    if (given := dialect.about(grid.stated).decimal) is not None:
        return given
    texts, _ = _texts(grid)
    point, comma = _fits(texts, "point"), _fits(texts, "comma")
    if (point != comma).any():
        return "point" if (point & ~comma).sum() >= (comma & ~point).sum() else "comma"
    doubtful = np.flatnonzero(point & texts.str.contains("[.,]").to_numpy(bool))
    commas = doubtful[texts.iloc[doubtful].str.contains(",").to_numpy(bool)]
    if not doubtful.size or (not commas.size and grid.delimiter in (",", None)):
        return "point"
    first = int(commas[0] if commas.size else doubtful[0])
    cell = texts.iloc[first]
    if grid.delimiter == "," or (grid.delimiter != ";" and not commas.size):
        message = (
            f"{where(first)}: {cell!r} was read as {cell.replace(',', '')}; if the file has "
            "decimal commas, give --decimal comma"
        )
        guess(grid.stated, message, decimal="point")
        return "point"
    raise ValueError(
        f"{where(first)}: {cell!r} is ambiguous: it may be {cell.replace(',', '.')} or "
        f"{cell.replace(',', '').replace('.', '')}; give --decimal point or --decimal comma"
    )


def parse(
    grid: Grid,
    mark: str,
    where: Where,
    may_be_empty: np.ndarray | bool = False,
    parts: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The value of each cell, NaN if it is empty, and whether it is written as a share.

    Args:
        may_be_empty: Whether cells may be empty, or a mask of the cells to read as empty.
        parts: 100 if the numbers are in percent, with or without the sign.
    """
    (texts, percent), cells, values = _texts(grid), grid.cells.ravel(), grid.stored.ravel().copy()
    good = _fits(texts, mark)
    digits = texts[good].str.replace("[, ']" if mark == "point" else "[. ']", "", regex=True)
    values[good] = digits.str.replace(",", ".").to_numpy(object).astype(float)
    values[good & percent] /= 100
    if parts:
        values, percent = np.where(percent, values, values / parts), np.ones_like(percent)
    empty = (cells == "") & may_be_empty if np.ndim(may_be_empty) == 0 else np.ravel(may_be_empty)
    bad = np.flatnonzero(~np.isfinite(values) & ~empty)
    if bad.size:
        first = int(bad[0])
        if not cells[first]:
            cause = "the cell is empty; it needs a number"
        elif cells[first].startswith("="):
            cause = (
                f"the formula {cells[first][:60]!r} has no saved value; open the file in a "
                "spreadsheet program and save it again"
            )
        elif not good[first] and is_number(grid).flat[first] and np.isnan(values[first]):
            cause = f"{cells[first]!r} does not fit the decimal {mark} of the file's other numbers"
        else:
            cause = f"{cells[first][:60]!r} is not a finite number"
        raise ValueError(f"{where(first)}: {cause}")
    return values.reshape(grid.cells.shape), percent.reshape(grid.cells.shape)
