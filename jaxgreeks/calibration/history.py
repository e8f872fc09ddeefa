"""Calibration with volatilities and the assets' correlation from past market values."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import Dates, Day, Numbers, Progress
from jaxgreeks.calibration import correlation
from jaxgreeks.calibration.asset_moves import prepare_moves
from jaxgreeks.calibration.errors import from_volatilities, scatter
from jaxgreeks.calibration.fit import calibrate
from jaxgreeks.calibration.implied_assets import (
    Implied,
    assets_by_date,
    implied_assets,
    point_out_unmet,
)
from jaxgreeks.calibration.market_values import FEWEST, History, make_history, point_out_trends
from jaxgreeks.calibration.result import Calibration, as_calibration, check_fit
from jaxgreeks.calibration.solution import Solution
from jaxgreeks.calibration.solver import solve
from jaxgreeks.calibration.start import alone_and_start
from jaxgreeks.calibration.task import Task, listed, make_task
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.network import Network

METHODS = ("constant", "iterative", "likelihood")
_MOST_ROUNDS = 24
_RESAMPLES = 64

Refine = Callable[[Task, Solution], tuple[np.ndarray, np.ndarray]]
"""From a fit, the moves of the external assets and a better value of the task's volatility."""

_Fitted = tuple[Calibration, Task, Solution]


def _estimate(pairs: np.ndarray, factors: int | None, near: np.ndarray | None = None) -> np.ndarray:
    if factors is None:
        return correlation.as_matrix(pairs)
    return correlation.as_loadings(pairs, factors, near)


def _fit_together(
    history: History, task: Task, factors: int | None, progress: Progress | None, refine: Refine
) -> tuple[Task, Solution, np.ndarray | None]:
    """Today's fit depends on volatilities and correlation, and they on it: find each in turn.

    Returns:
        The last task, its solution, and its correlation or loadings unless those were given.
    """
    pairs, start, estimate = correlation.pairwise(history.returns()), None, None
    given, miss, pace = task.terms.correlation is not None, 0 * task.equity, np.ones(1)
    # A small part of the sampling error of one correlation; less if rounds need no simulation.
    enough = (
        (0.04 if task.of_assets else 0.1) / np.sqrt(len(history.dates)) if task.linked else 1e-4
    )
    for _ in range(_MOST_ROUNDS):
        if not given:
            estimate = _estimate(pairs, factors, estimate)
            task = task.with_correlation(estimate if factors is None else Factors(estimate))
        solution = solve(task, progress, start)
        moves, volatility = refine(task, solution)
        before, pairs = pairs, correlation.pairwise(moves)
        last, miss = (
            miss,
            np.where(task.absent | task.implied, 0, np.log(volatility / task.volatility)),
        )
        changes = np.r_[np.ravel(pairs - before) * (not given), miss]
        if (change := np.nanmax(np.abs(changes))) < enough:
            break
        # A firm that the last round could not fit is no good start.
        start = solution.unknowns if solution.met(task)[:2].all() else None
        # Fitted jumps make a volatility overshoot. Then it takes the secant's step.
        slower = np.divide(last, last - miss, out=np.full_like(miss, 1.5), where=last * miss < 0)
        pace = np.minimum(pace * slower, 1)
        solved, task = task, replace(task, volatility=task.volatility * np.exp(pace * miss))
    else:
        task = solved
        caution(
            "the assets' volatilities and correlation have not settled: their last change was "
            f"{change:.2g}"
        )
    unknown = np.isnan(pairs) & ~task.absent & ~task.absent[:, None]
    if unknown.any() and not given:
        worst = unknown.sum(axis=1) == unknown.sum(axis=1).max()
        caution(
            f"{unknown.sum() // 2:,} pairs of firms have fewer than {FEWEST} returns on the same "
            f"dates, most of all with {listed(task.network, worst)}; their correlation is "
            "inferred from that of the other pairs"
        )
    return task, solution, estimate


