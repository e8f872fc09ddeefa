"""Riskless rates and CDS spreads by date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice, some
from jaxgreeks.io.cells.grid import Dialect, Source
from jaxgreeks.io.layouts.panel import shelf_life
from jaxgreeks.io.layouts.tidy import Quantity, Tidy, by_date, read_tidy

RATES = Quantity("rates", (r"(riskless|riskfree|interest)?rates?|rf", r"yield|(obs)?value"))
CDS = Quantity("cds", (r"(cds|par|mid)?spread(bps?)?|cds(bps?)?", r"mid|(px)?(last|close)|value"))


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
        recent = self.values.loc[pd.Timestamp(day - shelf_life(self.dates)) : pd.Timestamp(day)]
        if recent.isna().all(axis=None):
            raise ValueError(f"{self.source} has no spreads on or shortly before {day}")
        return recent[list(firms)].ffill().iloc[-1].to_numpy(float)


def _as_fractions(tidy: Tidy, guess: int | None, word: str) -> Tidy:
    """In the stated unit, or else divided by ``guess``; ``None`` if the unit is in doubt."""
    frame = tidy.frame
    parts = frame["name"].map({name: unit.parts or np.nan for name, unit in tidy.units.items()})
    parts = parts.mask(frame["share"], 1)
    if (unstated := parts.isna() & frame["value"].notna()).any() and guess != 1:
        example = frame["value"][unstated].abs().max()
        if guess is None:
            raise ValueError(
                f"{tidy.source}: the unit of values up to {example:g} is unclear; add a first "
                "row that says 'in bp' or 'in percent', or write percent signs"
            )
        notice(f"{tidy.source} states no unit; values up to {example:g} are read as {word}")
    return replace(tidy, frame=frame.assign(value=frame["value"] / parts.fillna(guess or 1)))


def read_rates(source: Source, dialect: Dialect) -> Quotes:
    """One rate for each date."""
    tidy = read_tidy(source, None, RATES, dialect)
    most = tidy.frame["value"].abs().max()
    if np.isnan(most):
        raise ValueError(f"{tidy.source} has dates, but no rates")
    guess = 1 if most <= 0.2 else 100 if 0.5 < most < 50 else None
    return Quotes(tidy.source, by_date([_as_fractions(tidy, guess, "percent")], [RATES.part]))


def read_spreads(source: Source, firms: Sequence[str], dialect: Dialect) -> Quotes:
    """A spread for each date and firm. Vendors write 0 for none."""
    tidy = read_tidy(source, firms, CDS, dialect)
    tidy.refuse(tidy.frame["value"] < 0, "is negative; it must not be")
    tidy = replace(tidy, frame=tidy.frame.replace({"value": {0.0: np.nan}}))
    if np.isnan(typical := tidy.frame["value"].median()):
        raise ValueError(f"{tidy.source} has no spreads for {some(firms)}")
    guess = 1 if typical < 0.1 else 10_000 if typical >= 10 else None
    return Quotes(tidy.source, by_date([_as_fractions(tidy, guess, "basis points")], firms))
