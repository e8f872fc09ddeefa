"""Standard errors that the scatter of the Sobol replicates cannot show.

The controls leave only second-round contagion to be sampled. For a safe firm that can be so rare
that no path meets it, and the replicates would agree on a slightly wrong number. Its chance given
the other assets is smooth, though, so the variance that it brings can be estimated on every path.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import epsilon
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.controls import first_round_income, given_others, merton
from jaxgreeks.estimators.setting import Model
from jaxgreeks.model.results import Claims, Greeks
from jaxgreeks.sampling.draws import Batch

_FEW = 4  # from about this many events, their scatter speaks for itself
# The moments count a firm's own feedback too, and so overstate the remainder. These parts of it
# give intervals that cover about 95% of the time on the networks of the benchmarks.
_PART, _PROBABILITY_PART = 0.5, 0.3


def remainder_moments(
    model: Model, batch: Batch, cleared: Settlement
) -> Float[Array, "2 2 firms groups"] | None:
    """The first two moments of what the controls miss, for defaults and for losses."""
    if not model.controlled:
        return None
    model, batch, cleared = jax.lax.stop_gradient((model, batch, cleared))
    assert model.pilot is not None
    system, x = model.system, model.dynamics.factor.colour(batch.normals)
    assumed = first_round_income(system, cleared.external, model.pilot.median_income)
    actual = cleared.gross - cleared.external
    law = given_others(model.dynamics, x)
    with_assumed, with_actual = (merton(system, *law, i).default for i in (assumed, actual))
    weight, moments = model.default_weight(batch), []
    for chance, size in (
        (jnp.abs(with_actual - with_assumed), weight),
        (jnp.maximum(with_actual, with_assumed), weight * jnp.abs(actual - assumed) / _unit(model)),
    ):
        moments.append(jnp.stack([batch.fold(chance * size), batch.fold(chance * size**2)]))
    return jnp.stack(moments)


def _unit(model: Model) -> Array:
    return jnp.where(model.system.total_debt > 0, model.system.total_debt, 1)


def _at_least(errors: Claims, floor: Array, share_held: Array, ranked: bool) -> Claims:
    """Raise the errors of Greeks in each firm's own asset: a diagonal, or a vector of totals."""
    if errors.value.ndim == 2:
        floor, share_held = jnp.diag(floor), jnp.zeros(())
    debt = errors.debt.at[-1].max(floor) if ranked else jnp.maximum(errors.debt, floor)
    return Claims(
        jnp.maximum(errors.equity, floor), debt, jnp.maximum(errors.value, share_held * floor)
    )


def with_remainder(
    model: Model, error: dict[str, Any], moments: Array, paths: Array
) -> dict[str, Any]:
    """Raise each firm's errors to what the means of :func:`remainder_moments` imply."""
    assert model.pilot is not None
    system, dynamics = model.system, model.dynamics
    first, second = moments[:, 0], moments[:, 1]
    events = paths * first**2 / jnp.where(second > 0, second, 1)
    missed, loss = jnp.sqrt(second / paths / (1 + events / _FEW))
    default, loss = _PART * missed, _PART * loss * _unit(model)[:, 0]

    # A missed default moves the own asset's Greeks by that asset's derivatives at the boundary.
    strike = jnp.maximum(system.total_debt - model.pilot.median_income, 0)
    forward = jnp.where(dynamics.forward > 0, dynamics.forward, 1)
    size = jnp.clip(strike / forward, 0.1, 10)
    volatility = jnp.where(dynamics.deviation > 0, dynamics.parameters.volatility, jnp.inf)
    per_volatility = dynamics.parameters.spot * (jnp.abs(jnp.log(size)) / volatility)
    share = sum(system.share_held, jnp.zeros_like(strike))[:, 0].clip(max=1)
    delta, vega = default * size[:, 0], default * (size * per_volatility)[:, 0]
    return error | {
        "default": jnp.maximum(error["default"], _PROBABILITY_PART * missed),
        "loss": error["loss"].at[-1].max(loss),
        "equity": jnp.maximum(error["equity"], loss),
        "delta": _at_least(error["delta"], delta, share, model.ranked),
        "vega": _at_least(error["vega"], vega, share, model.ranked),
    }


def with_rounding(model: Model, result: Greeks, stderr: Greeks, paths: Array) -> Greeks:
    """Where the controls are exact, rounding is the error. Where no default was found at all, its
    probability is only known to be below about one in ``paths``."""
    possible = (model.system.total_debt[:, 0] > 0) & jnp.any(model.dynamics.deviation > 0)
    unseen = possible & (result.default_probability == 0) & (stderr.default_probability == 0)
    probability = jnp.where(unseen, 1 / paths, stderr.default_probability)
    rounding = epsilon() * (64 + paths / 256)  # it builds up over the blocks
    # Debt is priced as its nominal less a loss, so it is rounded on that scale.
    debt = stderr.price.debt + 4 * epsilon() * model.by_rank(model.system.debt[..., 0])
    stderr = replace(stderr, price=replace(stderr.price, debt=debt))
    return jax.tree.map(
        lambda x, error: error + rounding * jnp.abs(jnp.where(jnp.isinf(x), 0, x)),
        result,
        replace(stderr, default_probability=probability),
    )
