"""Numbers as people write them: decimal commas, thousands separators and percent signs."""

import unicodedata
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxgreeks.io.grid import Dialect, Grid

Where = Callable[[int], str]
"""The file, row and column of a cell, from its place in the flattened grid."""

_EXPONENT = r"([eE][+-]?[0-9]+)?"


def _pattern(decimal: str, thousands: str) -> str:
    grouped = "|".join(rf"[1-9][0-9]{{0,2}}([{mark}][0-9]{{3}})+" for mark in (thousands, " ", "'"))
    lakhs = r"|[1-9][0-9]?(,[0-9]{2})+,[0-9]{3}" if thousands == "," else ""
    whole = rf"([0-9]+|{grouped}{lakhs})"
    return rf"[+-]?({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}"


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


def _plain(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).replace("\u2212", "-").replace("\u2019", "'")


def _texts(grid: Grid) -> pd.Series:
    """The cells without percent signs; empty where the file stores a number."""
    cells = np.where(np.isnan(grid.stored), grid.cells, "").ravel()
    texts = pd.Series(cells, dtype="str")
    unusual = ~texts.str.isascii()
    if unusual.any():
        texts[unusual] = [_plain(cell) for cell in texts[unusual]]
    return texts.str.removesuffix("%").str.rstrip()


def _fits(texts: pd.Series, mark: str) -> np.ndarray:
    return texts.str.fullmatch(_PATTERNS[mark]).to_numpy(bool)


def is_number(grid: Grid) -> np.ndarray:
    """Which cells hold a number under either decimal mark."""
    texts = _texts(grid)
    written = _fits(texts, "point") | _fits(texts, "comma")
    return written.reshape(grid.cells.shape) | ~np.isnan(grid.stored)


def decimal_mark(grid: Grid, dialect: Dialect, where: Where) -> str:
    """``"point"`` or ``"comma"``, from the cells that can be read in only one way."""
    if dialect.decimal is not None:
        return dialect.decimal
    texts = _texts(grid)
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
        warnings.warn(
            f"{where(first)}: {cell!r} was read as {cell.replace(',', '')}; if the file has "
            "decimal commas, give --decimal comma",
            stacklevel=2,
        )
        return "point"
    raise ValueError(
        f"{where(first)}: {cell!r} is ambiguous: it may be {cell.replace(',', '.')} or "
        f"{cell.replace(',', '').replace('.', '')}; give --decimal point or --decimal comma"
    )


def parse(
    grid: Grid, mark: str, where: Where, may_be_empty: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The value of each cell, NaN if it is empty, and whether it has a percent sign."""
    texts, cells, values = _texts(grid), grid.cells.ravel(), grid.stored.ravel().copy()
    good = _fits(texts, mark)
    digits = texts[good].str.replace("[, ']" if mark == "point" else "[. ']", "", regex=True)
    values[good] = digits.str.replace(",", ".").to_numpy(object).astype(float)
    percent = pd.Series(cells, dtype="str").str.endswith(("%", "\uff05")).to_numpy(bool)
    values[good & percent] /= 100
    bad = np.flatnonzero(~np.isfinite(values) & ~((cells == "") & np.ravel(may_be_empty)))
    if bad.size:
        first = int(bad[0])
        if not cells[first]:
            cause = "the cell is empty; it needs a number"
        elif not good[first] and is_number(grid).flat[first] and np.isnan(values[first]):
            cause = f"{cells[first]!r} does not fit the decimal {mark} of the file's other numbers"
        else:
            cause = f"{cells[first][:60]!r} is not a finite number"
        raise ValueError(f"{where(first)}: {cause}")
    return values.reshape(grid.cells.shape), percent.reshape(grid.cells.shape)
