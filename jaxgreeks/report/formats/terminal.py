"""A view as plain text: the finding, the tables, one legend, and the assumptions."""

from jaxgreeks.report import text
from jaxgreeks.report.view import Listing, View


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
            columns = {text.stacked(title, cells): cells for title, cells in columns.items()}
            parts += map(text.paragraph, waiting)
            with text.limited(block.limit()):
                table = text.table(
                    block.rows.index, columns, heading=block.heading, clip=block.clip
                )
            parts.append(table)
            waiting, meanings = [], meanings | legend
    if not parts:  # the finding stays a paragraph of its own
        parts.append(text.paragraph(waiting.pop(0)))
    waiting += [text.ERRORS] * any("±" in part for part in parts + waiting)
    waiting += ["--details shows further tables."] * hidden
    closing = text.paragraph(" ".join(filter(None, waiting)))
    return text.join(*parts, text.legend(meanings), closing) + "\n"
