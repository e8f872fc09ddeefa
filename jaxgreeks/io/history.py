"""The firms' market values on past dates, and what is implausible in them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice, some
from jaxgreeks.io.cells.grid import Dialect, Source, listed_sources
from jaxgreeks.io.cells.notes import Note, squeeze
from jaxgreeks.io.layouts.table import Table
from jaxgreeks.io.layouts.tidy import Quantity, Tidy, add_unit, by_date, read_tidy

_PRICES = (
    r"adj(usted)?(close|price|prc)|closeadj(usted)?|adjusted",
    r"(px|price)?(close|last)(price)?|closelast|closingprice|prcc[dm]|schluss(kurs)?",
    r"(share|stock)?price|prc|p|kurs",
)
_MARKET_VALUE = r"(cur)?(market|mkt)(cap(itali[sz]ation)?|value|equity)|equityvalue|mv|mcap"
HISTORY = Quantity("history", "history", (_MARKET_VALUE, *_PRICES, "value"))
_FAR = 50  # times book equity, or that much less


@dataclass(frozen=True)
class PastValues:
    """A history, ``[dates, firms]``, and what its files say about it."""

    source: str
    values: pd.DataFrame
    units: dict[str, Note]
    are_prices: bool


def _without_signs(tidy: Tidy) -> Tidy:
    """Some vendors mark the midpoint of bid and ask, on a day without trades, by a minus sign."""
    frame = tidy.frame.sort_values("date", kind="stable")
    size = frame["value"].abs()
    known = size.where(size > 0).groupby(frame["name"])
    ratios = (
        size / known.shift(k).groupby(frame["name"]).transform(fill)
        for k, fill in ((1, "ffill"), (-1, "bfill"))
    )
    near = np.logical_or(*(ratio.between(2 / 3, 3 / 2) for ratio in ratios))
    tidy, negative = replace(tidy, frame=frame), frame["value"] < 0
    tidy.refuse(
        frame["share"] | (negative & ~near),
        "is no market value; a history holds values or prices, not returns",
    )
    if negative.any():
        notice(
            f"{tidy.source}: {negative.sum():,} values of {some(frame['name'][negative].unique())} "
            "have a minus sign, which marks a bid-ask midpoint; their size is used"
        )
    return replace(tidy, frame=frame.assign(value=size))


def _in_one_unit(values: pd.Series, source: str) -> pd.Series:
    """Undo steps by a factor of 100 or more that is a power of ten, as from pounds to pence.

    After a single step the later unit is kept, unless only the last value has it; else the
    commonest.
    """
    steps = np.log10(values[values > 0]).diff().fillna(0)
    powers = steps.round().where((steps.abs() > 1.5) & ((steps - steps.round()).abs() < 0.1), 0)
    if not powers.any():
        return values
    level, first = powers.cumsum(), powers.ne(0).idxmax()
    level -= level.iloc[-1] if powers.ne(0).sum() == 1 and not powers.iloc[-1] else level.mode()[0]
    notice(
        f"{source}: {values.name!r} moves by a factor of {10 ** abs(powers[first]):,.0f} on "
        f"{first:%Y-%m-%d}. That is read as a change of unit, such as pence for pounds, and "
        f"{level.ne(0).sum():,} values are rescaled"
    )
    return values / 10 ** level.reindex(values.index, fill_value=0)


def _are_prices(part: Tidy) -> bool:
    if part.stated.item is not None:
        return part.stated.item == "price"
    return any(re.fullmatch("|".join(_PRICES), squeeze(x)) for x in part.frame["field"].unique())


def read_past(
    sources: Source | Sequence[Source], firms: Sequence[str], dialect: Dialect
) -> PastValues:
    """The history in one or more files."""
    parts = [_without_signs(read_tidy(x, firms, HISTORY, dialect)) for x in listed_sources(sources)]
    if not parts:
        raise ValueError("give at least one file of history")
    source, units = ", ".join(part.source for part in parts), dict(parts[0].units)
    for part in parts[1:]:
        for firm, unit in part.units.items():
            add_unit(units, firm, unit, source)
    values = by_date(parts, firms)
    stated = {x for part in parts if part.stated.unit for x in part.units}  # so it never changes
    values = values.apply(lambda x: x if x.name in stated else _in_one_unit(x, source))
    return PastValues(source, values, units, any(map(_are_prices, parts)))


def as_equity(past: PastValues, table: Table, debt: np.ndarray, book: np.ndarray) -> pd.DataFrame:
    """A history whose last values will stand for all equity, in the unit of the firms' ``table``.

    Args:
        book: Each firm's book equity, or NaN.
    """
    values, ours = past.values.copy(), table.money
    converted = []
    for firm in values:
        unit = past.units.get(firm, Note())
        if unit.scale and ours.scale and len({unit.currency, ours.currency} - {None}) < 2:
            values[firm] *= unit.scale / ours.scale
            if unit.scale != ours.scale:
                converted.append(unit.text)
        else:
            table.compare_unit(unit, set(), past.source)
    if len(signs := {unit.currency for unit in past.units.values() if unit.currency}) > 1:
        notice(f"{past.source}: the values are in {some(sorted(signs))}, and are not converted")
    if converted:
        notice(f"{past.source}: the unit {converted[0]!r} is converted to that of the firms")

    last = values.ffill().iloc[-1].where(lambda x: x > 0)
    # Without book equity, take a tenth of the debt, and allow for that being far out too.
    stated = (book > 0).any()
    ratio = last / (
        np.where(book > 0, book, np.nan) if stated else np.where(debt > 0, debt / 10, np.nan)
    )
    limit, basis = (_FAR, "book equity") if stated else (2 * _FAR, "a tenth of the debt")
    far = (ratio < 1 / limit) | (ratio > limit)
    if not far.any() and not past.are_prices:
        return values
    first = far.idxmax()
    finding = f"the last value of {first!r} is {ratio[first]:.2g} times {basis}"
    message = (
        f"{past.source}: {finding if far.any() else 'the field is a price'}. If these are share "
        "prices, or in another unit than the debt, add a column 'market_cap' to the firms"
    )
    if far.sum() == ratio.count() > 0 and (stated or past.are_prices):
        raise ValueError(message)
    notice(message)
    return values


def read_history(
    source: Source | Sequence[Source],
    names: Sequence[str],
    *,
    day_first: bool | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    columns: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Market values with a row for each date, oldest first, and a column for each of ``names``.

    The source may be wide or long, and have several fields or columns of dates. Other firms are
    passed over, and gaps become NaN.

    Args:
        source: A file or DataFrame, or a list of them to join, as for :class:`BalanceSheets`; so
            are ``encoding`` and ``decimal``.
        names: The firms.
        day_first: Whether 01/02/2006 is in February. It is needed only if no date settles that.
        columns: As ``{"history": heading}``, the field to read. By default it is the market value,
            or else the closing price.
    """
    dialect = Dialect(encoding, decimal, columns or {}, day_first=day_first)
    return read_past(source, tuple(names), dialect).values
