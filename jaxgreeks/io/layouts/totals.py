"""Rows of totals, which every kind of table drops by the same rule.

A row is a total if its label suggests one, names no known firm, and its amounts are the sums of the
other rows or of those just above. A row that is called just "Total" but is no such sum is pointed
out: with a notice where the firms are known, and else with an error, since it may be a firm.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import names
from jaxgreeks.io.layouts.table import Table

_TOTAL = (
    r"(grand |sub-? ?)?totals?|totale|totaal|totalt|sum|summe|summa|suma|soma|somme|gesamt\w*"
    r"|insgesamt|razem|итого|всего|合计|总计|合計|합계|\u03c3|all (banks|firms)"
)
_HINT = re.compile(rf"^$|\b({_TOTAL}|all|system|sector|aggregate|overall|combined)\b")
_STATISTICS = ("average", "mean", "median")
_KEPT = "it is read as a firm, so remove it if it is a total"
_ROUNDING = 2e-3


def says_total(label: str) -> bool:
    """Whether the label is nothing but words for a total."""
    return re.fullmatch(rf"(\W*({_TOTAL}))+\W*(\(.*\))?", label.lower()[:100]) is not None


def _mentions_total(label: str) -> bool:
    """Whether the label has the word in it, as "Total Spain" and "Total S.A." do."""
    return re.search(r"\b(sub)?totals?\b", label.lower()) is not None


def _amounts(table: Table) -> np.ndarray:
    """The readable columns that can be summed, ``[rows, columns]``, with NaN for empty cells."""
    columns = [np.full(len(table), np.nan)]
    for column in table.amounts or table.numeric:
        with suppress(ValueError):  # reported if and when the column is used
            columns.append(table.written(column, may_be_empty=True)[0])
    return np.column_stack(columns)


def _equals(amounts: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Whether a row has amounts, and all of them equal ``sums`` but for rounding."""
    blank = np.isnan(amounts)
    close = np.abs(amounts - sums) <= _ROUNDING * np.abs(amounts)
    return (blank | close).all(axis=-1) & ~blank.all(axis=-1)


def differ(totals: np.ndarray, entries: np.ndarray) -> np.ndarray:
    """Which totals are not the sums of their rows of ``entries``, beyond what rounding explains."""
    exact = (d for d in range(10) if np.allclose(entries, entries.round(d), 1e-12, 0))
    # Rounding errors of up to half the last digit add like independent ones.
    slack = 10.0 ** -next(exact, 10) * np.sqrt(np.count_nonzero(entries, axis=1))
    slack = np.minimum(slack, 0.02 * np.abs(totals)) + _ROUNDING * np.abs(totals)
    return np.abs(totals - entries.sum(axis=1)) > slack


def _find(labels: dict[int, str], amounts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of the labelled rows are totals, and which rows equal the sum of all the others."""
    totals, start = np.zeros(len(amounts), bool), 0
    running = np.nancumsum(np.vstack([0 * amounts[:1], amounts]), axis=0)
    for row, label in labels.items():
        if says_total(label) or _mentions_total(label):  # a subtotal of the rows above it
            above = _equals(amounts[row], running[row] - running[start])
            totals[row] = above or np.isnan(amounts[row]).all()
            start = row + 1 if totals[row] else start
    sums = ~totals & _equals(amounts, np.nansum(amounts[~totals], axis=0) - amounts)
    for row, label in labels.items():
        totals[row] |= sums[row] and (says_total(label) or len(amounts) > 2)
    return totals, sums


def without_totals(table: Table, *columns: str, firms: Sequence[str] | None = None) -> Table:
    """``table`` without its totals, which are labelled in ``columns``.

    Args:
        firms: The known firms; ``None`` for the table that defines them.
    """
    texts = [table.text(column) for column in columns]
    unknown = ~np.all([names.are_known(text, firms or ()) for text in texts], axis=0)
    labels = {
        row: label
        for row in np.flatnonzero(unknown).tolist()
        if _HINT.search((label := " ".join(text[row] for text in texts).strip()).lower())
    }
    if (len(table) < 2) if firms is None else not labels:
        return table
    totals, sums = _find(labels, _amounts(table))
    wrong = np.zeros(len(table), bool)
    wrong[[row for row, label in labels.items() if says_total(label) and not totals[row]]] = True
    if firms is None:
        _point_out_doubtful_firms(table, columns[0], ~totals & ~wrong, sums)
        table.refuse(
            columns[0],
            wrong,
            "looks like a totals row, but is not the sum of the other rows; remove the row, or "
            "give the firm a longer name",
        )
    for row in np.flatnonzero(totals | wrong):
        doubt = ", which is not the sum of the other rows" if wrong[row] else ""
        notice(f"{table.grid.source}, row {table.grid.rows[row]}: skipped a totals row{doubt}")
    return table.take(~totals & ~wrong) if (totals | wrong).any() else table


def _point_out_doubtful_firms(
    table: Table, column: str, kept: np.ndarray, sums: np.ndarray
) -> None:
    for row, label in enumerate(table.text(column)):
        if label.lower() in _STATISTICS:
            doubt = "is read as a firm, so remove it if it sums up the other rows"
        elif sums[row] and len(table) > 3:
            doubt = f"equals the sum of the other rows; {_KEPT}"
        elif "total" in label.lower() and _mentions_total(label):
            doubt = f"is named like a total; {_KEPT}"
        else:
            continue
        if kept[row]:
            notice(f"{table.where(column)(row)}: {label!r} {doubt}")
