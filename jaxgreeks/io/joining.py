"""One table of firms from several files, each with some firms, dates or items."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgreeks.io.cells.grid import Grid, from_frame
from jaxgreeks.io.cells.notes import Note
from jaxgreeks.io.cells.stated import StatedFile
from jaxgreeks.io.cells.units import conversion
from jaxgreeks.io.layouts.panel import Panel


def _figures(panel: Panel, money: Note) -> pd.DataFrame:
    """The columns under the program's own names, as yearly fractions and in the unit ``money``."""
    table = panel.table
    factor = conversion(table.money, money)
    if factor is None and table.money.differs_in_unit(money):
        raise ValueError(
            f"{table.grid.source}: {table.money.text!r} is another currency than {money.text!r}, "
            "and is not converted; use one"
        )
    frame = table.labels().assign(**{x: table.text(x) for x in table.columns})
    for column in table.numeric:
        table.check_meaning(column)
        values, percent = table.written(column, may_be_empty=True)
        if column == "shock":
            shares = [f"{100 * x:.15g}%" for x in values]
            amounts = (values * (factor or 1)).astype(object)
            frame[column] = np.where(percent & ~np.isnan(values), np.array(shares, object), amounts)
        else:
            frame[column] = values * (factor or 1) if column in table.amounts else values
    if panel.days is not None:
        frame["date"] = panel.days.astype(str)
    return frame.mask(frame.eq(""))


def _united(frames: Sequence[pd.DataFrame], source: str) -> pd.DataFrame:
    rows = pd.concat(frames, ignore_index=True)
    keys = [key for key in ("name", "date", "due") if key in rows]
    groups = rows.groupby(keys, sort=False, dropna=False)
    clashes = groups.nunique().stack().loc[lambda count: count > 1]
    if len(clashes):
        *where, column = clashes.index[0]
        raise ValueError(f"{source} differ on {column!r} for {', '.join(map(str, where))}")
    return groups.first().reset_index()


def joined(panels: Sequence[Panel]) -> Grid:
    """A row for each firm and date. A file without dates holds for all of them."""
    source = " + ".join(panel.table.grid.source for panel in panels)
    money = next((x.table.money for x in panels if x.table.money.is_money), Note())
    frames = [_figures(panel, money) for panel in panels]
    kinds = ([frame for frame in frames if ("date" in frame) == dated] for dated in (True, False))
    rows, *undated = (_united(kind, source) for kind in kinds if kind)
    for more in undated:
        if twice := sorted(set(more).intersection(rows) - {"name"}):
            raise ValueError(f"{source} give {twice[0]!r} both with dates and without; keep one")
        rows = rows.merge(more, how="left", on="name")
    stated = StatedFile(table="firms", unit=money.money_in_words or None)
    return replace(from_frame(rows, source), stated=stated)
