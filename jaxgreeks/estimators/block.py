"""The estimate from one block of paths, built so that its derivatives are unbiased.

First derivatives of continuous payoffs are pathwise. Default costs add a boundary term (`jumps`).
Every further derivative, and the first one where neither applies, uses the likelihood ratio
(`hold_assets`), which covers the market but not the network.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import record
from jaxgreeks._base.guards import refuse_derivative
from jaxgreeks.clearing.clear import Settlement, settle
from jaxgreeks.clearing.equation import collect, held_only
from jaxgreeks.estimators import boundaries
from jaxgreeks.estimators.controls import (
    control_mean,
    first_round_income,
    jump_at_default,
    sampled_control,
)
from jaxgreeks.estimators.errors import remainder_moments
from jaxgreeks.estimators.payoffs import Payoffs, realised
from jaxgreeks.estimators.setting import Model
from jaxgreeks.sampling.draws import Batch

SECOND_ORDER = (
    "a second derivative whose outer step moves the network (debts, holdings or recoveries) cannot "
    "be estimated without bias. For a mixed derivative, differentiate in the network first and in "
    "the market second"
)
_JUMPS = (
    "with default costs, derivatives in the network (debts, holdings or recoveries) cannot be "
    "estimated without bias if firms share external assets or number more than "
    f"{boundaries.MOST_FIRMS}"
    "; differentiate in the market only"
)


@record
class Sums:
    """Sums over the paths of each group. Every array ends in ``[firms, groups]``."""

    equity: Array  # discounted, as is debt
    debt: Array  # [ranks, firms, groups]
    at_maturity: Payoffs
    remainder: Array | None  # for standard errors


def needs_likelihood_ratio(model: Model) -> bool:
    """Whether prices jump at boundaries that `jumps` cannot find."""
    system = model.system
    return system.recovery is not None and (
        system.exposure is not None or system.firms > boundaries.MOST_FIRMS
    )


def clear_batch(model: Model, batch: Batch) -> Settlement:
    """Clear the network on the paths of ``batch``."""
    dynamics = model.dynamics
    return settle(model.system, dynamics.assets(dynamics.factor.colour(batch.normals)))


def weigh(model: Model, batch: Batch, payoffs: Payoffs) -> Payoffs:
    """Apply the paths' weights, and sum each group."""
    weighted = replace(payoffs * model.default_weight(batch), equity=payoffs.equity * batch.weight)
    return jax.tree.map(batch.fold, weighted)


def _controls(model: Model, batch: Batch) -> tuple[Payoffs, Payoffs]:
    """The control on each path, and its known sum over each group."""
    assert model.pilot is not None
    system, dynamics, median = model.system, model.dynamics, model.pilot.median_income
    x = dynamics.factor.colour(batch.normals)
    income = first_round_income(system, dynamics.assets(x), median)
    control = sampled_control(system, dynamics, x, income, median)
    return control, control_mean(system, dynamics, median) * batch.count


def _less_controls(model: Model, batch: Batch, payoffs: Payoffs) -> Payoffs:
    assert model.pilot is not None
    system, solvent = model.system, model.pilot.solvent
    control, known = _controls(model, batch)
    total = weigh(model, batch, payoffs - control) + known
    # The controls' error, whose mean is zero, also reaches the holders of each claim: their equity
    # if they are solvent, and their junior debt if not.
    error = known - jax.tree.map(batch.fold, control * batch.weight)
    paid = held_only(system, [error.equity, *-error.loss])
    income = collect(system.forward.kernels, jnp.zeros_like(error.equity), paid)
    loss = total.loss.at[-1].add((solvent - 1) * income)
    return replace(total, equity=total.equity + solvent * income, loss=loss)


def _jump_control(model: Model, batch: Batch) -> Payoffs:
    """A control of mean zero for the jump at default. It has no valid pathwise derivative."""
    assert model.pilot is not None
    control, known = _controls(model, batch)
    error = known.default - weigh(model, batch, control).default
    return jump_at_default(model.system, model.pilot.median_income) * error


def pathwise_sums(
    model: Model,
    batch: Batch,
    cleared: Settlement,
    crossings: boundaries.Crossings | None = None,
    base: Model | None = None,
) -> Sums:
    """The block's estimate, with the boundary term in its derivative if there are crossings.

    ``base`` equals ``model``, but stays put when a pathwise derivative moves that.
    """
    payoffs = realised(model.system, cleared)
    total = (_less_controls if model.controlled else weigh)(model, batch, payoffs)
    if model.controlled and model.system.recovery is not None:
        total += _jump_control(model if base is None else base, batch)
    if crossings is not None:
        term = crossings.jump * crossings.margin(model.system, model.dynamics)
        term = jax.tree.map(lambda x: x.reshape(*x.shape[:-1], -1, len(batch.count)).sum(-2), term)
        total += replace(term, default=jnp.zeros_like(term.default))
    discount, remainder = model.dynamics.discount, remainder_moments(model, batch, cleared)
    debt = batch.count * model.system.debt - total.loss
    return Sums(discount * total.equity, discount * debt, total, remainder)


def fix_network(model: Model, message: str) -> Model:
    """The same model, but a derivative in the network raises ``message``."""
    return replace(model, system=refuse_derivative(model.system, message=message))


def likelihood_ratio_sums(model: Model, batch: Batch, message: str) -> Sums:
    """The block's estimate, with derivatives of every order in the market and none in the rest."""
    model = fix_network(model, message)
    batch = batch.held(model.dynamics)
    fixed = jax.lax.stop_gradient(clear_batch(model, batch))
    return pathwise_sums(model, batch, fixed)


def expand_at(base: Model, batch: Batch) -> tuple[Batch, boundaries.Crossings | None]:
    """The draws and boundary crossings for first derivatives at ``base``.

    They follow ``base`` by the likelihood ratio, so the first derivatives can be differentiated.
    """
    batch = batch.held(base.dynamics)
    return batch, None if base.system.recovery is None else boundaries.find_crossings(base, batch)


def first_order_at(base: Model, batch: Batch) -> Callable[[Model], Sums]:
    """The block's estimate as a function whose derivative at ``base`` is unbiased."""
    if needs_likelihood_ratio(base):
        return lambda model: likelihood_ratio_sums(model, batch, _JUMPS)
    held, crossings = expand_at(base, batch)
    return lambda model: pathwise_sums(model, held, clear_batch(model, held), crossings, base)


@eqx.filter_custom_jvp
def block_prices(model: Model, batch: Batch) -> tuple[Array, Array]:
    """Each group's sums of discounted equity and debt, differentiable to any order."""
    sums = pathwise_sums(model, batch, clear_batch(model, batch))
    return sums.equity, sums.debt


@block_prices.def_jvp
def _block_prices_jvp(primals: tuple[Model, Batch], tangents: Any) -> tuple[Any, Any]:
    model, batch = primals
    if jax.tree.leaves(tangents[1].normals):
        raise NotImplementedError("prices have no derivative in normals; use clear on the paths")
    base = fix_network(model, SECOND_ORDER)
    _, tangent = eqx.filter_jvp(first_order_at(base, batch), (base,), (tangents[0],))
    return block_prices(model, batch), (tangent.equity, tangent.debt)
