"""Speak up where passing over a column would change what the others mean."""

import difflib
import re

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import dates
from jaxgreeks.io.cells.notes import squeeze
from jaxgreeks.io.layouts.header import Sheet
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema, mapping_advice

_UNITS = {"currency": "currencies", "ccy": "currencies", "unit": "units", "units": "units"}
_LOSSES = re.compile("lgd|lossgivendefault|haircut|(default|bankruptcy)cost")
_EQUITY = re.compile("equity|eigenkapital|networth|netassets|holdersfunds|capitalandreserves")
_NOT_BOOK = re.compile(
    r"%|/|(?<![a-z])(to|on|per|pct)(?![a-z])|ratio|return|vol|sigma|beta|market|price|error|stderr"
    r"|growth|change|multipl|liabilit|invest|securit|delta|vega|rho|theta|correl"
)


def check_unused(sheet: Sheet, place: int, schema: Schema) -> None:
    """Give a notice or an error for the column at ``place``, which is none of ``schema``."""
    source, heading = sheet.body.source, sheet.headings[place]
    word, cells = squeeze(heading)[:60], sheet.body.cells[:, place]
    if schema.spelt(heading):  # the user has set it aside
        return
    if advice := _advice(word, schema):
        notice(f"{source}: the column {heading!r} is not used; {advice}")
    refuse_several_units(source, heading, cells)
    marks_kind = "kind" in schema.text and word in ("type", "instrument", "claim")
    if (
        marks_kind
        and "kind" not in schema.constants
        and _distinct(cells) & {"equity", "share", "shares", "stock"}
    ):
        raise ValueError(
            f"{source}: the column {heading!r} marks equity, but is not used; rename it to 'kind', "
            "with the values 'debt' and 'equity', or remove it"
        )
    if sheet.body.delimiter == "," and place and schema.column(sheet.headings[place - 1]):
        _warn_if_split(sheet, place)


def is_label(heading: str, cells: np.ndarray, schema: Schema) -> bool:
    """Whether an unread column could be copied to another table without changing its meaning."""
    word = squeeze(heading)[:60]
    if schema.spelt(heading) or _advice(word, schema) or names_equity(heading):
        return False
    if dates.HEADING.fullmatch(word) or re.match("loanrank|correlation", word):
        return False
    head = cells[:HEADER_WITHIN]
    return all(map(str.isdigit, head)) or not dates.are_dates(head).all()


def names_equity(heading: str) -> bool:
    """Whether a heading may be that of book equity, and not of a ratio or a market value."""
    return bool(_EQUITY.search(squeeze(heading))) and not _NOT_BOOK.search(heading.lower())


def refuse_several_units(source: str, heading: str, cells: np.ndarray) -> None:
    """Refuse a column of currencies or units that are not all the same."""
    if (word := squeeze(heading)) in _UNITS and len(_distinct(cells)) > 1:
        raise ValueError(
            f"{source}: the column {heading!r} has several {_UNITS[word]}, and amounts are not "
            "converted; convert them to one, and remove the column"
        )


def _distinct(cells: np.ndarray) -> set[str]:
    return {cell.lower() for cell in cells} - {""}


def _advice(word: str, schema: Schema) -> str | None:
    if word == "maturity" and "due" in schema.text and "due" not in schema.own:
        return (
            "the maturity is a separate option. If the column says when each debt is due, "
            + mapping_advice("due")
        )
    if word in ("maturity", "correlation") or (word == "rate" and "volatility" in schema.numeric):
        return f"the {word} is a separate option"
    if _LOSSES.search(word):  # if it is missed, everything is recovered
        return "default costs are read from the firms' column 'recovery', which is 1 less the loss"
    if "stderr" in word or word.endswith("error") or "realworld" in word:  # this program's output
        return None
    if "cds_spread" in schema.numeric and re.match("cds|pd$|pd[0-9]", word):
        return "jumps are fitted to a column 'cds_spread' or 'default_probability'"
    if "loading" in schema.numeric and word.startswith("factor"):
        return "loadings are read from columns such as 'loading_banks'"
    close = difflib.get_close_matches(word, schema.spellings, 1, 0.88)
    if not close and word in ("vol", "sigma", "vola"):
        close = ["volatility"]
    if not close and "recovery" in word:
        close = ["recovery"]
    meant = schema.spellings.get(close[0]) if close else None
    return None if meant is None or meant in schema.own else f"did you mean {meant!r}?"


def _warn_if_split(sheet: Sheet, place: int) -> None:
    """A column of remarks can absorb the 250 of an unquoted 1,250 and leave the row's length."""
    body = sheet.body
    numeric = [row for row, cell in enumerate(body.cells[:, place]) if cell[:1].isdigit()]
    pairs = [",".join(body.cells[row, place - 1 : place + 1]) for row in numeric[:100]]
    split = all(re.fullmatch(r"\d{1,3},\d{3}(\.\d+)?", pair) for pair in pairs)
    if split and 0 < len(numeric) < len(body.rows):
        notice(
            f"{body.source}, row {body.rows[numeric[0]]}: {pairs[0]} is read as two cells; put "
            "quotes around it if it is one number"
        )
