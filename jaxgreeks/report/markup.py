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
th, td { padding: .25rem .7rem; text-align: right; border-bottom: 1px solid #e7e9ed; }
td { white-space: nowrap; }
th:first-child { text-align: left; }
tbody th { font-weight: normal; overflow-wrap: anywhere; min-width: 9rem; }
small { color: #666c78; }
@media print { img, tr { break-inside: avoid; } h2 { break-after: avoid; } }
"""


def section(title: str, explanation: str, *pieces: str) -> str:
    """A heading and a paragraph, followed by ``pieces`` of markup."""
    return "\n".join([f"<h2>{escape(title)}</h2>", f"<p>{escape(explanation)}</p>", *pieces])


def _cell(content: str) -> str:
    value, sign, error = escape(content).partition(" ±")
    return f"<td>{value}<small>{sign}{error.rstrip()}</small></td>" if sign else f"<td>{value}</td>"


def table(heading: str, labels: Sequence[str], columns: Mapping[str, Sequence[str]]) -> str:
    """A row for each label."""
    head = "".join(f'<th scope="col">{escape(title)}</th>' for title in (heading, *columns))
    rows = "\n".join(
        f'<tr><th scope="row">{escape(label)}</th>{"".join(map(_cell, cells))}</tr>'
        for label, *cells in zip(labels, *columns.values(), strict=True)
    )
    body = f"<thead><tr>{head}</tr></thead><tbody>\n{rows}\n</tbody>"
    return f'<div class="scroll"><table>{body}</table></div>'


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


def page(title: str, summary: str, sections: Sequence[str]) -> str:
    """The whole document. It runs no script and loads nothing."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta name="jaxgreeks-format-version" content="{FORMAT_VERSION}">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>\n<p>{escape(summary)}</p>",
            *sections,
            "</body>\n</html>\n",
        ]
    )
