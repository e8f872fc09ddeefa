"""From market values on dates to returns: gaps, holidays and firms that stop trading.

A value that repeats the one before is no new observation, and counts as missing. That covers
holidays, of all firms or of one country's, and vendors' padding after a delisting.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgreeks._base.arrays import as_floats
from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import Dates, Day
from jaxgreeks.calibration.task import listed
from jaxgreeks.model import validation
from jaxgreeks.model.labels import labels_of, order_of
from jaxgreeks.model.network import Network
from jaxgreeks.model.periods import DAYS_A_YEAR, years

FEWEST = 10  # returns behind a volatility or a correlation
_LONG_WEEKEND = 5  # days
_STALE_DAYS, _STALE_DATES = 14, 3  # a firm without a new value for more than both is delisted


@dataclass(frozen=True)
class History:
    """Market values on the dates with trading, oldest first.

    Attributes:
        values: ``[dates, firms]``; NaN where a firm has no new value.
        years: The trading time of each date. A weekend is one step, like any other night.
        latest: Each firm's last value; NaN if it is delisted.
        calendar: All dates in the window, holidays included.
        quoted: On which of those each firm has a value, even an unchanged one.
    """

    dates: np.ndarray
    values: np.ndarray
    years: np.ndarray
    latest: np.ndarray
    calendar: np.ndarray
    quoted: np.ndarray

    def on_calendar(self, figures: np.ndarray) -> np.ndarray:
        """``figures`` for all dates. One stays while the firm's value does, and is NaN in a gap."""
        figures = np.take_along_axis(figures, _last_known(self.values), axis=0)
        rows = np.searchsorted(self.dates, self.calendar, side="right") - 1
        return np.where(self.quoted & (rows >= 0)[:, None], figures[rows], np.nan)

    def surprises(self, values: np.ndarray, firms: slice | np.ndarray = slice(None)) -> np.ndarray:
        """The log returns of ``values`` less their mean, over the root of the time they took.

        They are taken on the dates on which those firms have a new value, and are NaN elsewhere.
        A return across a gap counts once.
        """
        known = np.where(np.isnan(self.values[:, firms]), np.nan, 0)
        logs, before = np.log(values) + known, _last_known(known)[:-1]
        returns = logs[1:] - np.take_along_axis(logs, before, axis=0)
        time = self.years[1:, None] - self.years[before] + 0 * returns
        with np.errstate(invalid="ignore"):
            return (returns - time * np.nansum(returns, 0) / np.nansum(time, 0)) / np.sqrt(time)

    def volatility(self) -> tuple[np.ndarray, np.ndarray]:
        """Each firm's annual volatility and its standard error; NaN with too few returns."""
        squares = self.surprises(self.values) ** 2
        count = np.sum(~np.isnan(squares), axis=0)
        count = np.where(count >= FEWEST, count, np.nan)
        total = np.nansum(squares, axis=0)
        volatility = np.sqrt(total / (count - 1))
        scatter = np.sqrt(np.nansum((squares - total / count) ** 2, axis=0))
        return volatility, scatter / (2 * volatility * count)

    def ending_at(self, equity: np.ndarray, listed: np.ndarray) -> np.ndarray:
        """The values of ``listed`` firms without gaps, scaled to end at today's ``equity``.

        So a history may be in another unit, or a share price. The other firms stand still.
        """
        levels, dates = np.tile(equity, (len(self.dates), 1)), np.arange(len(self.dates))
        for firm in np.flatnonzero(listed):
            known = ~np.isnan(values := self.values[:, firm])
            levels[:, firm] *= np.interp(dates, dates[known], values[known] / values[known][-1])
        return levels

    def returns(self) -> np.ndarray:
        """Log returns from each date to the next over the root of its time; NaN beside a gap."""
        return np.diff(np.log(self.values), axis=0) / np.sqrt(np.diff(self.years))[:, None]


def _days(dates: Any, count: int) -> np.ndarray:
    texts = [str(date) for date in dates]
    if len(texts) != count:
        raise ValueError(f"history has {count} rows, but there are {len(texts)} dates")
    for text in texts:
        if not re.match(r"\d{4}-\d\d(-\d\d|$)", text):
            raise ValueError(
                f"the history's dates must be dates or text like '2006-12-29', not {text!r}; "
                "jaxgreeks.io.read_history reads other forms"
            )
    return np.array([text[:10] for text in texts], "datetime64[D]")


def _in_order(dates: np.ndarray, values: np.ndarray, network: Network) -> list[np.ndarray]:
    """One row for each date, oldest first. Rows of one date must not contradict each other."""
    distinct, row = np.unique(dates, return_inverse=True)
    merged = np.full((len(distinct), values.shape[1]), np.nan)
    np.fmax.at(merged, row, values)
    conflicting = values < merged[row]
    if conflicting.any():
        date, firm = np.argwhere(conflicting)[0]
        raise ValueError(
            f"the history has two values of {validation.firm_label(network.names)(firm)} on "
            f"{dates[date]}: {values[date, firm]:g} and {merged[row[date], firm]:g}; keep one"
        )
    return [distinct, merged]


def _last_known(values: np.ndarray) -> np.ndarray:
    """For each cell, the row of the firm's last value up to there, or 0."""
    return np.maximum.accumulate(np.where(np.isnan(values), 0, np.arange(len(values))[:, None]))


def _trading_years(dates: np.ndarray) -> np.ndarray:
    """Equal steps that add up to the calendar's time; a long gap counts for its length."""
    gaps = np.diff(dates).astype(float)
    regular = gaps <= max(_LONG_WEEKEND, 1.5 * np.median(gaps))
    return np.r_[0, np.cumsum(np.where(regular, gaps[regular].mean(), gaps))] / DAYS_A_YEAR


