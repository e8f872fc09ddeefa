"""What the engine finds in a trial market, and how that would scatter over other draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgreeks.calibration.task import Task
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market
from jaxgreeks.model.padding import Padding
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing.assembly import GreekFigures
from jaxgreeks.pricing.estimator import Counts, Estimator, Needs, Summary
from jaxgreeks.pricing.greeks import matrices_estimator
from jaxgreeks.pricing.request import Request, make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.draws import REPLICATES

T = TypeVar("T")

TINY = 1e-100


@dataclass(frozen=True)
class Observation:
    """One run of the engine.

    Attributes:
        levels: Equity, its risk and the default probability, ``[3, firms]``.
        noise: The standard error of that probability.
    """

    market: Market
    greeks: Greeks
    levels: np.ndarray
    noise: np.ndarray


class Seen(NamedTuple):
    """What a fit needs of a run: the price of equity, its Delta, and the default probability."""

    equity: Any
    delta: Any
    default: Any


def residual_of(task: Task, levels: np.ndarray) -> np.ndarray:
    """``[3, firms]``; 0 where there is nothing to match."""
    equity, volatility = task.ratios(levels)
    target = levels[2] if task.probability is None else task.probability
    missed = np.nan_to_num(1 - target / np.maximum(levels[2], 1e-2 * target))
    return np.vstack([np.log(equity), np.log(equity * volatility) * (not task.of_assets), missed])


def risk(delta: np.ndarray, market: Market) -> tuple[np.ndarray, np.ndarray]:
    """The annual deviation between jumps of claims with this Delta, and each asset's share."""
    loading = np.asarray(delta) * np.asarray(market.spot) * np.asarray(market.volatility)
    correlation = 0.0 if market.correlation is None else market.correlation
    if isinstance(correlation, Factors):
        factors = np.asarray(correlation.loadings)
        mixed = loading @ factors @ factors.T + loading * (1 - np.sum(factors**2, axis=1))
    elif np.ndim(correlation):
        mixed = loading @ np.asarray(correlation)
    else:
        common = float(correlation)
        mixed = common * loading.sum(axis=1, keepdims=True) + (1 - common) * loading
    variance = np.maximum(np.sum(loading * mixed, axis=1), TINY)
    return np.sqrt(variance), loading * mixed / variance[:, None]


def levels_of(figures: Seen, market: Market) -> np.ndarray:
    """Equity, its risk and the default probability."""
    levels = [figures.equity, risk(figures.delta, market)[0], figures.default]
    return np.maximum(np.array(levels, float), TINY)


def _figures(result: Greeks) -> Seen:
    return Seen(result.price.equity, result.delta.equity, result.default_probability)


@dataclass(frozen=True)
class _WithReplicates(Estimator[None, PyTree, GreekFigures, tuple[Greeks, Seen | None]]):
    """The result of ``greeks``, and with Sobol points what each replicate saw."""

    greeks: Estimator[None, PyTree, GreekFigures, Greeks]

    @property
    def needs(self) -> Needs:
        return self.greeks.needs

    def sample(self, setting: Setting, paths: Paths, extra: None) -> PyTree:
        return self.greeks.sample(setting, paths, extra)

    def estimate(self, setting: Setting, sums: PyTree, count: Counts) -> GreekFigures:
        return self.greeks.estimate(setting, sums, count)

    def result(
        self, setting: Setting, summary: Summary[PyTree, GreekFigures]
    ) -> tuple[Greeks, Seen | None]:
        result, sums = self.greeks.result(setting, summary), summary.sums
        if sums.is_pooled:
            return result, None
        each = self.estimate(setting, sums.total, sums.count)
        figures = (each.equity, each.jacobians[0][0], each.default)
        return result, Seen(*(jnp.moveaxis(x / sums.count, -1, 0) for x in figures))


def run(request: Request) -> tuple[Greeks, Seen | None]:
    """The full Greeks, and with Sobol points the figures of each replicate."""
    greeks, size = matrices_estimator(request)
    return simulate(_WithReplicates(greeks), request, None, numbers_per_path=size).result


def _each_measure(task: Task, market: Market, function: Callable[[Request], T]) -> list[T]:
    """``function`` of the prices' request, and last of the default probabilities', if another."""
    padding = Padding(task.network, market)
    drifts = [None] if task.drift is None else [None, padding.array(task.drift)]
    system = padding.network, padding.market(market)
    requests = (make_request(*system, task.options, drift) for drift in drifts)
    return [padding.trim(jax.device_get(function(request))) for request in requests]


def observe(task: Task, unknowns: np.ndarray) -> Observation:
    """Run the engine at ``unknowns``."""
    market = task.market(unknowns)
    results = _each_measure(task, market, lambda request: run(request)[0])
    figures = _figures(results[0])._replace(default=results[-1].default_probability)
    noise = np.asarray(results[-1].stderr.default_probability)
    return Observation(market, results[0], levels_of(figures, market), noise)


def _parts(request: Request) -> Seen:
    """The figures of the Sobol replicates, or of as many equal parts of the plain paths."""
    sampler = request.sampler
    if sampler.sobol:
        return run(request)[1]  # type: ignore[return-value]
    if (count := min(REPLICATES, sampler.paths // 2)) < 4:
        raise ValueError("the standard errors of a fit need at least 8 paths")
    paths, keyed = sampler.paths // count, sampler.key is not None

    def part(draws: Array) -> Seen:
        key, normals = (draws, None) if keyed else (None, draws)
        own = replace(sampler, paths=paths, key=key, normals=normals)
        return _figures(run(replace(request, sampler=own))[0])

    if sampler.key is not None:
        return jax.vmap(part)(jax.random.split(sampler.key, count))
    assert sampler.normals is not None
    return jax.vmap(part)(jnp.reshape(sampler.normals[: count * paths], (count, paths, -1)))


def other_runs(task: Task, market: Market) -> list[Seen]:
    """Seen that scatter as those of whole runs would: one run's parts, drawn to their mean."""
    parts = _each_measure(task, market, _parts)
    figures = parts[0]._replace(default=parts[-1].default)
    shrunk = (x.mean(axis=0) + (x - x.mean(axis=0)) / np.sqrt(len(x)) for x in figures)
    return list(map(Seen, *shrunk))
