"""From prices and their Jacobians in spot and volatility to every field of the Greeks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import epsilon, matmul, record, sum_first
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators import fused, sensitivities
from jaxgreeks.estimators.jacobians import pooled_jacobians, with_value
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.rare_events import unmet
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import clear_paths, payoff_sums, present_values
from jaxgreeks.estimators.totals import claim_gradients
from jaxgreeks.model.results import Claims, Greeks, SystemTotals
from jaxgreeks.pricing.estimator import Summary
from jaxgreeks.pricing.price import bounded_prices, clip_value
from jaxgreeks.sampling.draws import Drawn
from jaxgreeks.sampling.moments import Moments

ByClaim = Array | Sequence[Sequence[Array]]


@record
class GreekFigures:
    """What is averaged, with the groups last. ``claims`` are equity, the ranks, and their sum.

    ``rows`` is the number of firms, or 1 if the Greeks are summed over them. For plain paths the
    first two axes of the Greeks are lists, since stacking whole blocks would copy them.
    """

    equity: Float[Array, "firms groups"]
    value: Float[Array, "firms groups"]
    loss: Float[Array, "ranks firms groups"]  # at maturity
    default: Float[Array, "firms groups"]
    deadweight: Float[Array, "firms groups"] | None
    jacobians: ByClaim  # [2, claims, rows, assets, groups]: Delta and vega
    terms: ByClaim  # [2, claims, rows, groups]: rho and theta
    system: Float[Array, "6 groups"]


def _directions(setting: Setting) -> Float[Array, "4 2 assets"]:
    """Moves in spot and volatility: those that stand for the rate and the maturity, and of all
    spots and of all volatilities."""
    terms = jnp.moveaxis(setting.law.term_moves()[0], -1, 0)
    return jnp.concatenate([terms, jnp.eye(2, dtype=terms.dtype)[..., None] * jnp.ones_like(terms)])


def _and_value(claims: Sequence[Array]) -> list[Array]:
    return [*claims, sum(claims[1:], claims[0])]


def _fields(
    setting: Setting,
    payoffs: Payoffs,
    activity: Payoffs | None,
    along: Sequence[Sequence[Array]],
    jacobians: ByClaim,
    count: Array,
) -> GreekFigures:
    """``along`` is the derivative in each direction of each claim's price, ``[rows, groups]``."""
    law, prices = setting.law, present_values(setting, payoffs, count)
    totals = [sum_first(claim) for claim in prices]
    summed = len(along[0][0]) < setting.system.firms
    in_rows = [total[None] for total in totals] if summed else prices
    rho, ageing = (
        [slope + discounting * price for slope, price in zip(slopes, in_rows, strict=True)]
        for slopes, discounting in zip(along[:2], law.term_moves()[1], strict=True)
    )
    if activity is not None:
        jumping = [sum_first(x)[None] if summed else x for x in activity.claims()]
        ageing = [x + law.discount / law.maturity * y for x, y in zip(ageing, jumping, strict=True)]
    deadweight = None if payoffs.deadweight is None else law.discount * payoffs.deadweight
    defaults = sum_first(payoffs.default)
    system = [totals[0], sum(totals[2:], totals[1]), defaults]
    system += [0 * defaults if deadweight is None else sum_first(deadweight)]
    delta, vega = (sum_first(_and_value(slopes)[-1]) for slopes in along[2:])
    return GreekFigures(
        equity=prices[0],
        value=_and_value(prices)[-1],
        loss=payoffs.loss,
        default=payoffs.default,
        deadweight=deadweight,
        jacobians=jacobians,
        terms=[_and_value(rho), _and_value([-x for x in ageing])],
        system=jnp.stack([*system, delta / law.size, vega]),
    )


