"""Every firm's Greeks in every asset, by forward mode.

``jacfwd`` would repeat the tangent solve for each asset. Every other stage of the estimator acts on
one row at a time, so a single JVP gives its whole Jacobian, and the chain rule joins the stages
through one inverse for each path (`clearing.response`). The result equals ``jacfwd`` of ``price``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.equation import held_only, payouts, slopes
from jaxgreeks.clearing.response import response
from jaxgreeks.model.arrays import matmul
from jaxgreeks.pricing.draws import Batch
from jaxgreeks.pricing.dynamics import Dynamics, Parameters
from jaxgreeks.pricing.estimator import (
    Sums,
    clear_batch,
    expand_at,
    first_order_at,
    needs_likelihood_ratio,
    pathwise_sums,
)
from jaxgreeks.pricing.jumps import Crossings
from jaxgreeks.pricing.merton import (
    control_mean,
    first_round_income,
    sampled_control,
    stand_alone_payouts,
)
from jaxgreeks.pricing.model import Model
from jaxgreeks.pricing.payoffs import Payoffs
from jaxgreeks.pricing.totals import as_claims

Matrices = list[Float[Array, "groups firms assets"]]
"""One matrix for equity and one for each rank of debt, for each group of paths."""

_PER_ASSET = ("spot", "volatility")


def _shift_all(function: Callable[[Dynamics], Any], dynamics: Dynamics, name: str) -> Any:
    """The derivative of ``function`` when every entry of one parameter moves."""
    start = getattr(dynamics.parameters, name)

    def moved(value: Array) -> Any:
        return function(dynamics.with_parameters(dynamics.parameters._replace(**{name: value})))

    return jax.jvp(moved, (start,), (jnp.ones_like(start),))[1]


def _paid(payoffs: Payoffs) -> list[Array]:
    return [payoffs.equity, *-payoffs.loss]


def _weights(model: Model, batch: Batch) -> list[Array]:
    return [batch.weight] + [model.default_weight(batch)] * len(model.system.debt)


def _outer(rows: Array, columns: Array) -> Array:
    return rows.T[:, :, None] * columns.T[:, None, :]


def _sensitivity_to_assets(model: Model, batch: Batch, cleared: Settlement) -> list[Array]:
    """The weighted derivative of each claim's payout in the assets at maturity, for each path."""
    system, external, value = jax.lax.stop_gradient((model.system, cleared.external, cleared.gross))
    n, assets = system.firms, len(batch.normals)
    slope = slopes(system, external, value)
    through = response(system, model.typical, held_only(system, slope))
    direct = None
    if system.recovery is not None:
        # Default costs treat external assets and other income differently.
        ones = jnp.ones_like(external)
        direct = jax.jvp(lambda a: payouts(system, a, value), (external,), (ones,))[1]
        pairs = zip(system.forward.kernels, held_only(system, direct), strict=True)
        first_round = [kernel.todense(n) * part.T[:, None, :] for kernel, part in pairs]
        if first_round:
            through += matmul(through, sum(first_round[1:], first_round[0]))
    exposure = None if system.exposure is None else system.exposure.todense(assets)
    if exposure is not None:
        through = matmul(through, exposure)
    weights = _weights(model, batch)
    result = [(w * s).T[:, :, None] * through for w, s in zip(weights, slope, strict=True)]
    if direct is None:
        return result
    own = jnp.eye(n, dtype=value.dtype)
    return [r + (w * d).T[:, :, None] * own for r, w, d in zip(result, weights, direct, strict=True)]


def _control_terms(model: Model, batch: Batch, name: str) -> Matrices:
    """What the control variates add to the Jacobian in the parameter ``name``."""
    assert model.pilot is not None
    system, dynamics, median = model.system, model.dynamics, model.pilot.median_income
    x = dynamics.factor.colour(batch.normals)
    income = first_round_income(system, dynamics.assets(x), median)
    holdings = [kernel.todense(system.firms) for kernel in system.forward.kernels]

    own = _shift_all(lambda d: sampled_control(system, d, x, income, median), dynamics, name)
    known = _shift_all(lambda d: control_mean(system, d, median), dynamics, name)
    paid = _shift_all(lambda d: stand_alone_payouts(system, d.assets(x), median), dynamics, name)
    _, per_income = jax.jvp(
        lambda i: sampled_control(system, dynamics, x, i, median),
        (income,),
        (jnp.ones_like(income),),
    )

    def error(claim: int, weight: Array) -> Array:
        diagonal = _paid(known)[claim] * batch.count - batch.fold(_paid(own)[claim] * weight)
        total = diagonal.T[:, :, None] * jnp.eye(system.firms, dtype=x.dtype)
        for matrix, change in zip(holdings, paid, strict=True):
            total -= matrix * batch.fold(_outer(_paid(per_income)[claim] * weight, change), 0)
        return total

    terms = [error(claim, weight) for claim, weight in enumerate(_weights(model, batch))]
    for claim, matrix in zip(system.held, holdings, strict=True):
        terms[0] += model.pilot.solvent * matmul(matrix, error(claim, batch.weight))
    return terms


