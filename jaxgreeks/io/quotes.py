"""Riskless rates and CDS spreads by date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice, some
from jaxgreeks.io.cells.grid import Dialect, Source, listed_sources
from jaxgreeks.io.cells.notes import ANNUAL, read_note
from jaxgreeks.io.cells.stated import guess
from jaxgreeks.io.cells.units import as_periods
from jaxgreeks.io.layouts.panel import shelf_life
from jaxgreeks.io.layouts.tidy import Quantity, Tidy, by_date, read_tidy

RATES = Quantity("rates", "rate", (r"(riskless|riskfree|interest)?rates?|rf", r"yield|(obs)?value"))
CDS = Quantity(
    "cds", "cds", (r"(cds|par|mid)?spread(bps?)?|cds(bps?)?", r"mid|(px)?(last|close)|value")
)

_UNITS = {1: ("fraction", "fractions"), 100: ("percent", "percent"), 10_000: ("bp", "basis points")}
_PER = re.compile(
    r"(?i)\b(?:per|a) (day|week|month|quarter)\b|(dai|week|month|quarter)ly (?:\w+ )?returns?"
)
_LEAP = 0.025  # no riskless rate near 0 moves by more within a month, except in percent


@dataclass(frozen=True)
class Quotes:
    """Yearly fractions, ``[dates, names]``."""

    source: str
    values: pd.DataFrame

    @property
    def dates(self) -> np.ndarray:
        return self.values.dropna(how="all").index.to_numpy("datetime64[D]")

    def rate(self, day: np.datetime64) -> float:
        """The last rate that was known on ``day``."""
        known = self.values.iloc[:, 0].loc[: pd.Timestamp(day)].dropna()
        if known.empty:
            raise ValueError(
                f"{self.source} has no rate up to {day}; its first is of {self.dates[0]}. Choose "
                "later dates, or give one rate"
            )
        if day - known.index.to_numpy("datetime64[D]")[-1] > shelf_life(self.dates):
            notice(f"{self.source}: the last rate up to {day} is of {known.index[-1]:%Y-%m-%d}")
        return float(known.iloc[-1])

    def spreads(self, day: np.datetime64, firms: Sequence[str]) -> np.ndarray:
        """The spreads that were current on ``day``, or NaN."""
        current = {}
        for firm, quotes in self.values.items():
            quotes = quotes.dropna()
            days = quotes.index.to_numpy("datetime64[D]")
            life = shelf_life(days if len(days) > 2 else self.dates)  # each has its own rhythm
            recent = quotes[(days >= day - life) & (days <= day)]
            current[firm] = recent.iloc[-1] if len(recent) else np.nan
        if np.isnan(list(current.values())).all():
            raise ValueError(f"{self.source} has no spreads on or shortly before {day}")
        return np.array([current[firm] for firm in firms], float)


def _as_fractions(tidy: Tidy, likely: int | None, example: str) -> Tidy:
    """In the stated unit, or else divided by ``likely``; that is ``None`` if it is in doubt."""
    frame = tidy.frame
    parts = frame["name"].map({name: unit.parts or np.nan for name, unit in tidy.units.items()})
    parts = parts.mask(frame["share"], 1)
    if (unstated := parts.isna() & frame["value"].notna()).any():
        most = frame["value"][unstated].abs().max()
        if likely is None:
            raise ValueError(
                f"{tidy.source}: the unit of values up to {most:g} is unclear. Whether it is "
                f"'percent', 'bp' or 'fraction', {tidy.stated.advice(unit=example)}"
            )
        unit, words = _UNITS[likely]
        message = f"{tidy.source} states no unit; values up to {most:g} are read as {words}; "
        keys = {"unit": unit} if unstated[frame["value"].notna()].all() else {}
        guess(tidy.stated, message + tidy.stated.advice(unit=unit), **keys)
    return replace(tidy, frame=frame.assign(value=frame["value"] / parts.fillna(likely or 1)))


def _yearly(tidy: Tidy) -> Tidy:
    """Rates for a shorter period compound to a year. A file with weekends has 365 days in that."""
    frame, per = tidy.frame, tidy.stated.per
    if not isinstance(per, str | int | float) or per == "year":
        return tidy
    weekends = (frame["date"].dt.day_of_week >= 5).mean() > 0.2
    periods = 365 if per == "day" and weekends else as_periods(per)
    return replace(tidy, frame=frame.assign(value=periods * np.log1p(frame["value"])))


def _refuse_other_periods(tidy: Tidy) -> None:
    if tidy.stated.per is not None:
        return
    for caption in tidy.captions:
        if (found := _PER.search(caption)) and not read_note(caption).words & ANNUAL:
            per = (found[1] or found[2]).lower().replace("dai", "day")
            raise ValueError(
                f"{tidy.source} says {found[0]!r}, but the rate must be a yearly one. Whether it "
                f"is per 'day', 'month' or 'year', {tidy.stated.advice(per=per)}"
            )


def read_rates(source: Source, dialect: Dialect) -> Quotes:
    """One rate for each date."""
    tidy = read_tidy(source, None, RATES, dialect)
    known = tidy.frame.dropna(subset="value").sort_values("date")
    if known.empty:
        raise ValueError(f"{tidy.source} has dates, but no rates")
    _refuse_other_periods(tidy)
    most = known["value"].abs().max()
    leaps = (known["value"].diff().abs() > _LEAP) & (known["date"].diff().dt.days <= 31)
    likely = 1 if most <= 0.2 and not leaps.any() else 100 if 0.5 < most < 50 else None
    if tidy.stated.per not in (None, "year"):  # whose size says nothing about the unit
        likely = None
    tidy = _yearly(_as_fractions(tidy, likely, "percent"))
    return Quotes(tidy.source, by_date([tidy], [RATES.part]))


def _spreads(source: Source, firms: Sequence[str], dialect: Dialect) -> Tidy:
    tidy = read_tidy(source, firms, CDS, dialect)
    tidy.refuse(tidy.frame["value"] < 0, "is negative; it must not be")
    tidy = replace(tidy, frame=tidy.frame.replace({"value": {0.0: np.nan}}))
    if np.isnan(typical := tidy.frame["value"].median()):
        raise ValueError(f"{tidy.source} has no spreads for {some(firms)}")
    return _as_fractions(tidy, 1 if typical < 0.1 else 10_000 if typical >= 10 else None, "bp")


def read_spreads(
    sources: Source | Sequence[Source], firms: Sequence[str], dialect: Dialect
) -> Quotes:
    """A spread for each date and firm. Vendors write 0 for none."""
    parts = [_spreads(source, firms, dialect) for source in listed_sources(sources)]
    return Quotes(", ".join(part.source for part in parts), by_date(parts, firms))
