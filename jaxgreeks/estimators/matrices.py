"""Every firm's Greeks in every asset, by forward mode.

``jacfwd`` would repeat the tangent solve for each asset. Every other stage of the estimator acts on
one row at a time, so a single JVP gives its whole Jacobian, and the chain rule joins the stages
through one inverse for each path (`clearing.response`). The result equals ``jacfwd`` of ``price``.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import matmul
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.equation import held_only, payouts, slopes
from jaxgreeks.clearing.iteration import apart
from jaxgreeks.clearing.response import response
from jaxgreeks.estimators.block import (
    Sums,
    clear_batch,
    expand_at,
    first_order_at,
    needs_likelihood_ratio,
    pathwise_sums,
)
from jaxgreeks.estimators.boundaries import Crossings
from jaxgreeks.estimators.controls import (
    control_mean,
    first_round_income,
    sampled_control,
    stand_alone_payouts,
)
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.product import Product
from jaxgreeks.estimators.setting import Model
from jaxgreeks.sampling.draws import Batch
from jaxgreeks.sampling.moments import Moments, pool

Matrices = Float[Array, "groups 2 claims firms assets"]
"""For each group of paths, the Jacobians in spot and in volatility of each claim."""

_PER_ASSET = ("spot", "volatility")


def _paid(payoffs: Payoffs) -> list[Array]:
    return [payoffs.equity, *-payoffs.loss]


def _weights(model: Model, batch: Batch) -> list[Array]:
    return [batch.weight] + [model.default_weight(batch)] * len(model.system.debt)


def _by_group(batch: Batch, x: Array) -> Array:
    """``[..., paths]`` as ``[groups, ..., paths of the group]``."""
    return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, len(batch.count)), -1, 0)


def _pathwise(model: Model, batch: Batch, cleared: Settlement, growth: Array) -> list[Any]:
    """The Jacobians through the clearing: a product, and with default costs a second term."""
    system, external, value = jax.lax.stop_gradient((model.system, cleared.external, cleared.gross))
    n, weights = system.firms, _weights(model, batch)
    slope = slopes(system, external, value)
    through = response(system, model.typical, held_only(system, slope))
    through = jnp.broadcast_to(through, (len(batch.weight), n, n))
    rows = jnp.stack([w * s for w, s in zip(weights, slope, strict=True)])
    if system.exposure is not None:
        through = matmul(through, system.exposure.todense(len(batch.normals)))
    if system.recovery is None:
        return [Product(rows, through, growth)]

    # Default costs treat external assets and other income differently.
    direct = jax.jvp(lambda a: payouts(system, a, value), (external,), (jnp.ones_like(value),))[1]
    pairs = zip(system.forward.kernels, held_only(system, direct), strict=True)
    first_round = [kernel.todense(n) * part.T[:, None, :] for kernel, part in pairs]
    if first_round:
        through += matmul(through, sum(first_round[1:], first_round[0]))
    own = jnp.stack([w * d for w, d in zip(weights, direct, strict=True)])
    diagonal = jnp.moveaxis(batch.fold(growth[:, None] * own), -1, 0)
    return [Product(rows, through, growth), diagonal[..., None] * jnp.eye(n, dtype=value.dtype)]


def _control_terms(model: Model, batch: Batch, name: str) -> Array:
    """What the control variates add to the Jacobian in the parameter ``name``."""
    assert model.pilot is not None
    system, dynamics, median = model.system, model.dynamics, model.pilot.median_income
    x = dynamics.factor.colour(batch.normals)
    income = first_round_income(system, dynamics.assets(x), median)
    holdings = [kernel.todense(system.firms) for kernel in system.forward.kernels]

    own = dynamics.shift_all(name, lambda d: sampled_control(system, d, x, income, median))
    known = dynamics.shift_all(name, lambda d: control_mean(system, d, median))
    paid = dynamics.shift_all(name, lambda d: stand_alone_payouts(system, d.assets(x), median))
    _, per_income = jax.jvp(
        lambda i: sampled_control(system, dynamics, x, i, median),
        (income,),
        (jnp.ones_like(income),),
    )

    def error(claim: int, weight: Array) -> tuple[Array, Array]:
        """The diagonal part, and the part through the first round's income."""
        missed = _paid(known)[claim] * batch.count - batch.fold(_paid(own)[claim] * weight)
        diagonal = apart(lambda: missed.T[:, None], system.tolerance)
        rows = _by_group(batch, _paid(per_income)[claim] * weight)
        pairs = zip(holdings, paid, strict=True)
        parts = [matrix * matmul(rows, _by_group(batch, change).mT) for matrix, change in pairs]
        return diagonal, sum(parts, jnp.zeros((), x.dtype))

    errors = [error(claim, weight) for claim, weight in enumerate(_weights(model, batch))]
    terms = [diagonal * jnp.eye(system.firms, dtype=x.dtype) - rest for diagonal, rest in errors]
    for claim, matrix in zip(system.held, holdings, strict=True):
        diagonal, rest = error(claim, batch.weight)
        passed_on = matrix * diagonal - matmul(jnp.broadcast_to(matrix, rest.shape), rest)
        terms[0] += model.pilot.solvent * passed_on
        terms[-1] += (1 - model.pilot.solvent) * passed_on
    return jnp.stack(terms, 1)


