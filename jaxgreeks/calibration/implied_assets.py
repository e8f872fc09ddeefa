"""The volatility of external assets from a whole history of equity.

Given a trial volatility ``s``, each date's equity implies assets ``A``, with Delta ``N``. Let ``z``
be their log returns less the mean, over ``s sqrt(dt)``. The estimate solves ``sum(score) = 0``:

    iterative (KMV; Vassalou and Xing)    score = z^2 - 1
    likelihood (Duan)                     score = d/d log s [-z^2 / 2 - log(s A N)]

With holdings, the engine finds the assets of all firms together, as a batch over the dates. Each
firm is then scored as if it stood alone on those assets, with the debt that gives it today's
equity. That score has mean 0 at the true volatility, however the assets are correlated.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxgreeks._base.messages import caution
from jaxgreeks.calibration import merton, newton
from jaxgreeks.calibration.market_values import FEWEST, History
from jaxgreeks.calibration.observation import run
from jaxgreeks.calibration.solution import TINY, Solution
from jaxgreeks.calibration.task import Task, listed
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.pricing.request import make_request

_PATHS = 1024  # on each date; the draws are the same, so returns have little of their noise
_DATES_AT_ONCE = 32
_MOST_STEPS = 20
_NEAR = 0.02  # a Newton step from this miss in log equity leaves one of about its square
_LEAST = 0.01  # of today's assets
_BUMP = 1e-4


@dataclass(frozen=True)
class Implied:
    """An estimate, with the external assets on each date that it rests on.

    Attributes:
        error: The standard error of the log volatility.
        history: The same assets, but NaN where equity is unknown or implies none.
    """

    volatility: np.ndarray
    error: np.ndarray
    assets: np.ndarray
    history: History


def _slope(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    return (function(x + _BUMP) - function(x - _BUMP)) / (2 * _BUMP)


def _on_their_own(
    method: str,
    history: History,
    firms: merton.MertonFirms,
    equity: np.ndarray,
    expected: np.ndarray,
    root_maturity: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The volatility of firms without holdings, and the standard error of its logarithm."""

    def scores(log_volatility: np.ndarray, rows: np.ndarray) -> np.ndarray:
        def terms(x: np.ndarray) -> np.ndarray:
            width = np.exp(x) * root_maturity
            assets, delta = merton.along(firms.take(rows), equity[:, rows], width, expected[rows])
            z = history.surprises(assets, rows) / np.exp(x)
            return (
                z**2 - 1 if method == "iterative" else -(z**2) / 2 - x - np.log(assets * delta)[1:]
            )

        return terms(log_volatility) if method == "iterative" else _slope(terms, log_volatility)

    def shortfall(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return -np.nansum(scores(x, rows), axis=0)

    levered = np.sqrt(np.nanmean(history.surprises(equity) ** 2, 0))
    every = np.arange(len(expected))
    least = levered * np.min(equity / (equity + firms.bond), axis=0)
    x = merton.root(shortfall, np.log(least / 10), np.log(3 * levered), 1e-7)
    noise = np.sqrt(np.nansum(scores(x, every) ** 2, axis=0))
    return np.exp(x), noise / np.abs(_slope(lambda x: shortfall(x, every), x))


@eqx.filter_jit
def _equity_on(network: Network, market: Market, spots: Any, key: Array) -> tuple[Array, Array]:
    """Equity and its Delta at each row of ``spots``."""

    def on_date(spot: Array) -> tuple[Array, Array]:
        moved = eqx.tree_at(lambda m: m.spot, market, spot)
        result, _ = run(make_request(network, moved, {"key": key, "paths": _PATHS}))
        return result.price.equity, result.delta.equity

    return jax.vmap(on_date)(spots)


def _assets_together(
    task: Task, market: Market, equity: np.ndarray, assets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The assets that give ``equity``, by Newton's method from ``assets``; and where they do."""
    key, assets = task.options.get("key"), assets.copy()
    key = jax.random.key(0) if key is None else key
    floor = _LEAST * np.asarray(market.spot)
    width = np.asarray(market.volatility) * np.sqrt(task.maturity)
    met, waiting = np.zeros(equity.shape, bool), np.arange(len(equity))
    for _ in range(_MOST_STEPS):
        for first in range(0, len(waiting), _DATES_AT_ONCE):
            dates = waiting[first : first + _DATES_AT_ONCE]
            found = _equity_on(task.network, market, assets[np.resize(dates, _DATES_AT_ONCE)], key)
            for date, price, delta in zip(dates, *jax.device_get(found), strict=False):
                price, spot = np.maximum(price.astype(float), TINY), assets[date]
                miss, reach = np.log(price / equity[date]), np.minimum(3 * width + price / spot, 1)
                low = np.clip(np.log(floor / spot), -reach, 0)
                step = np.asarray(
                    newton.bounded_step(delta * spot / price[:, None], miss, low, reach)
                )
                assets[date], met[date] = spot * np.exp(step), np.abs(miss) < _NEAR
        waiting = np.flatnonzero((~met & (assets > 1.001 * floor)).any(axis=1))
        if not waiting.size:
            break
    return assets, met & (assets > 1.001 * floor)


def _alone_today(task: Task, solution: Solution) -> merton.MertonFirms:
    """Firms without holdings that have today's equity, on today's external assets."""
    firms = task.alone()
    spot, volatility = np.exp(solution.unknowns[:2])
    expected = solution.unknowns[2]
    series, width = firms.series(expected), volatility * np.sqrt(task.maturity)

    def excess(bond: np.ndarray, rows: np.ndarray) -> np.ndarray:
        some = replace(firms.take(rows), bond=bond)
        return task.equity[rows] - some.call(series.take(rows), spot[rows], width[rows])[0]

    return replace(firms, bond=merton.root(excess, 0 * spot, firms.bond + spot, 1e-9))


def assets_by_date(
    history: History, task: Task, solution: Solution, start: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The assets that give each date's equity in the market of ``solution``, and where they do."""
    equity = history.ending_at(task.equity, ~task.absent)
    if start is None:
        firms = _alone_today(task, solution) if task.linked else task.alone()
        width = np.exp(solution.unknowns[1]) * np.sqrt(task.maturity)
        start = merton.along(firms, equity, width, solution.unknowns[2])[0]
    if not task.linked:
        return start, np.isfinite(start)
    start = start * np.exp(solution.unknowns[0]) / start[-1]
    return _assets_together(task, task.market(solution.unknowns), equity, start)


def implied_assets(
    method: str, history: History, task: Task, solution: Solution, last: Implied | None
) -> Implied:
    """A better estimate than ``task.volatility``, given today's ``solution`` at that one."""
    firms, equity = task.alone(), history.ending_at(task.equity, ~task.absent)
    expected, root = solution.unknowns[2], np.sqrt(task.maturity)
    if task.linked:
        firms, width = _alone_today(task, solution), task.volatility * root
        assets, met = assets_by_date(history, task, solution, None if last is None else last.assets)
        history = replace(history, values=np.where(met, history.values, np.nan))
        equity = np.maximum(firms.call(firms.series(expected).for_dates(), assets, width)[0], TINY)

    rows = np.flatnonzero(~task.absent & ~np.isnan(history.volatility()[0]))
    own = replace(history, values=history.values[:, rows])
    volatility, error = task.volatility.copy(), np.full(len(expected), np.nan)
    if rows.size:
        alone = (firms.take(rows), equity[:, rows], expected[rows])
        volatility[rows], error[rows] = _on_their_own(method, own, *alone, root)
    assets = merton.along(firms, equity, volatility * root, expected)[0]
    known = replace(history, values=np.where(np.isnan(history.values), np.nan, assets))
    return Implied(volatility, error, assets, known)


def point_out_unmet(history: History, implied: Implied, task: Task) -> None:
    """Name the firms whose equity implied no assets on some dates."""
    lost = np.sum(np.isnan(implied.history.values) & ~np.isnan(history.values), axis=0)
    if (chosen := (lost > 0) & ~task.absent).any():
        caution(
            "today's holdings alone are worth more than the past equity of "
            f"{listed(task.network, chosen, (f'{x} dates' for x in lost))}; those dates are left "
            f"out, and a firm with fewer than {FEWEST} returns is not fitted. Try a shorter window"
        )
