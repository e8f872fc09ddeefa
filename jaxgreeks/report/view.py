"""A result, ready to be written in any format."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.report import text
from jaxgreeks.report.fields import Description, cells, present


@dataclass(frozen=True)
class Listing:
    """A table for people: the listed ``fields`` that ``rows`` has, labelled by its index.

    Attributes:
        detail: Whether a terminal leaves it out unless asked, and a page folds it.
        share: Its rows as a share of the limit; ``None`` shows every row.
        compact: Whether the legend gives the largest errors, in place of one in each cell.
        clip: Whether long labels may be cut to one line.
    """

    rows: pd.DataFrame
    fields: Description
    heading: str = "Firm"
    detail: bool = False
    share: float | None = 1
    compact: bool = False
    clip: bool = True

    def limit(self) -> int | None:
        """How many rows it shows now; ``None`` for all."""
        rows = text.limit()
        return None if rows is None or self.share is None else max(int(self.share * rows), 1)

    def as_text(self, size: float) -> tuple[list[str], dict[str, list[str]], dict[str, str]]:
        """The labels, the cells under each title and the legend, for the rows that are shown."""
        rows = self.rows.iloc[: self.limit()]
        columns, titles, largest = {}, dict[str, list[str]](), []
        for name, item in present(rows, self.fields).items():
            if not item.listed or (len(rows) and self.rows[name].isna().all()):
                continue
            errors = rows.get(f"{name}_stderr", 0)
            unit = f"\n{text.unit()}" if item.unit == "money" and text.unit() else ""
            shown = 0 if self.compact else errors
            columns[item.title + unit] = cells(rows[name], shown, item, size)
            titles.setdefault(item.meaning, []).append(item.title)
            if self.compact and np.any(errors):
                worst = cells(pd.Series([rows[name].abs().max(), errors.max()]), 0, item, size)[1]
                if worst.strip("0."):
                    largest.append(f"{item.title} {worst}")
        legend = {", ".join(found): meaning for meaning, found in titles.items() if meaning}
        legend |= {"Largest standard errors": ", ".join(largest)} if largest else {}
        return list(map(str, rows.index)), columns, legend


@dataclass(frozen=True)
class Chart:
    """A figure, which ``draw(ax=...)`` makes. Only a page shows it.

    Attributes:
        narrow: Whether it must be seen whole, also on a telephone. Others scroll there.
    """

    description: str
    draw: Callable[..., object]
    narrow: bool = False


Passage = str | Listing | Chart


@dataclass(frozen=True)
class View:
    """What a command writes.

    Attributes:
        tables: Rows for programs, each under its name in JSON. A named index is a column. The
            formats that hold one table take the last.
        fields: The description of their columns.
        blocks: Makes what people read, from the finding to the assumptions.
        extra: Further entries for JSON. They may hold arrays.
        size: The largest balance sheet, beside which tiny amounts of money are rounding.
        headline: Makes the figures for this run's line in a table of scenarios or dates. They are
            described in ``views.series``, and the first ones say how bad the run is.
        caveats: For a table that other commands read: what they must say about it.
    """

    tables: Mapping[str, pd.DataFrame]
    fields: Description
    blocks: Callable[[], Iterable[Passage]]
    extra: Mapping[str, Any] = field(default_factory=dict)
    size: float = 0
    headline: Callable[[], dict[str, Any]] = dict
    caveats: tuple[str, ...] | None = None

    @property
    def rows(self) -> pd.DataFrame:
        return list(self.tables.values())[-1]

    def adding(self, *blocks: Passage, **extra: object) -> "View":
        """The same with more blocks at its end, and more entries for JSON."""
        return replace(
            self, blocks=lambda: [*self.blocks(), *blocks], extra={**self.extra, **extra}
        )


def as_details(blocks: Iterable[Passage]) -> list[Passage]:
    """The same with every table an option away."""
    return [replace(x, detail=True) if isinstance(x, Listing) else x for x in blocks]


def paired(rows: pd.DataFrame, first: str, between: str, second: str) -> pd.DataFrame:
    """``rows`` with two of its columns as the labels, such as ``lender -> borrower``."""
    return rows.set_axis(
        [f"{a}{between}{b}" for a, b in zip(rows[first], rows[second], strict=True)]
    )


def shown_in_order(rows: pd.DataFrame, *columns: str) -> pd.DataFrame:
    """``rows`` with those that fit the limit sorted among themselves."""
    count = text.limit() or len(rows)
    return pd.concat([rows.iloc[:count].sort_values(list(columns)), rows.iloc[count:]])
