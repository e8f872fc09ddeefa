"""Calibration with equity volatilities and the assets' correlation from past market values."""

import warnings
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from jaxgreeks.calibration import correlation
from jaxgreeks.calibration.errors import scatter
from jaxgreeks.calibration.problem import Problem, listed, make_problem
from jaxgreeks.calibration.result import Calibration, as_calibration, check_fit
from jaxgreeks.calibration.returns import FEWEST, History, make_history
from jaxgreeks.calibration.solver import Progress, Solution, solve
from jaxgreeks.calibration.unmixing import make_unmixing
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.network import Network

_MOST_ROUNDS = 12
_RESAMPLES = 64


def _estimate(pairs: np.ndarray, factors: int | None, near: np.ndarray | None = None) -> np.ndarray:
    if factors is None:
        return correlation.as_matrix(pairs)
    return correlation.as_loadings(pairs, factors, near)


def _fit_together(
    history: History, problem: Problem, factors: int | None, progress: Progress | None
) -> tuple[Problem, Solution, np.ndarray]:
    """Delta depends on the correlation, and the correlation on Delta: find each in turn."""
    pairs, start, estimate = correlation.pairwise(history.returns()), None, None
    for _ in range(_MOST_ROUNDS):
        estimate = _estimate(pairs, factors, estimate)
        problem = problem.with_correlation(estimate if factors is None else Factors(estimate))
        solution = solve(problem, progress, start)
        if solution.seen is None:
            break
        delta = np.asarray(solution.seen.greeks.delta.equity)
        unmixing = make_unmixing(history, problem)
        before, pairs = pairs, correlation.pairwise(unmixing.moves(delta))
        volatility = unmixing.volatility_today(delta)
        volatility = np.where(problem.absent, problem.equity_volatility, volatility)
        changes = np.r_[np.ravel(pairs - before), volatility / problem.equity_volatility - 1]
        # A tenth of the sampling error of one correlation.
        if (change := np.nanmax(np.abs(changes))) < 0.1 / np.sqrt(len(history.dates)):
            break
        # A firm that the last round could not fit is no good start.
        start = solution.unknowns if solution.met(problem)[:2].all() else None
        solved, problem = problem, replace(problem, equity_volatility=volatility)
    else:
        problem = solved
        warnings.warn(
            f"the assets' correlation has not settled: its last change was {change:.2g}",
            RuntimeWarning,
            stacklevel=3,
        )
    unknown = np.isnan(pairs) & ~problem.absent & ~problem.absent[:, None]
    if unknown.any():
        worst = unknown.sum(axis=1) == unknown.sum(axis=1).max()
        warnings.warn(
            f"{unknown.sum() // 2:,} pairs of firms have fewer than {FEWEST} returns on the same "
            f"dates, most of all with {listed(problem.network, worst)}; their correlation is "
            "inferred from that of the other pairs",
            RuntimeWarning,
            stacklevel=3,
        )
    assert estimate is not None
    return problem, solution, estimate


def _bootstrap(moves: list[np.ndarray], factors: int | None, estimate: np.ndarray) -> np.ndarray:
    """The scatter of the estimate over resampled dates, each time with the next of ``moves``."""
    rng, dates, sums = np.random.default_rng(0), len(moves[0]), np.zeros((2, *estimate.shape))
    for k in range(_RESAMPLES):
        pairs = correlation.pairwise(moves[k % len(moves)][rng.integers(dates, size=dates)])
        change = (pairs if factors is None else _estimate(pairs, factors, estimate)) - estimate
        sums += [change, change**2]
    return np.sqrt(np.maximum(sums[1] - sums[0] ** 2 / _RESAMPLES, 0) / (_RESAMPLES - 1))


def _refuse_unobserved(network: Network, missing: np.ndarray, cause: str) -> None:
    if missing.any():
        message = cause.format(listed(network, missing))
        raise ValueError(f"{message}; to leave such firms out, allow a partial fit")


def calibrate_history(
    network: Network,
    history: Any,
    *,
    dates: Any = None,
    factors: int | None = None,
    equity: Any = None,
    partial: bool = False,
    progress: Progress | None = None,
    **arguments: Any,
) -> Calibration:
    """:func:`calibrate`, with equity volatilities and the assets' correlation from a history.

    Holdings correlate equities even if the external assets are independent. That part is taken out
    through today's Delta matrix, so the market's correlation is that of the assets alone. The
    volatility of a holder's equity is restated for the weight that its holdings have today.

    Args:
        network: The firms, each with one external asset of its own.
        history: Market values of equity, ``[dates, firms]``, at any frequency and in any order of
            dates. Gaps are NaN, and repeated values count as gaps. A DataFrame is matched by name;
            :func:`jaxgreeks.io.read_history` reads one from a file.
        dates: The date of each row; by default the DataFrame's index.
        factors: The number of :class:`jaxgreeks.Factors` to estimate, in place of a matrix.
        equity: Today's market values; by default the last in the history. If they are given, the
            history may be in other units, such as share prices.
        partial: As for :func:`calibrate`. It leaves out firms that are delisted or have fewer than
            10 returns.
        progress: As for :func:`calibrate`, in each round of the fit.
        **arguments: The other keywords of :func:`calibrate`. If ``correlation`` is among them, only
            the volatilities come from the history.
    """
    given = arguments.get("correlation") is not None
    if factors is not None:
        if given:
            raise ValueError("give a correlation, or a number of factors to estimate, not both")
        if not isinstance(factors, Integral) or not 1 <= factors < network.n_firms:
            raise ValueError(
                f"factors is {factors!r}; it must be a whole number, at least 1 and less than the "
                f"{network.n_firms} firms"
            )
    past = make_history(history, dates, network)
    volatility, volatility_stderr = past.volatility()
    if not partial:
        cause = f"the history has fewer than {FEWEST} returns for {{}}"
        _refuse_unobserved(network, np.isnan(volatility), cause)
        cause = f"the values of {{}} end before {past.dates[-1]}, as after a delisting"
        _refuse_unobserved(network, np.isnan(past.latest) & (equity is None), cause)
    equity = past.latest if equity is None else equity
    problem = make_problem(network, equity, volatility, partial=partial, **arguments)

    if given:
        solution = solve(problem, progress)
    else:
        if factors is None and len(past.dates) <= network.n_firms:
            warnings.warn(
                f"{len(past.dates)} dates are too few for a matrix over {network.n_firms} firms; "
                "estimate a few factors",
                RuntimeWarning,
                stacklevel=2,
            )
        problem, solution, estimate = _fit_together(past, problem, factors, progress)
    check_fit(problem, solution, partial)
    noise = scatter(problem, solution, progress)
    today = np.where(problem.absent, volatility, problem.equity_volatility)
    result = as_calibration(
        problem,
        solution,
        noise.stderr,
        equity_volatility=today,
        equity_volatility_stderr=volatility_stderr * today / volatility,
        equity_correlation=correlation.pairwise(past.returns()),
    )
    if given:
        return result
    moves = [past.returns()]
    if noise.deltas:
        moves = list(map(make_unmixing(past, problem).moves, noise.deltas))
    return replace(result, correlation_stderr=_bootstrap(moves, factors, estimate))
