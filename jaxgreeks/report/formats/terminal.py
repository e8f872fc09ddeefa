"""A view as text in 80 columns: the finding, the tables, one legend, and the assumptions."""

import re
import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from rich.cells import cell_len, chop_cells

from jaxgreeks.report import text
from jaxgreeks.report.view import Listing, View


def _width() -> int:
    return max(shutil.get_terminal_size().columns, 80) if sys.stdout.isatty() else 80


def _paragraph(words: str, indent: str = "") -> str:
    """``words`` wrapped to 80 columns, with ``indent`` before all lines but the first."""
    joined = text.printable(words).replace(" ±", "\0±")  # an estimate stays on one line
    lines = textwrap.wrap(joined, 80, subsequent_indent=indent, break_on_hyphens=False)
    return "\n".join(lines).replace("\0", " ")


def _wrap(label: str, width: int) -> list[str]:
    lines = textwrap.wrap(text.printable(label), width, subsequent_indent=" ") or [""]
    return [part for line in lines for part in chop_cells(line, width) or [""]]


def _clipped(labels: list[str], width: int) -> list[str]:
    """Each label on one line, unless it could then be taken for another."""
    short = [
        label if cell_len(label) <= width else chop_cells(label, width - 1)[0].rstrip() + "…"
        for label in map(text.printable, labels)
    ]
    return [x if short.count(x) == 1 else label for x, label in zip(short, labels, strict=True)]


def _stacked(title: str, cells: Sequence[str]) -> str:
    """A title on two lines, if that makes its column much narrower."""
    wide = len(title.partition("\n")[0]) > max(map(len, cells), default=0) + 2
    return re.sub(" (?!%$)", "\n", title, count=1) if wide else title


def table(
    labels: Sequence[str],
    columns: Mapping[str, Sequence[str]],
    rows: int | None = None,
    heading: str = "Firm",
    clip: bool = True,
) -> str:
    """Labels on the left, wrapped if they are long, and columns aligned on the right.

    Columns that do not fit continue in a second table. A title may have several lines.

    Args:
        rows: How many to show; by default all.
        clip: If rows are left out, also cut long labels to one line.
    """
    hidden = 0 if rows is None else max(len(labels) - rows, 0)
    titles = [[text.printable(line) for line in title.split("\n")] for title in columns]
    height = max(map(len, titles))
    head, shown = [*[""] * (height - 1), heading], list(map(str, labels[:rows]))
    cells = [
        [*[""] * (height - len(title)), *title, *map(text.printable, column[:rows])]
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
    return "\n\n".join(blocks)


def render(view: View, details: bool) -> str:
    """The text, with as many rows as ``text.limit()`` allows."""
    parts: list[str] = []
    waiting: list[str] = []  # sentences since the last table
    meanings, hidden = dict[str, str](), False
    for block in view.blocks():
        if isinstance(block, str):
            waiting.append(block)
        elif isinstance(block, Listing) and block.detail and not details:
            hidden = True
        elif isinstance(block, Listing):
            _, columns, legend = block.as_text(view.size)
            columns = {_stacked(title, cells): cells for title, cells in columns.items()}
            parts += map(_paragraph, waiting)
            parts.append(table(block.rows.index, columns, block.limit(), block.heading, block.clip))
            waiting, meanings = [], meanings | legend
    if not parts:  # the finding stays a paragraph of its own
        parts.append(_paragraph(waiting.pop(0)))
    if any("±" in part for part in parts + waiting):
        waiting.append(text.ERRORS)
    if hidden:
        waiting.append("--details shows further tables.")
    closing = _paragraph(" ".join(filter(None, waiting)))
    lines = (_paragraph(f"{title}: {meaning}.", "  ") for title, meaning in meanings.items())
    return "\n\n".join(filter(None, [*parts, "\n".join(lines), closing])) + "\n"
