"""A list with a row for each firm and item, such as "Total assets", as a column for each item."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgreeks.io.cells import dates, names, numbers
from jaxgreeks.io.cells.grid import Grid
from jaxgreeks.io.cells.notes import in_brackets, squeeze
from jaxgreeks.io.layouts.header import split_footnotes
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema
from jaxgreeks.io.layouts.unused import refuse_several_units

_VALUE = re.compile("amount|(obs)?value|betrag|wert")
_MOST_COLUMNS = 100


def _item_column(body: Grid, others: list[int], schema: Schema) -> tuple[int, np.ndarray] | None:
    """The column that names at least two of the schema's numbers, and the rows where it does."""
    for k in others:
        labels = pd.Series(body.cells[:, k])
        known = [x for x in labels.unique()[:10_000] if schema.column(x) in schema.numeric]
        if len(known) >= 2:
            return k, np.flatnonzero(labels.isin(known))
    return None


def with_items_as_columns(grid: Grid, schema: Schema) -> Grid:
    """``grid`` with a row for each name and date; unchanged if it is no list of items.

    The figures are in one column, or in a column for each date.
    """
    head = grid.cells[:HEADER_WITHIN, :_MOST_COLUMNS]
    found = next((at for at, cell in np.ndenumerate(head) if schema.column(cell) == "name"), None)
    if found is None or any(schema.column(cell) in schema.numeric for cell in head[found[0]]):
        return grid
    (top, name), body = found, grid.take(slice(found[0] + 1, None))
    headings = grid.cells[top]
    numeric = numbers.has_numbers(body.take(slice(HEADER_WITHIN)))
    others = [k for k in range(head.shape[1]) if k != name]
    if (items := _item_column(body, [k for k in others if not numeric[k]], schema)) is None:
        return grid
    item, rows = items
    body, _ = split_footnotes(body.take(rows))
    for heading, cells in zip(headings, body.cells.T, strict=True):
        refuse_several_units(grid.source, heading, cells)

    dated = [k for k in others if dates.HEADING.fullmatch(squeeze(headings[k]))]
    periods = np.flatnonzero(dates.are_dates(headings)).tolist()
    values = [k for k in others if numeric[k] and k not in dated]
    values = periods or [k for k in values if _VALUE.fullmatch(squeeze(headings[k]))] or values
    if len(values) != 1 and not periods:
        raise ValueError(f"{grid.source} has a row for each item; head its figures 'amount'")
    listed = pd.DataFrame({k: body.cells[:, k] for k in (name, item, *dated)})
    listed = listed.assign(at=listed.index).merge(pd.DataFrame({"value": values}), how="cross")
    keys, labels = [name, *dated], list(headings[[name, *dated]])
    if periods:
        listed["date"], keys, labels = (
            headings[listed["value"]],
            [name, "date"],
            [labels[0], "date"],
        )
    for repeat in listed[listed.duplicated([*keys, item])].head(1).to_dict("records"):
        raise ValueError(
            f"{grid.source}, row {body.rows[repeat['at']]}: {repeat[name]!r} has the item "
            f"{repeat[item]!r} twice for one date; keep one row, for the whole firm"
        )

    row, records = pd.factorize(pd.MultiIndex.from_frame(listed[keys]))
    column, titles = pd.factorize(listed[item])
    cells = np.full((len(records), len(titles)), "", object)
    stored, where = np.full(cells.shape, np.nan), (listed["at"], listed["value"])
    cells[row, column], stored[row, column] = body.cells[where], body.stored[where]
    unit = "" if periods else in_brackets(headings[values[0]])
    header = [*labels, *(f"{names.clean(x)} ({unit})" if unit else x for x in titles)]
    above = np.full((top, len(header)), "", object)
    above[:, 0] = [" ".join(line).strip() for line in grid.cells[:top]]
    cells = np.vstack([above, header, np.column_stack([np.array(list(records), object), cells])])
    stored = np.pad(stored, ((top + 1, 0), (len(keys), 0)), constant_values=np.nan)
    firsts = body.rows[listed["at"].groupby(row).first()]
    return replace(
        grid, cells=cells, stored=stored, rows=np.r_[grid.rows[: top + 1], firsts], widths=None
    )