def of_sample(setting: Setting, total: sensitivities.Sample, count: Array) -> GreekFigures:
    """The fields of each group, from its sums."""
    payoffs, activity, jacobians = sensitivities.corrected(setting, total, count)
    jacobians = setting.law.discount * jacobians
    directions = _directions(setting)
    moved = sum(matmul(directions[:, kind], jacobians[kind]) for kind in range(2))
    along = [list(slopes) for slopes in jnp.moveaxis(moved, 2, 0)]
    fields = _fields(setting, payoffs, activity, along, with_value(jacobians, 1), count)
    return replace(fields, terms=jnp.asarray(fields.terms))


def _activity(setting: Setting, paths: Paths, cleared: Settlement) -> Payoffs | None:
    sums = sensitivities.activity_sums(setting, paths, cleared)
    return None if sums is None else sums.payoffs


def of_plain_totals(setting: Setting, paths: Paths) -> GreekFigures:
    """The fields of each plain path, with the Greeks summed over firms."""
    paths, directions = paths.frozen(setting.law), _directions(setting)
    cleared, gradients = claim_gradients(setting, paths)
    gradients = jax.tree.map(lambda x: setting.law.discount * x, gradients)
    moved = [
        matmul(directions[:, 0], in_spot) + matmul(directions[:, 1], in_volatility)
        for in_spot, in_volatility in zip(*gradients, strict=True)
    ]
    along = [[claim[k, None] for claim in moved] for k in range(len(directions))]
    jacobians = [_and_value(kind) for kind in gradients]
    activity = _activity(setting, paths, cleared.settlement)
    return _fields(setting, cleared.payoffs, activity, along, jacobians, paths.count)


def fused_plain_totals(setting: Setting, drawn: Drawn, tail_ratio: int) -> Moments:
    """The same, pooled, from one pass of the kernel. The rows are those of ``native/plain.h``."""
    firms, ranks = setting.system.firms, len(setting.system.debt)
    claims = ranks + 2  # with their sum
    of_firms = firms * (3 + ranks + 2 * claims)
    shape = (of_firms + 2 * claims + 6, 2)
    table = fused.run_kernel("plain_moments", shape, setting, drawn, tail_ratio, greeks=True)

    def fields(column: Array) -> GreekFigures:
        rows = fused.each_firms_rows(column[:of_firms], firms)
        return GreekFigures(
            equity=next(rows),
            value=next(rows),
            default=next(rows),
            loss=jnp.stack([next(rows) for _ in range(ranks)]),
            deadweight=None,
            jacobians=jnp.stack(list(rows)).reshape(2, claims, 1, firms, 1),
            terms=column[of_firms:-6].reshape(2, claims, 1, 1),
            system=column[-6:],
        )

    return Moments(drawn.count.sum(keepdims=True), fields(table[:, :1]), fields(table[:, 1:]))


def of_plain_matrices(setting: Setting, paths: Paths) -> GreekFigures:
    """The fields of each plain path, but with the matrices pooled, since they would be too many."""
    paths = paths.frozen(setting.law)
    cleared = clear_paths(setting, paths)
    payoffs, activity = payoff_sums(setting, paths, cleared), _activity(setting, paths, cleared)
    jacobians, along = pooled_jacobians(setting, paths, cleared, _directions(setting))
    # Pooling turns the sums and squares into one array, before anything reads it.
    return _fields(setting, payoffs, activity, along, cast(Array, jacobians), paths.count)


def as_claims(setting: Setting, x: Array | Sequence[Array]) -> Claims:
    """Split equity, the ranks, and their sum."""
    return Claims(x[0], setting.by_rank(jnp.asarray(x[1:-1])), x[-1])


def rounding(setting: Setting, paths: Array) -> Array:
    """The relative error that remains where the controls are exact. It builds up over blocks."""
    solver = setting.system.tolerances[1] if setting.system.held else 0
    return epsilon() * (64 + paths / 256) + solver