def _point_out_leaps(history: History, network: Network) -> None:
    """A split, a merger or a change of unit would pass for volatility."""
    sizes = np.ma.masked_invalid(np.abs(history.surprises(history.values)))
    # One return that carries more than a third of the variance, and is no ordinary extreme.
    usual = np.maximum(12 * np.ma.median(sizes, axis=0), np.sqrt(np.sum(sizes**2, axis=0) / 3))
    leaps = np.ma.filled((sizes.count(axis=0) >= FEWEST) & (sizes.max(axis=0) > usual), False)
    if leaps.any():
        values, rows, firms = history.values, sizes.argmax(axis=0), np.arange(len(leaps))
        moves = values[rows + 1, firms] / values[_last_known(values)[rows, firms], firms] - 1
        notes = map("{:+.0%} on {}".format, moves, history.dates[rows + 1])
        caution(
            f"one move makes over a third of the variance of {listed(network, leaps, notes)}; if "
            "it is a split, a merger, a jump or an error, correct it or start the history after it"
        )


def point_out_trends(history: History, network: Network) -> None:
    """Equity is more volatile when it is small beside the debt."""
    logs = np.log(history.values / history.latest)
    typical = np.exp(np.nansum(logs, axis=0) / np.maximum(np.sum(~np.isnan(logs), axis=0), 1))
    if (far := (typical > 2) | (typical < 1 / 2)).any():
        notes = (f"{ratio:.2g} times today's" for ratio in typical)
        caution(
            f"the typical market value in the history is far from today's for "
            f"{listed(network, far, notes)}; if leverage has changed that much, so has volatility, "
            "and the method 'likelihood' allows for that"
        )


def _within(dates: np.ndarray, date: Day | None, window: str | float | None) -> np.ndarray:
    """Which dates lie in the ``window`` that ends on ``date``, or else on the last of them."""
    end = dates.max() if date is None else _days([date], 1)[0]
    days = np.inf if window is None else np.round(years(window, "the window") * DAYS_A_YEAR)
    age, gaps = (end - dates).astype(float), np.diff(np.unique(dates)).astype(float)
    if age.max() < 0:
        raise ValueError(f"the history starts on {dates.min()}, which is after {end}")
    if (newest := age[age >= 0].min()) > max(
        _STALE_DAYS, 1.5 * np.median(gaps if gaps.size else 0)
    ):
        raise ValueError(
            f"the history has no values in the {newest:.0f} days up to {end}; extend it, or "
            "choose an earlier date"
        )
    return (age >= 0) & (age <= days)


def make_history(
    history: Any,
    dates: Dates | None,
    network: Network,
    date: Day | None,
    window: str | float | None,
) -> History:
    """Check the arguments of :func:`jaxgreeks.calibration.calibrate_history`."""
    if dates is None and not hasattr(history, "axes"):
        raise ValueError("give the history's dates, or a DataFrame that is indexed by them")
    dates = history.axes[0] if dates is None else dates
    order = order_of(labels_of(history), network.names, "history", extra=True)
    history = history if order is None else history.iloc[:, order]
    values = np.asarray(as_floats(history, "history"), float)
    if values.ndim != 2 or values.shape[1] != network.n_firms:
        raise ValueError(f"history must have shape [dates, {network.n_firms}], not {values.shape}")
    dates = _days(dates, len(values))
    if len(dates):
        kept = _within(dates, date, window)
        dates, values = dates[kept], values[kept]
    impossible = (values < 0) | np.isinf(values)
    if impossible.any():
        row, firm = np.argwhere(impossible)[0]
        raise ValueError(
            f"the history of {validation.firm_label(network.names)(firm)} is "
            f"{values[row, firm]:g} on {dates[row]}; it must hold market values, not returns"
        )
    if len(dates) <= FEWEST:
        span = f" from {dates.min()} to {dates.max()}" if len(dates) else ""
        raise ValueError(
            f"the history has {len(dates)} dates{span}; it needs at least {FEWEST + 1}"
        )
    dates, values = _in_order(dates, values, network)

    firms = np.arange(network.n_firms)
    worthless = values[_last_known(values)[-1], firms] == 0
    values[values == 0] = np.nan
    calendar, quoted = dates, ~np.isnan(values)
    filled = np.take_along_axis(values, _last_known(values), axis=0)
    repeated = np.vstack([np.zeros(len(firms), bool), values[1:] == filled[:-1]])
    values[repeated] = np.nan
    # On a holiday a few values may still change, as when shares are counted anew.
    new = ~np.isnan(values)
    alive = np.maximum.accumulate(new[::-1])[::-1]
    trading = 3 * new.sum(axis=1) > (repeated & alive).sum(axis=1)
    values = np.where(repeated, filled, values)[trading]
    values[1:][values[1:] == np.take_along_axis(values, _last_known(values), axis=0)[:-1]] = np.nan
    dates = dates[trading]
    if len(dates) <= FEWEST:
        raise ValueError(
            f"the history's values change on {len(dates)} dates; it needs at least {FEWEST + 1}"
        )
    last = _last_known(values)[-1]
    stale = (len(dates) - 1 - last > _STALE_DATES) & (
        (dates[-1] - dates[last]).astype(int) > _STALE_DAYS
    )
    latest = np.where(stale | worthless, np.nan, filled[-1])
    result = History(dates, values, _trading_years(dates), latest, calendar, quoted)
    _point_out_leaps(result, network)
    return result