def _jump_terms(model: Model, batch: Batch, crossings: Crossings) -> dict[str, Matrices]:
    """What the default boundaries add to each Jacobian."""
    dynamics = model.dynamics.copies(crossings.normals.shape[-1])
    speed = jax.grad(lambda p: crossings.margin(model.system, dynamics.with_parameters(p)).sum())(
        dynamics.parameters
    )

    def by_group(x: Array) -> Array:
        return x.reshape(len(x), -1, len(batch.count)).transpose(2, 0, 1)

    return {
        name: [matmul(by_group(j), by_group(getattr(speed, name)).mT) for j in _paid(crossings.jump)]
        for name in _PER_ASSET
    }


def _by_stages(model: Model, batch: Batch) -> tuple[Sums, dict[str, Matrices]]:
    batch, crossings = expand_at(model, batch)
    cleared = clear_batch(model, batch)
    sensitivity = _sensitivity_to_assets(model, batch, cleared)
    x = model.dynamics.factor.colour(batch.normals)
    jumps = None if crossings is None else _jump_terms(model, batch, crossings)
    jacobians = {}
    for name in _PER_ASSET:
        growth = _shift_all(lambda d: d.assets(x), model.dynamics, name).T[:, None, :]
        terms = [[batch.fold(claim * growth, 0) for claim in sensitivity]]
        if model.controlled:
            terms.append(_control_terms(model, batch, name))
        if jumps is not None:
            terms.append(jumps[name])
        discount = model.dynamics.discount
        jacobians[name] = [discount * sum(rest, first) for first, *rest in zip(*terms, strict=True)]
    return pathwise_sums(model, batch, cleared), jacobians


def _by_columns(model: Model, batch: Batch) -> tuple[Sums, dict[str, Matrices]]:
    """One JVP for each asset. The likelihood ratio has no tangent solve to share."""
    estimate = first_order_at(model, batch)
    parameters = model.dynamics.parameters

    def jacobian(name: str) -> Matrices:
        def claims(value: Array) -> list[Array]:
            sums = estimate(model.with_parameters(parameters._replace(**{name: value[:, None]})))
            return [sums.equity.T, *sums.debt.mT]

        return jax.jacfwd(claims)(getattr(parameters, name)[:, 0])

    return estimate(model), {name: jacobian(name) for name in _PER_ASSET}


def full_jacobians(model: Model, batch: Batch) -> tuple[Sums, Parameters, list[Array]]:
    """The block's sums, each group's derivatives as ``Claims``, and its total Delta and vega.

    Those in spot and volatility have the groups first; those in rate and maturity have them last.
    """
    sums, matrices = (_by_columns if needs_likelihood_ratio(model) else _by_stages)(model, batch)
    dynamics = model.dynamics

    def scalar(name: str) -> list[Array]:
        """Rate and maturity act only through the forwards, the deviations and the discount."""
        forward, deviation, discount = _shift_all(
            lambda d: (d.forward, d.deviation, d.discount), dynamics, name
        )
        _, _, rate, maturity = dynamics.parameters
        as_spot, as_volatility = forward * jnp.exp(-rate * maturity), deviation / jnp.sqrt(maturity)
        return [
            jnp.sum(delta * as_spot.T + vega * as_volatility.T, axis=-1).T
            + price * (discount / dynamics.discount)
            for delta, vega, price in zip(*matrices.values(), [sums.equity, *sums.debt], strict=True)
        ]

    totals = [sum(matrices[name]).sum(axis=(1, 2)) for name in _PER_ASSET]
    gradients = Parameters(
        *(as_claims(model, *matrices[name], axis=1) for name in _PER_ASSET),
        *(as_claims(model, *scalar(name)) for name in ("rate", "maturity")),
    )
    return sums, gradients, totals
