"""Every firm's Greeks in every asset: ``jax.jacfwd`` of the price, one stage at a time.

Each asset moves only with its own spot and volatility, so one JVP gives that stage's whole
Jacobian, and the clearing is differentiated once for both parameters::

    d claims / d parameter = sum(weight * d claims / d assets * d assets / d parameter)

The middle factor comes from ``clearing.response``.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import matmul
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.components import Components
from jaxgreeks.clearing.response import piece_of, pool_jacobians, sum_jacobians
from jaxgreeks.estimators.boundaries import Boundaries, find_boundaries
from jaxgreeks.estimators.crossing import Crossing
from jaxgreeks.estimators.payoffs import step_in_payoffs
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.speeds import speed
from jaxgreeks.estimators.sums import ClearedBlock, clear_paths, payoff_sums
from jaxgreeks.sampling.moments import Powers

Matrices = Float[Array, "2 claims firms assets groups"]
"""The Jacobians in spot and in volatility."""


def _growth(setting: Setting, paths: Paths) -> Float[Array, "2 assets paths"]:
    _, growth = setting.law.own_derivatives(lambda law: law.assets(paths.shocks))
    return growth * paths.weight_under(setting.law)


def _boundary_matrices(
    setting: Setting, paths: Paths, cleared: Settlement, boundaries: Boundaries
) -> Matrices:
    """For each visit, the outer product of its step and the gradient of its speed."""
    copies, parts = setting.law.copies(len(paths.weight)), setting.components

    def by_group(x: Array) -> Array:
        return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, len(paths.count)), -1, 0)

    def outer(crossing: Crossing) -> Array:
        def total_speed(spot: Array, volatility: Array) -> Array:
            moved = replace(setting, law=replace(copies, spot=spot, volatility=volatility))
            return jnp.sum(speed(moved, paths, cleared, crossing.edge))

        gradient = jnp.stack(jax.grad(total_speed, (0, 1))(copies.spot, copies.volatility))
        step = jnp.stack(crossing.step(step_in_payoffs).claims())
        return matmul(by_group(step)[:, None], by_group(gradient).mT[:, :, None])

    total = boundaries.over_visits(outer)
    if isinstance(parts, Components):
        total = jnp.where(parts.firms[:, None] == parts.assets, total, 0)
    return jnp.moveaxis(total, 0, -1)


def full_jacobians(setting: Setting, paths: Paths) -> tuple[ClearedBlock, Matrices]:
    """The block, and each group's Jacobians."""
    cleared = clear_paths(setting, paths)
    piece = piece_of(setting.system, cleared)
    total = sum_jacobians(len(paths.count), piece, _growth(setting, paths))
    matrices, boundaries = jnp.moveaxis(total, 0, -1), None
    if setting.system.recovery is not None:
        boundaries = find_boundaries(setting, setting.law, paths, cleared)
        matrices += _boundary_matrices(setting, paths, cleared, boundaries)
    return ClearedBlock(cleared, payoff_sums(setting, paths, cleared), boundaries), matrices


def pooled_jacobians(
    setting: Setting, paths: Paths, cleared: Settlement, directions: Array
) -> tuple[Powers, list[list[Float[Array, "firms paths"]]]]:
    """The sums and squares of the discounted Jacobians of plain paths, with value as a last claim;
    and each path's derivative of each claim along each of ``directions``.

    Without default costs only one claim of a firm moves on any path, so the squares of the claims
    add up to the square of the value.
    """
    growth, piece = (
        setting.law.discount * _growth(setting, paths),
        piece_of(setting.system, cleared),
    )
    total, square, moved = pool_jacobians(piece, growth, directions)
    along = [[jnp.where(gets, funds, 0) for gets in piece.gets()] for funds in moved]
    return Powers(with_value(total, 1), with_value(square, 1)), along


def with_value(claims: Array, axis: int) -> Array:
    """Append the sum of the claims along their ``axis``."""
    first, *rest = jnp.split(claims, claims.shape[axis], axis)
    return jnp.concatenate([claims, sum(rest, first)], axis)
