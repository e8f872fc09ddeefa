"""The Jacobian of every claim in every asset on each path, summed over paths.

This is the derivative rule of ``implicit`` for all directions at once. A firm's next unit of funds
goes to one claim, its marginal one. With ``M[:, j]`` the holders of firm ``j``'s marginal claim,
the funds move with the assets by::

    Z = (I - diag(beta) M)^-1 diag(alpha) exposure

where ``alpha`` and ``beta`` are the recoveries of a firm in default, and otherwise 1.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base import native
from jaxgreeks._base.arrays import Block, matmul, record, standard_promotion
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.equation import distributable, waterfall
from jaxgreeks.clearing.system import System

Sums = Float[Array, "groups kinds claims firms assets"]


@record
class Piece:
    """The linear piece of the clearing equation on which each path lies."""

    system: System
    marginal: Block
    recovered: Float[Array, "2 firms paths"] | None  # alpha and beta


def piece_of(system: System, cleared: Settlement) -> Piece:
    """The slopes of the equation at ``cleared``, by autodiff. They carry no derivative."""
    system, cleared = jax.lax.stop_gradient((system, cleared))
    ones, recovered = jnp.ones_like(cleared.gross), None
    _, slopes = jax.jvp(partial(waterfall, system), (cleared.value,), (ones,))
    marginal = sum((claim * slope for claim, slope in enumerate(slopes)), 0 * ones)
    if system.recovery is not None:
        _, funds = jax.linearize(partial(distributable, system), cleared.external, cleared.gross)
        recovered = jnp.stack([funds(ones, ones), funds(0 * ones, ones)])
    return Piece(system, marginal.astype(jnp.int32), recovered)


def _in_jax(groups: int, squares: bool, piece: Piece, growth: Array) -> list[Sums]:
    system, n = piece.system, piece.system.firms
    exposure = jnp.eye(n) if system.exposure is None else system.exposure.todense(growth.shape[1])
    alpha, beta = (
        jnp.ones((2, *piece.marginal.shape)) if piece.recovered is None else piece.recovered
    )
    gets = (piece.marginal == jnp.arange(len(system.debt) + 1)[:, None, None]).astype(growth.dtype)

    def funds(gets: Array, alpha: Array, beta: Array) -> Array:
        pairs = zip(system.holdings, system.held_only(gets), strict=True)
        holders = sum((matrix.todense(n) * marginal for matrix, marginal in pairs), jnp.zeros(()))
        return jnp.linalg.solve(jnp.eye(n) - beta[:, None] * holders, alpha[:, None] * exposure)

    z = jax.vmap(funds, -1)(gets, alpha, beta)
    padding = (0, -len(z) % groups)

    def by_group(x: Array) -> Array:
        return jnp.pad(x, (padding, (0, 0), (0, 0))).reshape(-1, groups, *x.shape[1:])

    # For each group and firm: [claims, paths] times [paths, kinds * assets].
    z = by_group(z).transpose(1, 2, 0, 3)[:, :, :, None]
    gets = by_group(jnp.moveaxis(gets, -1, 0)).transpose(1, 3, 2, 0)
    moves = z * by_group(jnp.moveaxis(growth, -1, 0)).transpose(1, 0, 2, 3)[:, None]
    sums = (
        matmul(gets, moves.reshape(*z.shape[:3], -1) ** power) for power in (1, 2)[: 1 + squares]
    )
    return [x.reshape(*x.shape[:3], *growth.shape[:2]).transpose(0, 3, 2, 1, 4) for x in sums]


def _on_kernel(groups: int, squares: bool, piece: Piece, growth: Array) -> list[Sums]:
    system, (kinds, assets, _) = piece.system, growth.shape
    shape = (groups, kinds, len(system.debt) + 1, system.firms, assets)
    results = [jax.ShapeDtypeStruct(x, growth.dtype) for x in (shape, shape if squares else (0,))]
    exposure = None if system.exposure is None else system.exposure.todense(assets)
    network = replace(system, recovery=None).for_kernel(system.tolerances[1])
    arguments = (*network, piece.marginal, piece.recovered, exposure, growth)
    return native.call("sum_jacobians", results, *arguments)[: 1 + squares]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def sum_jacobians(
    groups: int, squares: bool, piece: Piece, growth: Float[Array, "kinds assets paths"]
) -> list[Sums]:
    """The sums of ``d claim / d asset * growth``, and if ``squares`` of its square too.

    Path ``p`` belongs to group ``p % groups``.
    """
    return native.either(
        lambda shared, _: _on_kernel(groups, squares, *shared),
        lambda shared, _: _in_jax(groups, squares, *shared),
        (piece, growth),
    )


@sum_jacobians.defjvp
@standard_promotion
def _in_growth(groups: int, squares: bool, primals: Any, tangents: Any) -> Any:
    piece, growth = primals
    return jax.jvp(partial(_in_jax, groups, squares, piece), (growth,), (tangents[1],))