def _jump_terms(model: Model, batch: Batch, crossings: Crossings) -> Matrices:
    """What the default boundaries add to the Jacobians."""
    dynamics = model.dynamics.copies(crossings.normals.shape[-1])

    def margin(spot: Array, volatility: Array) -> Array:
        return crossings.margin(
            model.system, dynamics.moved(spot=spot, volatility=volatility)
        ).sum()

    speed = jax.grad(margin, (0, 1))(*dynamics.parameters[:2])
    jump = _by_group(batch, jnp.stack(_paid(crossings.jump)))
    return matmul(jump[:, None], _by_group(batch, jnp.stack(speed)).mT[:, :, None])


def _by_stages(model: Model, batch: Batch) -> tuple[Sums, Product | None, Matrices | None]:
    batch, crossings = expand_at(model, batch)
    cleared = clear_batch(model, batch)
    dynamics = model.dynamics
    x = dynamics.factor.colour(batch.normals)
    growth = jnp.stack([dynamics.shift_all(name, lambda d: d.assets(x)) for name in _PER_ASSET])
    product, *terms = _pathwise(model, batch, cleared, growth)
    if model.controlled:
        terms.append(jnp.stack([_control_terms(model, batch, name) for name in _PER_ASSET], 1))
    if crossings is not None:
        terms.append(_jump_terms(model, batch, crossings))
    product = replace(product, columns=dynamics.discount * product.columns)
    rest = dynamics.discount * sum(terms[1:], terms[0]) if terms else None
    return pathwise_sums(model, batch, cleared), product, rest


def _by_columns(model: Model, batch: Batch) -> tuple[Sums, Product | None, Matrices | None]:
    """One JVP for each asset. The likelihood ratio has no tangent solve to share."""
    estimate = first_order_at(model, batch)
    parameters = model.dynamics.parameters

    def jacobian(name: str) -> Array:
        def claims(value: Array) -> Array:
            sums = estimate(model.moved(**{name: value[:, None]}))
            return jnp.moveaxis(jnp.concatenate([sums.equity[None], sums.debt]), -1, 0)

        return jax.jacfwd(claims)(getattr(parameters, name)[:, 0])

    return estimate(model), None, jnp.stack([jacobian(name) for name in _PER_ASSET], 1)


def full_jacobians(model: Model, batch: Batch) -> tuple[Sums, Array, Moments]:
    """The block's sums; each group's derivatives along the common moves; and the moments of the
    matrices, ``[slots, 2, claims + 1, firms, assets]``, whose last claim is the value."""
    by = _by_columns if needs_likelihood_ratio(model) else _by_stages
    sums, product, rest = by(model, batch)
    directions, _ = model.dynamics.common_moves()
    along: Any = 0 if product is None else batch.fold(product.along(directions))
    if rest is not None:
        moved = matmul(rest, directions.transpose(1, 2, 0)[:, None])
        along += jnp.add(moved[:, 0], moved[:, 1]).transpose(3, 1, 2, 0)

    if rest is None and product is not None and model.pilot is None:
        moments = product.pooled(batch.count)
    else:
        matrices: Any = 0 if product is None else product.folded(batch)
        matrices += 0 if rest is None else rest
        value = reduce(jnp.add, jnp.unstack(matrices, axis=2))
        matrices = jnp.concatenate([matrices, value[:, :, None]], axis=2)
        plain = model.pilot is None
        moments = pool(batch.count, matrices, 0) if plain else Moments(batch.count, matrices)
    return sums, along, moments
