"""Plain-text tables that fit 80 columns, on a terminal or in a pipe."""

import math
import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from rich.cells import cell_len, chop_cells

MOST_ROWS = 200


def _width() -> int:
    return max(shutil.get_terminal_size().columns, 80) if sys.stdout.isatty() else 80


def paragraph(text: str) -> str:
    """``text`` wrapped to 80 columns."""
    return textwrap.fill(text, 80)


def _decimals(values: np.ndarray) -> int:
    """Decimal places that show the largest of ``values`` to five digits."""
    largest = np.max(np.abs(values[np.isfinite(values)]), initial=0)
    return max(4 - math.floor(math.log10(largest)), 0) if largest else 0


def _number(value: float, decimals: int) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if value and (abs(value) < 0.5 * 10.0**-decimals or abs(value) >= 1e13 or decimals > 8):
        return f"{value:.0e}" if abs(value) < 0.5 * 10.0**-decimals else f"{value:.4e}"
    return f"{value:z,.{min(decimals, 8)}f}"


def amounts(values: Any, decimals: int | None = None) -> list[str]:
    """A column of numbers with one number of decimals. Only zero is shown as zero."""
    values = np.atleast_1d(np.asarray(values, float))
    places = _decimals(values) if decimals is None else decimals
    return [_number(value, places) for value in values]


def error(value: float) -> str:
    """A standard error in a few characters."""
    return f"{value:,.0f}" if 10 <= value < 1e6 else f"{value:.{1 if value < 0.01 else 2}g}"


def estimates(values: Any, errors: Any, decimals: int | None = None) -> list[str]:
    """A column of ``value ±error``, aligned at the sign."""
    spreads = [error(value) for value in np.atleast_1d(np.asarray(errors, float))]
    width = max(map(len, spreads), default=0)
    pairs = zip(amounts(values, decimals), spreads, strict=True)
    return [f"{value} ±{spread:<{width}}" for value, spread in pairs]


def _wrap(label: str, width: int) -> list[str]:
    label = "".join(c if c.isprintable() else " " for c in label)
    lines = textwrap.wrap(label, width, subsequent_indent=" ") or [""]
    return [part for line in lines for part in chop_cells(line, width) or [""]]


def table(
    labels: Sequence[str], columns: Mapping[str, Sequence[str]], *, heading: str = "Firm"
) -> str:
    """Labels on the left, wrapped if they are long, and columns aligned on the right.

    Columns that do not fit continue in a second table. Rows after ``MOST_ROWS`` are left out.
    """
    shown = [heading, *map(str, labels[:MOST_ROWS])]
    cells = [[title, *column[:MOST_ROWS]] for title, column in columns.items()]
    cells = [[cell.rjust(max(map(len, column)) + 2) for cell in column] for column in cells]
    longest = max(map(cell_len, shown))
    blocks = []
    while cells:
        used = np.cumsum([len(column[0]) for column in cells])
        count = max(int(np.sum(used <= _width() - min(longest, 20))), 1)
        block, cells = cells[:count], cells[count:]
        room = max(min(longest, _width() - int(used[count - 1])), 4)
        lines = []
        for label, *row in zip(shown, *block, strict=True):
            first, *rest = _wrap(label, room)
            lines += [(first + " " * (room - cell_len(first)) + "".join(row)).rstrip(), *rest]
        lines.insert(len(_wrap(heading, room)), "-" * (room + int(used[count - 1])))
        blocks.append("\n".join(lines))
    if len(labels) > MOST_ROWS:
        blocks.append(f"{len(labels) - MOST_ROWS:,} more rows are in --format csv and json.")
    return "\n\n".join(blocks)
