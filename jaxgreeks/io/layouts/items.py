"""Figures by firm, date and item, such as "Total assets", as a table with a column for each item.

The items are named in one column, or in one row of a stacked header. The figures are in one column,
or in a column for each date or for each firm. A file of dates by firms holds one item, which a
study or its title names.
"""

import re
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxgreeks.io.cells import dates, names, numbers
from jaxgreeks.io.cells.grid import Grid
from jaxgreeks.io.cells.notes import in_brackets, squeeze
from jaxgreeks.io.cells.stated import guess
from jaxgreeks.io.layouts.header import as_lines, split_footnotes, spread, unmerged
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema
from jaxgreeks.io.layouts.unused import refuse_several_units

_VALUE = re.compile("amount|(obs)?value|betrag|wert")
_MOST_COLUMNS = 100


def _find(grid: Grid, schema: Schema) -> tuple[int, int] | None:
    """The row of the header, and the column that names at least two of the schema's numbers."""
    head = grid.cells[:HEADER_WITHIN, :_MOST_COLUMNS]
    named = [row for (row, _), cell in np.ndenumerate(head) if schema.column(cell) == "name"]
    named = [row for row in named if head[row, 1:].any()]
    top = named[0] if named else int(np.argmax(grid.cells[:HEADER_WITHIN, -1] != ""))
    if any(schema.column(cell) in schema.numeric for cell in head[top]):
        return None
    sample = grid.take(slice(top + 1, top + 1 + HEADER_WITHIN), slice(_MOST_COLUMNS))
    texts = np.flatnonzero(~numbers.has_numbers(sample) & (sample.cells != "").any(axis=0))
    paired = len(texts) > 1 or any(dates.HEADING.fullmatch(squeeze(x)) for x in head[top])
    for k in texts.tolist():
        labels = pd.Series(spread(grid.cells[top + 1 :, k]))
        known = [x for x in labels.unique()[:10_000] if schema.column(x) in schema.numeric]
        keyed = bool(named) and schema.column(head[top, k]) != "name"
        if len(known) >= 2 and (keyed or (labels.isin(known).sum() > len(known) and paired)):
            return top, k
    return None


def _are_stacked(items: np.ndarray, labels: np.ndarray, schema: Schema) -> bool:
    """Whether two rows of a header name several items, each for the same dates or firms."""
    known = [x for x in set(items) if schema.column(x) in schema.numeric]
    if len(known) < 2 or items.size < 5:
        return False
    counts = pd.crosstab(spread(items), spread(labels)).loc[known]
    return bool(((counts == 1).sum() == len(known)).sum() > 1)


def _dates_by_firms(grid: Grid) -> tuple[Grid, list[str]] | None:
    """The table with dates down its first column and firms across, and its captions."""
    filled = (grid.cells[:HEADER_WITHIN, 1:] != "").any(axis=1)
    top = int(filled.argmax())
    body, footnotes = split_footnotes(grid.take(slice(top, None)))
    if min(body.cells.shape) < 2:
        return None
    for table in (body, body.transposed()):
        if dates.are_dates(table.cells[1:, 0]).all() and table.cells[0, 1:].all():
            return table, as_lines(grid.take(slice(top))) + footnotes
    return None


def _item_in_title(grid: Grid, titles: list[str], schema: Schema) -> str | None:
    for title in titles:
        item = schema.column(re.split(r"[,:;]| in | by ", title)[0])
        if item is not None and item in schema.numeric:
            message = (
                f"{grid.source}: by its title, every figure is read as {item!r}; "
                + grid.stated.advice(item=item)
            )
            guess(grid.stated, message, item=item)
            return item
    return None


def _one_item(grid: Grid, schema: Schema) -> Grid | None:
    """The list of a table of dates by firms, if ``grid`` is one."""
    item, found = grid.stated.item, _dates_by_firms(grid)
    if found is None:
        if item is None:
            return None
        raise ValueError(
            f"{grid.source}: an item needs a table of dates by firms. For a list, "
            + replace(grid.stated, item=None).advice(columns={item: "HEADING"})
        )
    table, captions = found
    headings = table.cells[0, 1:]
    if item is None and (any(map(schema.column, headings)) or schema.constants):
        return None
    if (item := item or _item_in_title(grid, captions, schema)) is None:
        raise ValueError(
            f"{grid.source} has dates, and seems to have a firm under each heading, but does not "
            f"say which figure it holds; {grid.stated.advice(item='debt')}"
        )
    firm, day = np.nonzero(~numbers.is_blank(table.take(slice(1, None), slice(1, None))).T)
    listed = np.column_stack(
        [headings[firm], table.cells[day + 1, 0], table.cells[day + 1, firm + 1]]
    )
    above = [[caption, "", ""] for caption in (*captions, table.cells[0, 0]) if caption]
    cells = np.vstack([*above, ["name", "date", item], listed]).astype(object)
    stored = np.full(cells.shape, np.nan)
    stored[len(above) + 1 :, 2] = table.stored[day + 1, firm + 1]
    rows = np.r_[[table.rows[0]] * (len(above) + 1), table.rows[day + 1]]
    return replace(grid, cells=cells, stored=stored, rows=rows, widths=None)


