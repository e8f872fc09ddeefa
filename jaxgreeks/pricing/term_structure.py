"""Prices, credit curves and Greeks when firms can fail, and debts fall due, on several dates."""

from dataclasses import dataclass, replace
from typing import Unpack, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import is_traced, standard_promotion, to_device
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks._base.types import Numbers, Progress
from jaxgreeks.assets.market import count_dimensions
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.labels import order_of
from jaxgreeks.model.market import Market, aligned, jump_kinds
from jaxgreeks.model.network import Network, per_firm
from jaxgreeks.model.results import Claims, DatedGreeks, TermStructure
from jaxgreeks.model.schedule import SAME_DATE, Schedule
from jaxgreeks.multiperiod import estimator
from jaxgreeks.multiperiod.books import Calendar
from jaxgreeks.multiperiod.estimator import DatedSample
from jaxgreeks.pricing.estimator import Estimator, Needs, Summary
from jaxgreeks.pricing.request import Request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import DEFAULT_PATHS, SamplingOptions, make_sampler, whole_number

_MOVES_BOUNDARY = (
    "with a schedule, a derivative in {} moves the point of failure and cannot be estimated "
    "without bias; differentiate in the spots, volatilities, correlation or jumps"
)
_TERMS = _MOVES_BOUNDARY.format("the rate or the maturity")
_NO_TERMS = cause(NotImplementedError, _TERMS)
_MATURITY = cause(ValueError, "the market's maturity must be the last date of the schedule")
_BARRIER = cause(ValueError, "barrier of firm {name} is negative, NaN or infinite")


def _calendar(schedule: Schedule, network: Network) -> Calendar:
    if not isinstance(schedule, Schedule):
        raise TypeError(f"schedule must be a Schedule, not {type(schedule).__name__}")
    dates, classes = schedule.dates, network.debt.size // network.n_firms
    due, rank = schedule.due or (dates[-1],) * classes, schedule.rank or tuple(range(classes))
    for argument, given in (("due", due), ("rank", rank)):
        if len(given) != classes:
            raise ValueError(
                f"{argument} has {len(given)} entries, but it needs one for each of the {classes} "
                "rows of the network's debt"
            )
    return Calendar(dates, tuple(map(dates.index, due)), rank)


