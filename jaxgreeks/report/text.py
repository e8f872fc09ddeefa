"""Numbers without rounding noise, and plain-text tables that fit 80 columns."""

import math
import re
import shutil
import sys
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from rich.cells import cell_len, chop_cells

ERRORS = "± is one standard error, left out if it is below the last digit."
_ROUNDING = 1e-11  # relative to the amounts that a result was computed from
_MOST_DECIMALS = 8
_rows: ContextVar[int | None] = ContextVar("rows", default=None)
_unit: ContextVar[str] = ContextVar("unit", default="")


@contextmanager
def _setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def limited(rows: int | None) -> AbstractContextManager[None]:
    """Within this block, tables show their first ``rows`` rows, or all."""
    return _setting(_rows, rows)


def amounts_in(name: str | None) -> AbstractContextManager[None]:
    """Within this block, amounts of money are labelled with the unit ``name``."""
    return _setting(_unit, _printable(name or "").strip())


def unit() -> str:
    """The unit of money now; empty if none was given."""
    return _unit.get()


def limit() -> int | None:
    """How many rows a table shows now; ``None`` for all."""
    return _rows.get()


def _width() -> int:
    return max(shutil.get_terminal_size().columns, 80) if sys.stdout.isatty() else 80


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else " " for c in text)


def paragraph(text: str, indent: str = "") -> str:
    """``text`` wrapped to 80 columns, with ``indent`` before all lines but the first."""
    joined = _printable(text).replace(" ±", "\0±")  # an estimate stays on one line
    lines = textwrap.wrap(joined, 80, subsequent_indent=indent, break_on_hyphens=False)
    return "\n".join(lines).replace("\0", " ")


def legend(meanings: Mapping[str, str]) -> str:
    """A line for each column's title and its meaning."""
    return "\n".join(paragraph(f"{title}: {meaning}.", "  ") for title, meaning in meanings.items())


def join(*parts: str) -> str:
    """The parts that are not empty, with a blank line between them."""
    return "\n\n".join(filter(None, parts))


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values[np.isfinite(values)]), initial=0))


def denoised(values: Any, size: float = 0) -> np.ndarray:
    """``values`` with 0 for what is only rounding beside their largest, or beside ``size``."""
    values = np.atleast_1d(np.asarray(values, float))
    return np.where(np.abs(values) < _ROUNDING * max(size, _largest(values)), 0.0, values)


def _prepared(values: Any, decimals: int | None, size: float) -> tuple[np.ndarray, int]:
    """The values, and ``decimals`` or the places that show their largest to five digits."""
    if decimals is not None:
        return denoised(values, max(size, 1)), decimals
    largest = _largest(values := denoised(values, size))
    return values, max(4 - math.floor(math.log10(largest)), 0) if largest else 0


def _number(value: float, decimals: int, digits: int = 5) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if decimals > _MOST_DECIMALS or abs(value) >= 1e13:
        return f"{value:.{digits - 1}e}" if value else "0"
    if value and round(value, decimals) == 0:
        return f"{'<' if value > 0 else '>-'}{10.0**-decimals:.{decimals}f}"
    return f"{value:z,.{decimals}f}"


def amounts(values: Any, decimals: int | None = None, size: float = 0) -> list[str]:
    """A column of numbers with one number of decimals; one too small for them reads ``<0.01``.

    Args:
        size: How large the amounts behind the values are, which tells what is only rounding.
    """
    values, places = _prepared(values, decimals, size)
    return [_number(value, places) for value in values]


def estimates(values: Any, errors: Any, decimals: int | None = None, size: float = 0) -> list[str]:
    """A column of ``value ±error``, aligned at the sign; see :data:`ERRORS` and :func:`amounts`."""
    values, places = _prepared(values, decimals, size)
    errors = np.nan_to_num(denoised(errors, max(size, _largest(values))), nan=0, posinf=np.inf)
    if decimals is None and len(values):  # no more digits than two of the leading value's error
        leading = errors[np.argmax(np.abs(np.nan_to_num(values)))] if values.any() else errors.max()
        if 0 < leading < np.inf:
            needed = max(1 - math.floor(math.log10(leading)), 0)
            places = min(places, needed) if values.any() else needed
    unseen = 0.5 * 10.0**-places
    values = np.where(np.abs(values) < np.minimum(unseen, 2 * errors), 0.0, values)
    spreads = [f" ±{_number(error, places, 1)}" if error > unseen else "" for error in errors]
    width = max(map(len, spreads), default=0)
    return [
        _number(value, places) + spread.ljust(width)
        for value, spread in zip(values, spreads, strict=True)
    ]