def with_items_as_columns(grid: Grid, schema: Schema) -> Grid:
    """``grid`` with a row for each name and date; unchanged if it is no list of items."""
    if grid.stated.item is None and (found := _find(grid, schema)):
        return _pivoted(grid, *found, schema)
    may_be_one = grid.stated.item is not None or schema.header_row(grid) is None
    if may_be_one and (listed := _one_item(grid, schema)) is not None:
        return listed
    upper = grid.take(slice(HEADER_WITHIN))
    rows = [row for row in range(len(upper.rows)) if upper.cells[row, 1:].any()]
    for above, below in pairwise(upper.cells[rows, : 20 * _MOST_COLUMNS]):
        if _are_stacked(above, below, schema) or _are_stacked(below, above, schema):
            found = _find(turned := grid.transposed(), schema)
            return _pivoted(turned, *found, schema) if found else grid
    return grid


def _pivoted(grid: Grid, top: int, item: int, schema: Schema) -> Grid:
    headings, body = grid.cells[top], grid.take(np.arange(top + 1, len(grid.rows)))
    sample = body.take(slice(HEADER_WITHIN))
    numeric, others = (
        numbers.has_numbers(sample),
        np.delete(np.arange(len(headings)), item).tolist(),
    )
    texts = [k for k in others if not numeric[k] and sample.cells[:, k].any()]
    periods = np.flatnonzero(dates.are_dates(headings)).tolist()
    named = [k for k in others if schema.column(headings[k]) == "name"]
    titled = [k for k in others if dates.HEADING.fullmatch(squeeze(headings[k]))]
    # In a stacked header, the corner's label is that of the other axis.
    loose = [k for k in texts if not headings[k] or k in named + titled]
    written = [k for k in loose if dates.are_dates(sample.cells[:1, k])]
    dated = [] if periods else titled or written
    name = [k for k in named + loose if k not in dated][:1]
    for k in (item, *name, *dated):
        body.cells[:, k] = unmerged(names.clean_all(body.cells[:, k]))
    known = [x for x in pd.unique(body.cells[:, item]) if schema.column(x) in schema.numeric]
    body, _ = split_footnotes(body.take(names.are_known(body.cells[:, item], known)))
    for heading, cells in zip(headings, body.cells.T, strict=True):
        refuse_several_units(grid.source, heading, cells)

    values = [k for k in others if numeric[k] and k not in dated + name]
    values = periods or [k for k in values if _VALUE.fullmatch(squeeze(headings[k]))] or values
    if (len(values) != 1 and name and not periods) or not (name or (dated and values[1:])):
        raise ValueError(
            f"{grid.source} has a row for each item; head figures 'amount' and firms 'name'"
        )
    listed = pd.DataFrame({k: body.cells[:, k] for k in (*name, item, *dated)})
    listed = listed.assign(at=listed.index).merge(pd.DataFrame({"value": values}), how="cross")
    listed["heading"] = headings[listed["value"]]
    keys: list = [name[0] if name else "heading", *(["heading"] if periods else dated)]
    labels = [headings[named[0]] if named else "name"]
    labels += list(headings[dated]) if titled and not periods else ["date"] * (len(keys) - 1)
    for repeat in listed[listed.duplicated([*keys, item])].head(1).to_dict("records"):
        raise ValueError(
            f"{grid.source}, row {body.rows[repeat['at']]}: {repeat[keys[0]]!r} has the item "
            f"{repeat[item]!r} twice for one date; keep one row, for the whole firm"
        )

    row, records = pd.factorize(pd.MultiIndex.from_frame(listed[keys]))
    column, titles = pd.factorize(listed[item])
    cells = np.full((len(records), len(titles)), "", object)
    stored, where = np.full(cells.shape, np.nan), (listed["at"], listed["value"])
    cells[row, column], stored[row, column] = body.cells[where], body.stored[where]
    unit = "" if periods or not name else in_brackets(headings[values[0]])
    header = [*labels, *(f"{x} ({unit})" if unit else x for x in titles)]
    above = np.full((top, len(header)), "", object)
    above[:, 0] = [" ".join(line).strip() for line in grid.cells[:top]]
    cells = np.vstack([above, header, np.column_stack([np.array(list(records), object), cells])])
    stored = np.pad(stored, ((top + 1, 0), (len(keys), 0)), constant_values=np.nan)
    firsts = body.rows[listed["at"].groupby(row).first()]
    return replace(
        grid, cells=cells, stored=stored, rows=np.r_[grid.rows[: top + 1], firsts], widths=None
    )
