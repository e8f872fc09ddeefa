"""From market values on dates to returns: gaps, holidays and firms that stop trading.

A value that repeats the one before is no new observation, and counts as missing. That covers
holidays, of all firms or of one country's, and vendors' padding after a delisting.
"""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgreeks._base.arrays import as_floats
from jaxgreeks.calibration.problem import listed
from jaxgreeks.model import validation
from jaxgreeks.model.labels import labels_of, order_of
from jaxgreeks.model.network import Network

FEWEST = 10  # returns behind a volatility or a correlation
_YEAR = 365.25
_LONG_WEEKEND = 5  # days
_STALE_DAYS, _STALE_DATES = 14, 3  # a firm without a new value for more than both is delisted


@dataclass(frozen=True)
class History:
    """Market values on the dates with trading, oldest first.

    Attributes:
        values: ``[dates, firms]``; NaN where a firm has no new value.
        years: The trading time of each date. A weekend is one step, like any other night.
        latest: Each firm's last value; NaN if it is delisted.
    """

    dates: np.ndarray
    values: np.ndarray
    years: np.ndarray
    latest: np.ndarray

    def volatility(self) -> tuple[np.ndarray, np.ndarray]:
        """Each firm's annual volatility and its standard error; NaN with too few returns.

        A return across a gap counts once, scaled by the root of the time that it took.
        """
        found = np.full((2, self.values.shape[1]), np.nan)
        for firm, values in enumerate(self.values.T):
            known = ~np.isnan(values)
            returns, time = np.diff(np.log(values[known])), np.diff(self.years[known])
            if (count := len(returns)) >= FEWEST:
                squares = (returns - time * returns.sum() / time.sum()) ** 2 / time
                volatility = np.sqrt(squares.sum() / (count - 1))
                found[:, firm] = volatility, squares.std() / (2 * volatility * np.sqrt(count))
        return found[0], found[1]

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
    for date, firm in np.argwhere(values < merged[row])[:1]:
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
    return np.r_[0, np.cumsum(np.where(regular, gaps[regular].mean(), gaps))] / _YEAR


def _point_out_leaps(history: History, network: Network) -> None:
    """A split, a merger or a change of unit would pass for volatility."""
    leaps, notes = np.zeros(network.n_firms, bool), [""] * network.n_firms
    for firm, values in enumerate(history.values.T):
        rows = np.flatnonzero(~np.isnan(values))
        moves = np.diff(np.log(values[rows]))
        sizes = np.abs(moves) / np.sqrt(np.diff(history.years[rows]))
        # One return that carries more than a third of the variance, and is no ordinary extreme.
        if len(sizes) >= FEWEST and sizes.max() > max(
            12 * np.median(sizes), np.sqrt(np.sum(sizes**2) / 3)
        ):
            k = sizes.argmax()
            leaps[firm], notes[firm] = (
                True,
                f"{np.expm1(moves[k]):+.0%} on {history.dates[rows[k + 1]]}",
            )
    if leaps.any():
        warnings.warn(
            f"one move makes over a third of the variance of {listed(network, leaps, notes)}; if "
            "it is a split, a merger, a jump or an error, correct it or start the history after it",
            RuntimeWarning,
            stacklevel=4,
        )


def _point_out_trends(history: History, network: Network) -> None:
    """Equity is more volatile when it is small beside the debt."""
    logs = np.log(history.values / history.latest)
    typical = np.exp(np.nansum(logs, axis=0) / np.maximum(np.sum(~np.isnan(logs), axis=0), 1))
    if (far := (typical > 2) | (typical < 1 / 2)).any():
        notes = (f"{ratio:.2g} times today's" for ratio in typical)
        warnings.warn(
            f"the typical market value in the history is far from today's for "
            f"{listed(network, far, notes)}; if leverage has changed that much, so has volatility, "
            "and a shorter history is better",
            RuntimeWarning,
            stacklevel=4,
        )


def make_history(history: Any, dates: Any, network: Network) -> History:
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
    for date, firm in np.argwhere((values < 0) | np.isinf(values))[:1]:
        raise ValueError(
            f"the history of {validation.firm_label(network.names)(firm)} is "
            f"{values[date, firm]:g} on {dates[date]}; it must hold market values, not returns"
        )
    if len(dates) <= FEWEST:
        raise ValueError(f"the history has {len(dates)} dates; it needs at least {FEWEST + 1}")
    dates, values = _in_order(dates, values, network)

    firms = np.arange(network.n_firms)
    worthless = values[_last_known(values)[-1], firms] == 0
    values[values == 0] = np.nan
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
    result = History(dates, values, _trading_years(dates), latest)
    _point_out_leaps(result, network)
    _point_out_trends(result, network)
    return result
