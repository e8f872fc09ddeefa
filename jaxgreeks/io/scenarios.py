"""A table of scenarios: shocks and assumptions, for all firms or for one."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxgreeks.io.cells import names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid, Source, read_grid
from jaxgreeks.io.firms import FIRMS
from jaxgreeks.io.layouts.schema import Schema, mapping_advice
from jaxgreeks.io.layouts.table import Table, find_table

MOST_SCENARIOS = 10_000
_RANGES = {
    "shock": (0, 1),
    "volatility": (0, np.inf),
    "correlation": (-1, 1),
    "rate": (-np.inf, np.inf),
    "maturity": (0, np.inf),
    "recovery": (0, 1),
}
_BY_FIRM = ("shock", "volatility", "recovery")
_WITH_WORDS = ("shock", "correlation")  # as in IT=20%, or the name of a file
SCENARIOS = Schema({"scenario": (), "name": FIRMS.text["name"]}, dict.fromkeys(_RANGES, ()))


@dataclass(frozen=True)
class Scenario:
    """What a scenario's rows state.

    Attributes:
        where: What messages call it.
        values: For all firms. A shock and a correlation are text, as their options are.
        firms: For each column, the values of single firms.
    """

    name: str
    where: str
    values: dict[str, Any] = field(default_factory=dict)
    firms: dict[str, dict[str, float]] = field(default_factory=dict)

    def in_words(self) -> str:
        parts = [f"{column} {value}" for column, value in self.values.items()]
        for column, own in self.firms.items():
            parts += [f"{column} {value:g} for {firm}" for firm, value in own.items()]
        return "; ".join(parts) or "as given by the options"


def _column(table: Table, column: str, one_firm: np.ndarray) -> list[Any]:
    """Each row's number or words, or ``None`` for an empty cell."""
    cells = table.grid.take(slice(None), [table.columns[column]])
    words = ~numbers.is_number(cells)[:, 0] & (cells.cells[:, 0] != "")
    words &= ~(one_firm & (column == "shock")) & (column in _WITH_WORDS)
    plain, values = table.take(~words), np.full(len(table), np.nan)
    if len(plain):
        values[~words] = plain.numbers(column, *_RANGES[column], may_be_empty=True)
        plain.doubt_percent(column, "year")
    rows = zip(cells.cells[:, 0], words, values.tolist(), strict=True)
    return [cell if word else None if np.isnan(value) else value for cell, word, value in rows]


def _has_scenarios(grid: Grid, dialect: Dialect) -> bool:
    return SCENARIOS.with_headings(dialect.columns, grid).fits(grid, "scenario")


def read_scenarios(source: Source, firms: Sequence[str], **dialect: Any) -> list[Scenario]:
    """The scenarios in the order of their first rows. A bad cell is named."""
    form = Dialect(**dialect)
    # An empty heading sets a column of the firms aside, which a scenario may well replace.
    form = replace(form, columns={key: x for key, x in form.columns.items() if x})
    grid, _ = read_grid(source, form, "scenarios", lambda x: _has_scenarios(x, form))
    table = find_table(grid, SCENARIOS, form)
    if table is None or "scenario" not in table or not table.numeric or not len(table):
        raise ValueError(
            f"{grid.source} needs a column 'scenario', any of {', '.join(_RANGES)}, and a row. "
            f"For each heading of your own, {mapping_advice('scenario')}"
        )
    for place in np.flatnonzero(numbers.has_numbers(table.grid)):
        if place not in table.columns.values() and not table.schema.spelt(table.headings[place]):
            raise ValueError(
                f"{grid.source}: a scenario cannot set {table.headings[place]!r}; the columns are "
                f"scenario, name, {', '.join(_RANGES)}"
            )
    labels = table.text("scenario")
    table.refuse("scenario", labels == "", "is empty; each row needs the name of its scenario")
    if len(set(labels)) > MOST_SCENARIOS:
        raise ValueError(f"{grid.source} is too large: the limit is {MOST_SCENARIOS:,} scenarios")
    owners = table.text("name").copy() if "name" in table else np.full(len(table), "", object)
    if (named := owners != "").any():
        places = names.positions(owners[named], firms, table.take(named).where("name"))
        owners[named] = np.array(firms, object)[places]
    columns = {column: _column(table, column, named) for column in table.numeric}

    found: dict[str, Scenario] = {}
    seen: set[tuple[str, str]] = set()
    for row, (label, owner) in enumerate(zip(labels, owners, strict=True)):
        where = f"{grid.source}, row {table.grid.rows[row]} (scenario {label!r})"
        scenario = found.setdefault(label, Scenario(label, where))
        if (label, owner) in seen:
            whose = f" for {owner!r}" if owner else ""
            raise ValueError(f"{where} repeats an earlier row{whose}")
        seen.add((label, owner))
        for column, value in ((key, x[row]) for key, x in columns.items() if x[row] is not None):
            if owner and column in _BY_FIRM:
                scenario.firms.setdefault(column, {})[owner] = value
                continue
            value = str(value) if column in _WITH_WORDS else value
            if scenario.values.setdefault(column, value) != value:
                raise ValueError(f"{where}: the {column} is one for all firms, but its rows differ")
    return [_with_files_beside(scenario, grid.stated.file) for scenario in found.values()]


def _with_files_beside(scenario: Scenario, table: str) -> Scenario:
    """A file of correlations that is not in the working folder may be in that of the ``table``."""
    name = scenario.values.get("correlation", "")
    beside = os.path.join(os.path.dirname(table), name)
    if name and not os.path.exists(name) and os.path.isfile(beside):
        return replace(scenario, values=scenario.values | {"correlation": beside})
    return scenario