def figure(value: Any, error: Any = 0, decimals: int | None = None, size: float = 0) -> str:
    """One number, with its error if it has one, for a sentence."""
    return estimates(value, error, decimals, size)[0]


def money(value: Any, error: Any = 0, size: float = 0) -> str:
    """The same for an amount, with its unit."""
    return f"{figure(value, error, size=size)} {unit()}".rstrip()


def first_of(names: Sequence[str], width: int = 24) -> str:
    """As many of the first four names as fit in ``width``, or the start of the first."""
    lists = (", ".join(map(str, names[:count])) for count in (4, 3, 2, 1))
    return next((x for x in lists if len(x) <= width), f"{names[0]!s:.{width - 1}}…")


def _wrap(label: str, width: int) -> list[str]:
    lines = textwrap.wrap(_printable(label), width, subsequent_indent=" ") or [""]
    return [part for line in lines for part in chop_cells(line, width) or [""]]


def _clipped(labels: list[str], width: int) -> list[str]:
    """Each label on one line, unless it could then be taken for another."""
    short = [
        label if cell_len(label) <= width else chop_cells(label, width - 1)[0].rstrip() + "…"
        for label in map(_printable, labels)
    ]
    return [x if short.count(x) == 1 else label for x, label in zip(short, labels, strict=True)]


def stacked(title: str, cells: Sequence[str]) -> str:
    """A title on two lines, if that makes its column much narrower."""
    wide = len(title.partition("\n")[0]) > max(map(len, cells), default=0) + 2
    return re.sub(" (?!%$)", "\n", title, count=1) if wide else title


def table(
    labels: Sequence[str],
    columns: Mapping[str, Sequence[str]],
    *,
    heading: str = "Firm",
    whole: bool = False,
    clip: bool = True,
) -> str:
    """Labels on the left, wrapped if they are long, and columns aligned on the right.

    Columns that do not fit continue in a second table. A title may have several lines.

    Args:
        whole: Show every row, whatever the :func:`limit`.
        clip: If rows are left out, also cut long labels to one line.
    """
    rows = None if whole else limit()
    hidden = 0 if rows is None else max(len(labels) - rows, 0)
    titles = [[_printable(line) for line in title.split("\n")] for title in columns]
    height = max(map(len, titles))
    head, shown = [*[""] * (height - 1), heading], list(map(str, labels[:rows]))
    cells = [
        [*[""] * (height - len(title)), *title, *map(_printable, column[:rows])]
        for title, column in zip(titles, columns.values(), strict=True)
    ]
    widths = [max(map(len, column)) + 2 for column in cells]
    cells = [[cell.rjust(w) for cell in column] for column, w in zip(cells, widths, strict=True)]
    longest = max(map(cell_len, head + shown))
    blocks = []
    while cells:
        used = np.cumsum([len(column[0]) for column in cells])
        count = max(int(np.sum(used <= _width() - min(longest, 20))), 1)
        block, cells = cells[:count], cells[count:]
        room = max(min(longest, _width() - int(used[count - 1])), 4)
        lines, names = [], _clipped(shown, room) if hidden and clip else shown
        for label, *row in zip(head + names, *block, strict=True):
            first, *rest = _wrap(label, room)
            lines += [(first + " " * (room - cell_len(first)) + "".join(row)).rstrip(), *rest]
        lines.insert(height - 1 + len(_wrap(heading, room)), "-" * (room + int(used[count - 1])))
        blocks.append("\n".join(lines))
    if hidden:
        blocks[-1] += f"\n({hidden:,} more; --all shows every row)"
    return join(*blocks)