def _with_unmet(
    setting: Setting, error: GreekFigures, sums: Moments[sensitivities.Sample], full: bool
) -> GreekFigures:
    """Widen the errors by the bounds for events that no path met."""
    assert sums.total.encounters is not None
    bound = unmet(setting, sums.total.encounters, sums.total.jacobians, sums.count, full)
    discount = setting.law.discount
    jacobians = jnp.concatenate([bound.jacobians, bound.jacobians.min(1, keepdims=True)], axis=1)
    moves = setting.law.term_moves()[0]
    terms = jnp.sqrt(sum(matmul(jacobians[kind] ** 2, moves[kind] ** 2) for kind in range(2)))
    lost = discount * bound.loss.sum(axis=0)
    deadweight = None if error.deadweight is None else lost
    system = [lost, lost, bound.default, 0 * lost if deadweight is None else deadweight]
    system += [jacobians[0, -1] / setting.law.size, jacobians[1, -1]]
    bounds = GreekFigures(
        equity=discount * bound.equity,
        # Without default costs, a firm's own default only moves value from one claim to another.
        value=discount * bound.equity - (lost if deadweight is None else 0),
        loss=bound.loss,
        default=bound.default,
        deadweight=deadweight,
        jacobians=jacobians,
        terms=jnp.moveaxis(terms, -1, 0),
        system=jnp.stack([jnp.max(x) for x in system]),
    )
    return jax.tree.map(jnp.hypot, error, bounds)


def widened(
    full: bool, setting: Setting, summary: Summary[sensitivities.Sample, GreekFigures]
) -> GreekFigures:
    """The standard errors, with what the scatter of replicates cannot show: see ``rare_events``."""
    mean, sums = summary.mean, summary.sums
    error, share = (
        _with_unmet(setting, summary.stderr, sums, full),
        rounding(setting, sums.count.sum()),
    )
    error = jax.tree.map(lambda x, e: e + share * jnp.abs(x), mean, error)
    # Equity is what remains of the assets after the debt, so it is rounded on their scale.
    scale = 4 * epsilon() * (jnp.abs(mean.value) + setting.system.total_debt[:, 0])
    return replace(error, equity=error.equity + scale, value=error.value + scale)


def as_greeks(full: bool, setting: Setting, mean: GreekFigures, error: GreekFigures) -> Greeks:
    """The result, from the means of the figures and their standard errors."""
    law, nominal = setting.law, setting.system.debt[..., 0]
    per_unit = 1 / jnp.where(nominal > 0, nominal, 1)
    lost = clip_value(mean.loss * per_unit, 0, 1)

    def by_claim(x: Array | Sequence[Array], *shape: int) -> Claims:
        return as_claims(setting, x if full else [claim.reshape(shape) for claim in x])

    def build(source: GreekFigures, price: Claims, probability: Array, spread: Array) -> Greeks:
        delta, vega = (by_claim(x, law.size) for x in source.jacobians)
        rho, theta = map(by_claim, source.terms)
        return Greeks(
            price,
            delta,
            vega,
            rho,
            theta,
            default_probability=probability,
            spread=setting.by_rank(spread),
            deadweight_loss=0 * probability if source.deadweight is None else source.deadweight,
            system=SystemTotals(*source.system),
            stderr=None,  # type: ignore[arg-type]
            paths=0,
        )

    prices = jnp.concatenate([mean.equity[None], law.discount * (nominal - mean.loss)])
    spread = -jnp.log1p(-lost) / law.maturity
    result = build(mean, bounded_prices(setting, prices), clip_value(mean.default, 0, 1), spread)
    debt_error = error.loss if setting.pilot is None else error.loss + 4 * epsilon() * nominal
    stderr = build(
        error,
        Claims(error.equity, setting.by_rank(law.discount * debt_error), error.value),
        error.default,
        error.loss * per_unit / (jnp.where(lost < 1, 1 - lost, 1) * law.maturity),
    )
    return replace(result, stderr=jax.lax.stop_gradient(stderr))
