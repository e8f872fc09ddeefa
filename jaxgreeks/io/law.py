"""Jumps and factor loadings from the columns of a table of firms."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgreeks._base.arrays import is_traced
from jaxgreeks._base.messages import notice
from jaxgreeks.assets.jumps import MOST_EXPECTED
from jaxgreeks.io.cells import names
from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.firms import FIRMS, distinct_firms, firms_panel
from jaxgreeks.io.layouts.table import Table
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps

JUMP_FIELDS = ("intensity", "mean", "deviation")
_LARGEST = {"mean": 1, "deviation": 2}  # beyond these, a percent sign has been forgotten
_TOTAL_LOSS = -10  # the mean of a jump that leaves nothing


def _refuse(bad: np.ndarray, values: np.ndarray, column: str, cause: str, table: Table) -> None:
    """Raise an error for the first bad value, which a column or an option gave."""
    if np.any(bad):
        firm = int(np.argmax(bad))
        owner = f" of firm {table.text('name')[firm]!r}" if values.ndim else ""
        raise ValueError(f"{column}{owner} is {values.flat[firm]:g}; {cause}")


def read_jumps(
    table: Table, kind: str, given: dict[str, Any], read: Callable[..., np.ndarray]
) -> Jumps | None:
    """The firms' own jumps, or their crash; ``None`` if there is no intensity above 0.

    Args:
        kind: ``"jump"`` or ``"crash"``, the first word of the columns.
        given: The values that replace each column, or ``None``.
        read: ``BalanceSheets.column``.
    """
    column = f"{kind}_intensity"
    if given["intensity"] is None and column not in table:
        message = f"add a column {column!r}, or give --{kind}-intensity"
        if any(value is not None for value in given.values()):
            raise ValueError(
                f"the size of a {kind} is given, but not how often it comes; {message}"
            )
        if any(f"{kind}_{field}" in table for field in JUMP_FIELDS):
            notice(f"{table.grid.source}: the size of a {kind} is not used; {message}")
        return None
    intensity = read(column, given["intensity"])
    _refuse(intensity < 0, intensity, column, "it must not be negative", table)
    if kind == "crash":
        cause = f"a crash has one clock for all, and the first firm has {intensity.flat[0]:g}"
        _refuse(intensity != intensity.flat[0], intensity, column, cause, table)
        intensity = np.asarray(intensity.flat[0])
    if not intensity.any():
        return None
    size = {}
    for field, largest in _LARGEST.items():
        column = f"{kind}_{field}"
        values = read(column, given[field], blank=np.nan)
        if given[field] is None:
            table.refuse(column, np.isnan(values) & (intensity > 0), "is empty; it needs a number")
            values = np.nan_to_num(values)
        least = _TOTAL_LOSS if field == "mean" else 0
        cause = (
            f"it is the {field} of a logarithm, and must be between {least} and {largest}; write a "
            "percent sign if percent is meant"
        )
        _refuse(~((values >= least) & (values <= largest)), values, column, cause, table)
        size[field] = values
    if kind == "crash" and size["mean"].any() and (size["mean"] >= 0).all():
        notice("crash_mean is positive, so the crash is a gain; a loss has a negative mean")
    return Jumps(intensity, size["mean"], size["deviation"], common=kind == "crash")


def together(*kinds: Jumps | None) -> Jumps | tuple[Jumps, ...] | None:
    """Those that there are, as a market holds them."""
    found = tuple(kind for kind in kinds if kind is not None)
    return found[0] if len(found) == 1 else found or None


def check_frequency(jumps: Sequence[Jumps], maturity: float, firms: Sequence[str]) -> None:
    """Refuse by name what the engine would refuse by number."""
    for kind in () if is_traced((jumps, maturity)) else jumps:
        intensity = np.asarray(kind.intensity)
        frequent = intensity * maturity > MOST_EXPECTED
        if frequent.any():
            firm = int(frequent.argmax())
            owner = f" of firm {firms[firm]!r}" if intensity.ndim else ""
            raise ValueError(
                f"{'crash' if kind.common else 'jump'}_intensity{owner} is "
                f"{intensity.flat[firm]:g} a year, which is more than {MOST_EXPECTED} jumps before "
                "maturity; jumps that frequent are better given as volatility"
            )


def loading_columns(table: Table) -> list[str]:
    """One column for each factor."""
    return [column for column in table.columns if column.startswith("loading")]


def read_loadings(table: Table) -> np.ndarray:
    """``[firms, factors]``. An empty cell is 0, as for a sector that the firm is not in."""
    columns = [table.numbers(key, -1, 1, may_be_empty=True) for key in loading_columns(table)]
    loadings = np.nan_to_num(np.column_stack(columns))
    explained = np.sum(loadings**2, axis=1)
    too_much = explained > 1 + 1e-12
    if too_much.any():
        firm = int(too_much.argmax())
        raise ValueError(
            f"{table.grid.source}, row {table.grid.rows[firm]}: the squares of the loadings of "
            f"firm {table.text('name')[firm]!r} sum to {explained[firm]:.6g}; factors cannot "
            "explain more than all of its variance, so the most is 1"
        )
    return loadings


def factors_in(grid: Grid, firms: Sequence[str], dialect: Dialect) -> Factors | None:
    """The factors in the order of ``firms``, if ``grid`` is a table of loadings."""
    top = FIRMS.header_row(grid)
    headings = [] if top is None else [cell for cell in grid.cells[top] if cell not in firms]
    if not any((FIRMS.spelt(heading) or "").startswith("loading") for heading in headings):
        return None
    table = distinct_firms(firms_panel(grid, replace(dialect, columns={})).table)
    listed, wanted = table.text("name").tolist(), np.array(firms, dtype=object)
    missing = wanted[~names.are_known(wanted, listed)]
    if len(missing):
        raise ValueError(f"{grid.source}: the loadings have no row for {missing[0]!r}")
    return Factors(read_loadings(table)[names.positions(wanted, listed, lambda _: grid.source)])
