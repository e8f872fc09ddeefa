"""Views as one self-contained page. It runs no script, loads nothing and escapes all text."""

import base64
import io
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from jaxgreeks._base.messages import DOUBTS
from jaxgreeks.report import text
from jaxgreeks.report.charts.style import WIDTH
from jaxgreeks.report.view import Chart, Listing, Passage

FORMAT_VERSION = 1
_NARROW = 5.4  # inches: such a chart can be read on a telephone

_STYLE = """
body { font: 16px/1.45 system-ui, sans-serif; color: #1d2330; background: white;
  max-width: 64rem; margin: 1.2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin: 0 0 .6rem; }
h2 { font-size: 1.15rem; display: inline; }
header { display: flex; flex-wrap: wrap; gap: 0 2rem; align-items: start; margin-bottom: 1rem; }
header > * { flex: 1 1 22rem; min-width: 0; }
header p { margin: 0 0 .7rem; }
header img { max-width: 32rem; }
.warning { border-left: 4px solid #d9822b; background: #fdf3e7; padding: .3rem .6rem; }
body > details { border-top: 1px solid #d6d9df; padding: .6rem 0; }
details details { margin: .5rem 0; font-size: 14px; color: #444b58; }
summary { cursor: pointer; }
img { width: 100%; height: auto; }
.scroll { overflow-x: auto; margin: .6rem 0; }
details img { min-width: 40rem; max-width: 56rem; }
details .narrow img { min-width: 0; max-width: 36rem; }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums;
  overflow-wrap: normal; color: #1d2330; }
th, td { padding: .25rem .5rem; text-align: right; border-bottom: 1px solid #e7e9ed; }
thead th { vertical-align: bottom; white-space: pre-line; }
td { white-space: nowrap; }
th:first-child { text-align: left; }
tbody th { font-weight: normal; overflow-wrap: anywhere; min-width: 9rem; }
dl div { margin: .15rem 0; }
dt, dd { display: inline; margin: 0; }
dt { font-weight: 600; }
.words { text-align: left; white-space: normal; }
small { color: #666c78; display: inline-block; text-align: left; white-space: pre; }
@media (max-width: 40rem) {
  body { font-size: 14px; } h1 { font-size: 1.25rem; } table { font-size: 12px; }
  th, td { padding: .2rem .25rem; } tbody th { min-width: 6rem; }
}
@media print {
  body { font-size: 12px; } table, details details { font-size: 10px; }
  img, tr, p { break-inside: avoid; } summary, summary + p { break-after: avoid; }
  summary { list-style: none; }
  .scroll { overflow: visible; } details img { min-width: 0; } th, td { padding: .1rem .3rem; }
  ::details-content { content-visibility: visible; }
}
"""


@dataclass(frozen=True)
class Section:
    """A part of the page, folded unless it is ``open``, whose tables show ``rows`` rows or all."""

    title: str
    blocks: Iterable[Passage]
    rows: int | None = None
    open: bool = False


@dataclass(frozen=True)
class Page:
    """The findings and the chart of the first screen, and the sections below them."""

    findings: Sequence[str]
    chart: Chart
    sections: Sequence[Section]
    size: float


def _paragraph(words: str, style: str = "") -> str:
    return f"<p{style}>{escape(words).replace(' ±', '&nbsp;±')}</p>" if words else ""


def _folded(summary: str, content: str, shown: bool = False) -> str:
    tag = "<details open>" if shown else "<details>"
    return f"{tag}<summary>{summary}</summary>\n{content}\n</details>"


def _cells(column: Sequence[str]) -> list[str]:
    """The errors take one width, so that the values stay aligned. Long words may wrap."""
    pairs = [escape(cell).rstrip().partition(" ±") for cell in column]
    if not (width := max((len(error) for *_, error in pairs), default=0)):
        style = ' class="words"' if any(len(cell) > 20 for cell in column) else ""
        return [f"<td{style}>{value}</td>" for value, *_ in pairs]
    start = f'<small style="min-width:{width + 2}ch">'
    return [f"<td>{value}{start}{sign}{error}</small></td>" for value, sign, error in pairs]


def _table(listing: Listing, size: float) -> tuple[str, Mapping[str, str]]:
    labels, columns, legend = listing.as_text(size)
    head = "".join(f'<th scope="col">{escape(x)}</th>' for x in (listing.heading, *columns))
    rows = "\n".join(
        f'<tr><th scope="row">{escape(label)}</th>{"".join(cells)}</tr>'
        for label, *cells in zip(labels, *map(_cells, columns.values()), strict=True)
    )
    table = f"<table><thead><tr>{head}</tr></thead><tbody>\n{rows}\n</tbody></table>"
    table = f'<div class="scroll">{table}</div>'
    if len(labels) < len(listing.rows):
        table += _paragraph(f"These are the first {len(labels):,} of {len(listing.rows):,} rows.")
    return _folded("A further table", table) if listing.detail else table, legend


def _image(chart: Chart) -> str:
    width, style = (_NARROW, "narrow") if chart.narrow else (WIDTH, "scroll")
    figure, buffer = Figure((width, 4), layout="constrained"), io.BytesIO()
    figure.set_label("fit")
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxgreeks", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the browser draws the letters
        chart.draw(ax=figure.add_subplot())
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    source = f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<div class="{style}"><img alt="{escape(chart.description)}" src="{source}"></div>'


def _section(section: Section, size: float) -> str:
    parts, meanings = [], dict[str, str]()
    with text.limited(section.rows):
        for block in section.blocks:
            if isinstance(block, Listing):
                table, legend = _table(block, size)
                parts.append(table)
                meanings |= legend
            else:
                parts.append(_paragraph(block) if isinstance(block, str) else _image(block))
    if entries := [
        f"<div><dt>{escape(title)}:</dt> <dd>{escape(meaning)}.</dd></div>"
        for title, meaning in meanings.items()
    ]:
        parts.append(_folded("What the columns mean", f"<dl>{''.join(entries)}</dl>"))
    return _folded(f"<h2>{escape(section.title)}</h2>", "\n".join(parts), section.open)


def _without_advice(doubt: str) -> str:
    """The clauses that name no option of the command line, which a reader of the page lacks."""
    clauses = re.split(r"(?<=[;.]) ", doubt)
    return " ".join(x for x in clauses if not re.search(r"(?<!\w)--[a-z]", x)).rstrip(";.")


def render(title: str, page: Page, notices: Mapping[str, type[Warning]]) -> str:
    """The document. The first doubts about its figures stand beside the findings."""
    doubts = [_without_advice(x) for x, kind in notices.items() if issubclass(kind, DOUBTS)]
    doubts = [doubt or "see the list at the end of this page" for doubt in doubts]
    opening = [_paragraph(finding) for finding in page.findings]
    opening += [_paragraph(f"Warning: {doubt}.", ' class="warning"') for doubt in doubts[:2]]
    sections, first_chart = list(page.sections), _image(replace(page.chart, narrow=True))
    if notices:
        sections.append(Section(f"All warnings ({len(notices)})", [f"{x}." for x in notices]))
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta name="jaxgreeks-format-version" content="{FORMAT_VERSION}">',
            f"<title>{escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
            f"<h1>{escape(title)}</h1>",
            f"<header><div>{''.join(opening)}</div>{first_chart}</header>",
            *(_section(section, page.size) for section in sections),
            "</body>\n</html>\n",
        ]
    )
