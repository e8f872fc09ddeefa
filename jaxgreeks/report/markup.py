"""The pieces of a self-contained HTML page. Every piece escapes the text it is given."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

FORMAT_VERSION = 1

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d2330; background: white;
  max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h1 { margin-bottom: .5rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d6d9df; }
img { width: 100%; height: auto; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .5rem; text-align: right; border-bottom: 1px solid #e7e9ed; }
td { white-space: nowrap; }
th:first-child { text-align: left; }
tbody th { font-weight: normal; overflow-wrap: anywhere; min-width: 9rem; }
dl { font-size: 14px; color: #444b58; }
dl div { margin: .15rem 0; }
dt, dd { display: inline; margin: 0; }
dt { font-weight: 600; }
.words td, .words th { text-align: left; white-space: normal; }
small { color: #666c78; display: inline-block; text-align: left; white-space: pre; }
@media print { img, tr { break-inside: avoid; } h2 { break-after: avoid; } }
"""


def section(title: str, explanation: str, *pieces: str) -> str:
    """A heading and a paragraph, followed by ``pieces`` of markup."""
    return "\n".join([f"<h2>{escape(title)}</h2>", f"<p>{escape(explanation)}</p>", *pieces])


def _cells(column: Sequence[str]) -> list[str]:
    """The errors take one width, so that the values stay aligned."""
    pairs = [escape(cell).rstrip().partition(" ±") for cell in column]
    if not (width := max((len(error) for *_, error in pairs), default=0)):
        return [f"<td>{value}</td>" for value, *_ in pairs]
    start = f'<small style="min-width:{width + 2}ch">'
    return [f"<td>{value}{start}{sign}{error}</small></td>" for value, sign, error in pairs]


def table(
    heading: str, labels: Sequence[str], columns: Mapping[str, Sequence[str]], words: bool = False
) -> str:
    """A row for each label. Cells are numbers, or ``words`` that may wrap."""
    head = "".join(f'<th scope="col">{escape(title)}</th>' for title in (heading, *columns))
    rows = "\n".join(
        f'<tr><th scope="row">{escape(label)}</th>{"".join(cells)}</tr>'
        for label, *cells in zip(labels, *map(_cells, columns.values()), strict=True)
    )
    body = f"<thead><tr>{head}</tr></thead><tbody>\n{rows}\n</tbody>"
    return f'<div class="scroll{" words" * words}"><table>{body}</table></div>'


def legend(meanings: Mapping[str, str]) -> str:
    """What each column of a table means."""
    entries = (
        f"<div><dt>{escape(title)}:</dt> <dd>{escape(meaning)}.</dd></div>"
        for title, meaning in meanings.items()
    )
    return f"<dl>{''.join(entries)}</dl>"


def image(description: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> str:
    """The figure that ``plot`` draws, as an embedded SVG."""
    figure, buffer = Figure(layout="constrained"), io.BytesIO()
    figure.set_label("fit")
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxgreeks", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the letters
        plot(*arguments, ax=figure.add_subplot(), **options)
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'


def page(title: str, summary: Sequence[str], sections: Sequence[str]) -> str:
    """The whole document. It runs no script and loads nothing."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta name="jaxgreeks-format-version" content="{FORMAT_VERSION}">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            *(
                f"<p>{escape(paragraph).replace(' ±', '&nbsp;±')}</p>"
                for paragraph in summary
                if paragraph
            ),
            *sections,
            "</body>\n</html>\n",
        ]
    )
