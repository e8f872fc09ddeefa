"""The Jacobian of every claim in every asset on each path, summed over paths.

The definition is ``jax.jacfwd`` through the rule of ``implicit``, which takes one tangent solve for
each asset. With many assets, one inverse for each path is faster, in JAX or on the kernel. A firm's
next unit of funds goes to one claim, its marginal one. With ``M[:, j]`` the holders of firm ``j``'s
marginal claim, the funds move with the assets by::

    Z = (I - diag(beta) M)^-1 diag(alpha) exposure

where ``alpha`` and ``beta`` are the recoveries of a firm in default, and otherwise 1.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgreeks._base import native, planner
from jaxgreeks._base.arrays import Block, matmul, record, standard_promotion
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.clearing.equation import distributable, waterfall
from jaxgreeks.clearing.implicit import differentiable
from jaxgreeks.clearing.portable.jacobians import by_updates, invert, sum_entries
from jaxgreeks.clearing.solvers import solve_linear
from jaxgreeks.clearing.system import System

JacobianSums = Float[Array, "groups kinds claims firms assets"]

_UPDATED = range(25, 257)  # firms, for which JAX on a CPU updates an inverse faster than it inverts
_FIRMS_PER_SOLVE = 32  # an inverse costs about a tangent solve for every so many firms
_TASKS = 4  # the parts in which the kernel sums a single group, for its threads to share


@record
class Piece:
    """The linear piece of the clearing equation on which each path lies."""

    system: System
    external: Block
    gross: Block
    marginal: Block
    recovered: Float[Array, "2 firms paths"] | None  # alpha and beta

    def gets(self) -> Bool[Array, "claims firms paths"]:
        """Which claim is marginal."""
        return self.marginal == jnp.arange(len(self.system.debt) + 1)[:, None, None]


_Operands = tuple[Piece, Array, Array | None]


def piece_of(system: System, cleared: Settlement) -> Piece:
    """The slopes of the equation at ``cleared``, by autodiff. They carry no derivative."""
    system, cleared = jax.lax.stop_gradient((system, cleared))
    ones, recovered = jnp.ones_like(cleared.gross), None
    _, slopes = jax.jvp(partial(waterfall, system.debt), (cleared.value,), (ones,))
    marginal = sum((claim * slope for claim, slope in enumerate(slopes)), 0 * ones)
    if system.recovery is not None:
        _, funds = jax.linearize(partial(distributable, system), cleared.external, cleared.gross)
        recovered = jnp.stack([funds(ones, ones), funds(0 * ones, ones)])
    return Piece(system, cleared.external, cleared.gross, marginal.astype(jnp.int32), recovered)


def _by_autodiff(groups: int, piece: Piece, growth: Array, directions: Array | None) -> list[Array]:
    system, paths = piece.system, growth.shape[-1]

    def funds(rise: Float[Array, " assets"]) -> Block:
        """Paths do not affect each other, so one rise on all of them gives each its Jacobian."""
        external = piece.external + system.external(jnp.tile(rise[:, None], paths))
        return distributable(system, external, differentiable(system, external, piece.gross))

    z = jnp.moveaxis(jax.jacfwd(funds)(jnp.zeros_like(growth[0, :, 0])), 1, 0)
    gets, by_path = (jnp.moveaxis(x, -1, 0).astype(growth.dtype) for x in (piece.gets(), growth))
    moves = None if directions is None else _along(directions, growth).T
    return sum_entries(groups, lambda z: z, z, gets, by_path, moves)


def _inverse_in_jax(
    groups: int, piece: Piece, growth: Array, directions: Array | None
) -> list[Array]:
    system, n = piece.system, piece.system.firms
    holdings = [matrix.todense(n) for matrix in system.holdings]
    exposure = None if system.exposure is None else system.exposure.todense(growth.shape[1])

    gets, recovered, by_path = jax.tree.map(
        lambda x: jnp.moveaxis(x, -1, 0).astype(growth.dtype),
        (piece.gets(), piece.recovered, growth),
    )
    held = gets[:, list(system.held) or slice(0)]
    updated = None
    if holdings and recovered is None and n in _UPDATED and planner.hardware().cpu:
        updated = by_updates(holdings, held)

    def funds(state: tuple[Array, Array | None]) -> Array:
        held, recovered = state
        if updated is None:
            alpha, beta = (1, 1) if recovered is None else (recovered[:, :1], recovered[:, 1:].mT)
            terms = (matrix * held[:, h, None] for h, matrix in enumerate(holdings))
            z = invert(jnp.eye(n) - beta * sum(terms, jnp.zeros((len(held), 1, 1)))) * alpha
        else:
            z = updated(held)
        return z if exposure is None else matmul(z, exposure)

    moves = None if directions is None else _along(directions, growth).T
    return sum_entries(groups, funds, (held, recovered), gets, by_path, moves)


def _inverse_on_kernel(
    groups: int, piece: Piece, growth: Array, directions: Array | None
) -> list[Array]:
    system, (kinds, assets, _), pooled = piece.system, growth.shape, directions is not None
    shape = (_TASKS if pooled else groups, kinds, len(system.debt) + 1, system.firms, assets)
    results = [jax.ShapeDtypeStruct(x, growth.dtype) for x in (shape, shape if pooled else (0,))]
    exposure = None if system.exposure is None else system.exposure.todense(assets)
    network = replace(system, recovery=None).for_kernel(system.tolerances[1])
    arguments = (*network, piece.marginal, piece.recovered, exposure, growth)
    sums = native.call("sum_jacobians", results, *arguments)
    if directions is None:
        return sums[:1]
    slopes = list(piece.gets().astype(growth.dtype))
    moved = [system.external(move) for move in _along(directions, growth)]
    if system.held:
        moved = [solve_linear(system, slopes, False, push) for push in moved]
    return [*(sum(x[1:], x[0])[None] for x in sums), jnp.stack(moved)]


def _along(directions: Array, growth: Array) -> Float[Array, "directions assets paths"]:
    return sum(directions[:, kind, :, None] * rate for kind, rate in enumerate(growth))  # type: ignore[return-value]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _by_inverse(groups: int, piece: Piece, growth: Array, directions: Array | None) -> list[Array]:
    return native.either(
        lambda shared, _: _inverse_on_kernel(groups, *shared),
        lambda shared, _: _inverse_in_jax(groups, *shared),
        (piece, growth, directions),
    )


@_by_inverse.defjvp
@standard_promotion
def _inverse_rule(
    groups: int, primals: _Operands, tangents: _Operands
) -> tuple[list[Array], list[Array]]:
    return jax.jvp(partial(_inverse_in_jax, groups, primals[0]), primals[1:], tangents[1:])


def inverse_is_faster(firms: int, assets: int) -> bool:
    """Whether one inverse for each path beats a tangent solve for each asset."""
    return assets > max(2, firms // _FIRMS_PER_SOLVE)


def _sums(groups: int, piece: Piece, growth: Array, directions: Array | None) -> list[Array]:
    route = _by_inverse if inverse_is_faster(piece.system.firms, growth.shape[1]) else _by_autodiff
    return route(groups, piece, growth, directions)


def sum_jacobians(
    groups: int, piece: Piece, growth: Float[Array, "kinds assets paths"]
) -> JacobianSums:
    """The sums of ``d claim / d asset * growth``. Path ``p`` belongs to group ``p % groups``."""
    return _sums(groups, piece, growth, None)[0]


def pool_jacobians(
    piece: Piece, growth: Array, directions: Float[Array, "directions kinds assets"]
) -> tuple[Array, Array, Float[Array, "directions firms paths"]]:
    """Without default costs: that sum over all paths, the sum of squares, and how each firm's funds
    move on each path along each of ``directions``."""
    total, square, moved = _sums(1, piece, growth, directions)
    return total[0], square[0], moved