def _bootstrap(
    moves: list[np.ndarray], factors: int | None, estimate: np.ndarray | None
) -> np.ndarray | None:
    """The scatter of the estimate over resampled dates, each time with the next of ``moves``."""
    if estimate is None:
        return None
    rng, dates, sums = np.random.default_rng(0), len(moves[0]), np.zeros((2, *estimate.shape))
    for k in range(_RESAMPLES):
        pairs = correlation.pairwise(moves[k % len(moves)][rng.integers(dates, size=dates)])
        change = (pairs if factors is None else _estimate(pairs, factors, estimate)) - estimate
        sums += [change, change**2]
    return np.sqrt(np.maximum(sums[1] - sums[0] ** 2 / _RESAMPLES, 0) / (_RESAMPLES - 1))


def _constant_volatility(
    history: History, task: Task, factors: int | None, progress: Progress | None, partial: bool
) -> _Fitted:
    """The fit to the volatility that equity had over the history."""
    given = task.terms.correlation is not None

    def refine(task: Task, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        if given or not task.linked or solution.delta is None:
            return history.returns(), task.volatility
        assets = prepare_moves(history, task)
        today = task.volatility if task.implied else assets.volatility_today(solution.delta)
        return assets.moves(solution.delta), today

    task, solution, estimate = _fit_together(history, task, factors, progress, refine)
    check_fit(task, solution, partial)
    noise = scatter(task, solution)
    past, past_stderr = history.volatility()
    moves = [history.returns()]
    if noise.deltas and not given:
        moves = list(map(prepare_moves(history, task).moves, noise.deltas))
    today = np.where(task.absent, past, task.volatility)
    result = replace(
        as_calibration(task, solution, noise.stderr, partial),
        equity_volatility=today,
        equity_volatility_stderr=past_stderr * today / past,
        correlation_stderr=_bootstrap(moves, factors, estimate),
    )
    return result, task, solution


def _whole_history(
    method: str,
    history: History,
    task: Task,
    factors: int | None,
    progress: Progress | None,
    partial: bool,
) -> _Fitted:
    """The fit to the volatility of the assets that equity implies on each date."""
    rounds: list[Implied] = []

    def refine(task: Task, solution: Solution) -> tuple[np.ndarray, np.ndarray]:
        rounds.append(
            implied_assets(method, history, task, solution, rounds.pop() if rounds else None)
        )
        return rounds[0].history.returns(), rounds[0].volatility

    task = replace(task, volatility=np.exp(alone_and_start(task)[1][1]), of_assets=True)
    task, solution, estimate = _fit_together(history, task, factors, progress, refine)
    implied, error = rounds[0], np.nan_to_num(rounds[0].error)
    point_out_unmet(history, implied, task)
    unknown = np.isnan(implied.error)
    if not partial:
        _refuse_unobserved(task.network, unknown, "the history implies no assets for {}")
    check_fit(task, solution, partial)
    # The history's part of the errors: how far one standard error more volatility moves the fit.
    moved = solve(
        replace(task, volatility=task.volatility * np.exp(error)), None, solution.unknowns
    )
    change = moved.unknowns - solution.unknowns
    if task.linked:
        pairs = correlation.as_matrix(correlation.pairwise(implied.history.returns()))
        change = from_volatilities(task, solution, error, pairs)
    stderr = np.hypot(scatter(task, solution).stderr, change)
    today, after = (np.where(unknown, np.nan, x.levels[1] / x.levels[0]) for x in (solution, moved))
    task = replace(task, absent=unknown)
    result = replace(
        as_calibration(task, solution, stderr, partial),
        equity_volatility=today,
        equity_volatility_stderr=np.abs(after - today),
        correlation_stderr=_bootstrap([implied.history.returns()], factors, estimate),
    )
    return result, task, solution


def _refuse_unobserved(network: Network, missing: np.ndarray, cause: str) -> None:
    if missing.any():
        message = cause.format(listed(network, missing))
        raise ValueError(f"{message}; to leave such firms out, allow a partial fit")


def calibrate_history(
    network: Network,
    history: Numbers,
    *,
    dates: Dates | None = None,
    method: Literal["constant", "iterative", "likelihood"] = "constant",
    date: Day | None = None,
    window: str | float | None = None,
    factors: int | None = None,
    equity: Numbers | None = None,
    partial: bool = False,
    asset_history: bool = True,
    progress: Progress | None = None,
    **arguments: Any,
) -> Calibration:
    """:func:`calibrate`, with the volatilities and the assets' correlation from a history.

    Holdings correlate equities even if the external assets are independent. That part is taken out,
    so the market's correlation is that of the assets alone. Debts and holdings stay as today.

    Args:
        network: The firms, each with one external asset of its own.
        history: Market values of equity, ``[dates, firms]``, at any frequency and in any order of
            dates. Gaps are NaN, and repeated values count as gaps. A DataFrame is matched by name;
            :func:`jaxgreeks.io.read_history` reads one from a file.
        dates: The date of each row; by default the DataFrame's index.
        method: ``"constant"`` takes the volatility of equity over the history as today's. The
            others turn each date's equity into assets, and so allow for changes in leverage:
            ``"iterative"`` (KMV) takes their volatility, and ``"likelihood"`` (Duan) the likeliest.
        date: The day that is today; by default the last. Later values are not used.
        window: The length of history before it: years, or text such as ``"6m"``. By default all.
        factors: The number of :class:`jaxgreeks.Factors` to estimate, in place of a matrix.
        equity: Today's market values; by default the last in the history. If they are given, the
            history may be in other units, such as share prices.
        partial: As for :func:`calibrate`. It leaves out firms that are delisted or have fewer than
            10 returns.
        asset_history: Whether to find the assets of each date. With holdings that takes seconds to
            minutes.
        progress: As for :func:`calibrate`, in each round of the fit.
        **arguments: The other keywords of :func:`calibrate`. If ``correlation`` is among them, only
            the volatilities come from the history. With ``match="cds"``, only the correlation does.
    """
    if method not in METHODS:
        raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
    given = arguments.get("correlation") is not None
    if factors is not None:
        if given:
            raise ValueError("give a correlation, or a number of factors to estimate, not both")
        if not isinstance(factors, Integral) or not 1 <= factors < network.n_firms:
            raise ValueError(
                f"factors is {factors!r}; it must be a whole number, at least 1 and less than the "
                f"{network.n_firms} firms"
            )
    if method != "constant" and (arguments.get("match") == "cds" or arguments.get("schedule")):
        raise ValueError(
            f"the method {method!r} takes the volatility from the history, by the model of one "
            "date; with a schedule, or to match 'cds', use the method 'constant'"
        )
    past = make_history(history, dates, network, date, window)
    volatility = past.volatility()[0]
    if method == "constant" and arguments.get("match") != "cds":
        point_out_trends(past, network)
    if not partial:
        cause = f"the history has fewer than {FEWEST} returns for {{}}"
        _refuse_unobserved(network, np.isnan(volatility), cause)
        cause = f"the values of {{}} end before {past.dates[-1]}, as after a delisting"
        _refuse_unobserved(network, np.isnan(past.latest) & (equity is None), cause)
    equity = past.latest if equity is None else equity
    call = inspect.signature(calibrate).bind(
        network, equity, volatility, partial=partial, **arguments
    )
    call.apply_defaults()
    task = make_task(call.arguments)
    if not given and factors is None and len(past.dates) <= network.n_firms:
        caution(
            f"{len(past.dates)} dates are too few for a matrix over {network.n_firms} firms; "
            "estimate a few factors"
        )
    fit = (past, task, factors, progress, partial)
    found = _constant_volatility(*fit) if method == "constant" else _whole_history(method, *fit)
    result, task, solution = found
    result = replace(result, equity_correlation=correlation.pairwise(past.returns()))
    if not asset_history or task.dates is not None:
        return result
    assets, met = assets_by_date(past, task, solution)
    assets = past.on_calendar(np.where(met & result.fitted, assets, np.nan))
    return replace(result, asset_history=assets, dates=past.calendar)