def dated_request(
    network: Network, market: Market, schedule: Schedule, options: SamplingOptions
) -> tuple[Calendar, Request, Array]:
    """Check that the arguments fit together. The last result is each firm's barrier."""
    market = aligned(market, network)
    calendar, last = _calendar(schedule, network), schedule.dates[-1]
    order = order_of(schedule._labels, network.names, "barrier")
    barrier = to_device(
        per_firm(schedule.barrier if order is None else schedule.barrier[order], "barrier", network)
    )
    if not is_traced(market.maturity) and abs(float(market.maturity) - last) > SAME_DATE * last:
        raise ValueError(
            f"the market's maturity is {float(market.maturity):g}, but the last date of the "
            f"schedule is {last:g}; they must be the same"
        )
    if is_traced((market.maturity, barrier)):
        late = ~(jnp.abs(market.maturity - last) <= SAME_DATE * last)
        fault = guards.first_fault((late, _MATURITY), (guards.outside(barrier), _BARRIER))
        explain = Explainer(network.names) if options.get("throw", True) else None
        barrier = guards.checked(barrier, fault, explain)
    if options.get("normals") is not None:
        raise ValueError(
            "a run with a schedule draws its own pairs of paths; pass a key, not normals"
        )

    paths = options.get("paths")
    pairs = -(-whole_number(DEFAULT_PATHS if paths is None else paths, "paths") // 2)
    each = count_dimensions(market, network.n_assets)
    # Any job's paths come with the jumps of one step, whose normals are set aside here.
    spare = sum(2 if kind.common else 2 * network.n_assets for kind in jump_kinds(market))
    rows = 2 * max(network.n_firms, network.n_assets)
    sampler = make_sampler(len(calendar.dates) * each + spare, rows, options | {"paths": pairs})
    return calendar, Request(network, market, sampler), barrier


def numbers_per_pair(calendar: Calendar, network: Network) -> int:
    """The size of the largest array that is kept for a pair of paths."""
    return 2 * len(calendar.dates) * max(network.n_firms, network.n_assets)


def _bounded(calendar: Calendar, setting: Setting, claims: Array) -> Claims:
    """Keep noise from taking a price out of its range. The derivative is unchanged."""
    faces, fixed = calendar.faces(setting.system, setting.law.rate)[..., 0], jax.lax.stop_gradient
    most = jnp.concatenate([jnp.full_like(faces[:1], jnp.inf), faces])
    claims = fixed(jnp.clip(claims, 0, most)) + (claims - fixed(claims))
    return Claims(claims[0], setting.by_rank(claims[1:]), claims.sum(axis=0))


@dataclass(frozen=True)
class _DatedPrices(Estimator[Array, Array, Array, Claims]):
    """The prices, ``[claims, firms]``. The extra array is the barrier."""

    calendar: Calendar

    @property
    def needs(self) -> Needs:
        return Needs(errors=False, pilot=False, controls=False)

    def sample(self, setting: Setting, paths: Paths, extra: Array) -> Array:
        return estimator.price_sums(self.calendar, setting, paths, extra)

    def result(self, setting: Setting, summary: Summary[Array, Array]) -> Claims:
        claims = summary.mean + estimator.known_part(self.calendar, setting)
        return _bounded(self.calendar, setting, claims)


@eqx.filter_custom_jvp
def _beside(terms: Array, others: PyTree) -> Array:
    """``terms``. A derivative in them alone, which can give nothing but NaN, is refused at once."""
    return terms


@_beside.def_jvp
def _beside_rule(
    primals: tuple[Array, PyTree], tangents: tuple[Array | None, PyTree]
) -> tuple[Array, Array | None]:
    if tangents[0] is not None and not jax.tree.leaves(tangents[1]):
        raise NotImplementedError(_TERMS)
    return primals[0], tangents[0]


def market_derivatives_only(
    network: Network, market: Market, schedule: Schedule, options: SamplingOptions
) -> tuple[Network, Market, Schedule, Array | float]:
    """Refuse the derivatives that a schedule rules out. The last result is a zero, which must be
    added to the price: it carries the refusal in the rate and the maturity."""
    message = _MOVES_BOUNDARY.format("the network or the barrier")
    if is_traced((network, schedule)):
        network, schedule = guards.refuse_derivative((network, schedule), message=message)
    terms: Array | float = 0.0
    if is_traced((market.rate, market.maturity)):
        others = (market.spot, market.volatility, market.correlation, market.jumps)
        terms = _beside(market.rate + market.maturity, others)
        explain = Explainer() if options.get("throw", True) else None
        terms = guards.undefined_derivative(terms, jnp.array([_NO_TERMS, 0], jnp.int32), explain)
        fixed = jax.lax.stop_gradient((market.rate, market.maturity))
        market = eqx.tree_at(lambda m: (m.rate, m.maturity), market, fixed)
    return network, market, schedule, 0 * terms


@standard_promotion
def dated_price(
    network: Network, market: Market, schedule: Schedule, options: SamplingOptions
) -> Claims:
    """:func:`jaxgreeks.price` with a schedule."""
    network, market, schedule, zero = market_derivatives_only(network, market, schedule, options)
    calendar, request, barrier = dated_request(network, market, schedule, options)
    size = numbers_per_pair(calendar, network)
    prices, _ = simulate(_DatedPrices(calendar), request, barrier, numbers_per_path=size)
    return jax.tree.map(lambda x: x + zero, prices)


_Terms = tuple[Array, Array | None]  # the barrier, and a fixed loss given default if there is one


@dataclass(frozen=True)
class _Curves(Estimator[_Terms, DatedSample, DatedSample, TermStructure]):
    """All figures of :func:`term_structure`, whose arguments say what the attributes mean."""

    calendar: Calendar
    greeks: bool
    full: bool

    @property
    def needs(self) -> Needs:
        # Like a second derivative, a likelihood ratio needs a density.
        return Needs(pilot=False, controls=False, order=2 if self.greeks else 0)

    def sample(self, setting: Setting, paths: Paths, extra: _Terms) -> DatedSample:
        return estimator.sample(self.calendar, self.greeks, self.full, setting, paths, *extra)

    def result(self, setting: Setting, summary: Summary[DatedSample, DatedSample]) -> TermStructure:
        calendar, pairs = self.calendar, summary.sums.count.sum()
        mean = estimator.with_known_part(calendar, self.full, setting, summary.mean)
        error, unseen = estimator.with_unseen(calendar, self.full, setting, summary.stderr, pairs)
        spread, spread_error = estimator.spreads(calendar, setting.law.rate, mean, error, unseen)
        prices = _bounded(calendar, setting, jnp.vstack([mean.level.equity, mean.level.debt]))

        def by_class(figures: DatedGreeks) -> DatedGreeks:
            return replace(figures, debt=setting.by_rank(figures.debt))

        def build(
            sample: DatedSample,
            claims: Claims | DatedGreeks,
            spread: Array,
            stderr: TermStructure | None,
        ) -> TermStructure:
            delta, vega = map(by_class, sample.greeks) if sample.greeks else (None, None)
            return TermStructure(
                claims.equity,
                claims.debt,
                claims.value,
                sample.level.deadweight_loss,
                sample.level.default_probability,
                spread,
                delta,
                vega,
                cast(TermStructure, stderr),
                calendar.dates,
            )

        return build(mean, prices, spread, build(error, by_class(error.level), spread_error, None))


@standard_promotion
def term_structure(
    network: Network,
    market: Market,
    schedule: Schedule,
    *,
    full: bool = False,
    greeks: bool = True,
    cds_recovery: Numbers | None = None,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> TermStructure:
    """Prices, and default probabilities and CDS spreads by date, with Greeks and standard errors.

    Firms pay their debts, and can fail, on each date of ``schedule``. Creditors book their loss at
    once, and are paid on the last date. The sampling arguments are those of :func:`price`, but for
    ``normals``. With the same ones, the Greeks of prices equal ``jax.jacrev`` of :func:`price`.

    Args:
        full: Whether to give each firm's Greeks, and not their sum over firms.
        greeks: Whether to give them at all. They need every asset to have a density.
        cds_recovery: A fixed recovery for the spreads: one number, or one for each firm. By default
            it is what a firm's creditors book on the date of its failure.
        progress: Called with the pairs of paths done and planned.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> firm, market = jg.Network([1.0]), jg.Market(spot=1.3, volatility=0.2)
        >>> quarters = jg.Schedule([0.25, 0.5, 0.75, 1.0])
        >>> found = jg.term_structure(firm, market, quarters, key=jax.random.key(0))
        >>> print(found.default_probability[:, 0].round(2))
        [0.   0.04 0.09 0.15]
    """
    if is_traced((network, market, schedule, cds_recovery)):
        message = "term_structure has no derivatives but its Delta and vega; differentiate price"
        given = guards.refuse_derivative((network, market, schedule, cds_recovery), message=message)
        network, market, schedule, cds_recovery = given
    calendar, request, barrier = dated_request(network, market, schedule, options)
    severity = None
    if cds_recovery is not None:
        severity = 1 - to_device(per_firm(cds_recovery, "cds_recovery", network, 0, 1))
    figures = len(calendar.dates) + len(calendar.due) + 3
    kept = 2 * figures * network.n_assets * (network.n_firms if full else 1) if greeks else 0
    request.sampler.check_memory(
        3 * REPLICATES * (kept + 4 * figures * network.n_firms),
        f"{len(calendar.dates):,} dates for {network.n_firms:,} firms",
        "Use fewer dates, or leave out full" if full else "Use fewer dates",
    )
    size = max(numbers_per_pair(calendar, network), 0 if request.sampler.sobol else kept)
    curves = _Curves(calendar, bool(greeks), bool(full))
    return simulate(
        curves, request, (barrier, severity), numbers_per_path=size, progress=progress
    ).result
