"""What the model gives in a trial market, and how that would scatter over other draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import matmul, record, standard_promotion
from jaxgreeks.calibration.barrier import dated_figures
from jaxgreeks.calibration.merton import MertonFirms
from jaxgreeks.calibration.solution import TINY
from jaxgreeks.calibration.task import Task
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market
from jaxgreeks.model.padding import Padding
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing.assembly import GreekFigures
from jaxgreeks.pricing.estimator import Counts, Estimator, Needs, Summary
from jaxgreeks.pricing.greeks import greeks, matrices_estimator
from jaxgreeks.pricing.price import default_probability
from jaxgreeks.pricing.request import Request, make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.pricing.term_structure import term_structure
from jaxgreeks.sampling.draws import REPLICATES

T = TypeVar("T")

_RAREST = 1e-12  # jumps; at 0 the logarithms of their chances have no slope


@record
class Observation:
    """The model in one market. ``levels`` and ``noise`` are those of a ``Solution``.

    Attributes:
        value: The price of each firm's equity and debt together.
        delta: That of equity, and of this value. So is ``vega``.
    """

    levels: Float[Array, "3 firms"]
    noise: Float[Array, "3 firms"]
    value: Float[Array, " firms"]
    delta: Float[Array, "2 firms firms"]
    vega: Float[Array, "2 firms firms"]


class Seen(NamedTuple):
    """What a fit needs of a run: the price of equity, its Delta, and the default probability."""

    equity: Any
    delta: Any
    default: Any


def risk(delta: Array, scale: Array, terms: Market) -> tuple[Array, Array]:
    """The annual deviation between jumps of claims with this Delta, and each asset's share.

    Args:
        scale: Each spot times its volatility.
    """
    loading, correlation = delta * scale, 0.0 if terms.correlation is None else terms.correlation
    if isinstance(correlation, Factors):
        factors = correlation.loadings
        mixed = matmul(matmul(loading, factors), factors.T)
        mixed += loading * (1 - jnp.sum(factors**2, axis=1))
    elif jnp.ndim(correlation):
        mixed = matmul(loading, jnp.asarray(correlation))
    else:
        mixed = correlation * loading.sum(axis=1, keepdims=True) + (1 - correlation) * loading
    variance = jnp.maximum(jnp.sum(loading * mixed, axis=1), TINY)
    return jnp.sqrt(variance), loading * mixed / variance[:, None]


@jax.jit
@standard_promotion
def levels_of(figures: Seen, market: Market) -> Array:
    """Equity, its risk and the figure on default."""
    deviation, _ = risk(figures.delta, market.spot * market.volatility, market)
    return jnp.maximum(jnp.stack([figures.equity, deviation, figures.default]), TINY)


def on_its_own(task: Task, firms: MertonFirms, at: Array) -> Float[Array, "3 firms"]:
    """Equity, and the logs of its Delta and of the figure on default, for firms without holdings.

    Args:
        at: The logs of their assets' value and width, and the expected number of fitted jumps.
    """
    value, width = jnp.exp(at[:2])
    expected = at[2] + _RAREST if task.fits_jumps else None
    if task.dates is None:
        model = (firms.series(cast(np.ndarray | None, expected)), value, width)
        return jnp.stack(
            [firms.call(*model)[0], firms.log_delta(*model), firms.log_default(*model)]
        )
    kept = task.network.recovery_external
    terms = (
        task.dates,
        jnp.asarray(task.faces()),
        1 + 0 * value if kept is None else kept,
        task.terms.rate,
    )
    (equity, default), (delta, _) = jax.jvp(
        lambda value: dated_figures(*terms, firms, (value, width, expected)),
        (value,),
        (1 + 0 * value,),
    )
    return jnp.stack([equity, *jnp.log(jnp.maximum(jnp.stack([delta, default]), TINY))])


@eqx.filter_jit
@standard_promotion
def _without_holdings(task: Task, unknowns: Array) -> Observation:
    (spot, volatility), firms = jnp.exp(unknowns[:2]), task.alone()
    at, wider = unknowns.at[1].add(jnp.log(task.terms.maturity) / 2), (0 * unknowns).at[1].set(1)
    (equity, *logs), slopes = jax.jvp(lambda x: on_its_own(task, firms, x), (at,), (wider,))
    delta, default = jnp.exp(jnp.stack(logs))
    levels = jnp.maximum(jnp.stack([equity, delta * spot * volatility, default]), TINY)
    own = jnp.array([[delta, 1 + 0 * spot], [slopes[0] / volatility, 0 * spot]])
    return Observation(levels, 0 * levels, spot, *(own[..., None] * jnp.eye(len(spot))))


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
    return [padding.trim(function(request)) for request in requests]


def _on_dates(task: Task, market: Market) -> Observation:
    assert task.dates is not None
    dates = task.dates
    found = term_structure(
        task.network, market, dates.schedule, full=True, cds_recovery=dates.recovery, **task.options
    )
    assert found.delta and found.vega and found.stderr.delta
    default, error = (
        (x.default_probability if dates.spread is None else x.cds_spread)[-1]
        for x in (found, found.stderr)
    )
    own_error = found.stderr.delta.equity.diagonal() * market.spot * market.volatility
    noise = jnp.stack([found.stderr.equity, own_error, error])
    slopes = (jnp.stack([x.equity, x.value]) for x in (found.delta, found.vega))
    levels = levels_of(Seen(found.equity, found.delta.equity, default), market)
    return Observation(levels, noise, found.value, *slopes)


def observe(task: Task, unknowns: Array) -> Observation:
    """Run the model at ``unknowns``."""
    if not task.linked:
        return _without_holdings(task, unknowns)
    market = task.market(unknowns)
    if task.dates is not None:
        return _on_dates(task, market)
    results = _each_measure(task, market, lambda request: run(request)[0])
    prices, defaults = results[0], results[-1]
    levels = levels_of(_figures(prices)._replace(default=defaults.default_probability), market)
    noise = (0 * levels).at[2].set(defaults.stderr.default_probability)
    slopes = (jnp.stack([x.equity, x.value]) for x in (prices.delta, prices.vega))
    return Observation(levels, noise, prices.price.value, *slopes)


def differentiable_levels(task: Task, unknowns: Array) -> Float[Array, "2 firms"]:
    """The risk of equity and the default probability, with unbiased slopes; 1 if not matched."""
    market, levels = task.market(unknowns), jnp.ones_like(unknowns[1:])
    if not task.implied:
        delta = greeks(task.network, market, **task.options).delta.equity
        levels = levels.at[0].set(risk(delta, market.spot * market.volatility, market)[0])
    if task.probability is not None:
        levels = levels.at[1].set(default_probability(task.network, market, **task.options))
    return jnp.maximum(levels, TINY)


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
    parts = jax.device_get(_each_measure(task, market, _parts))
    figures = parts[0]._replace(default=parts[-1].default)
    shrunk = (x.mean(axis=0) + (x - x.mean(axis=0)) / np.sqrt(len(x)) for x in figures)
    return list(map(Seen, *shrunk))
