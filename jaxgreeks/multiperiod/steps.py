"""The external assets from date to date, on pairs of paths, and the likelihood of those paths.

The second path of a pair has the diffusion of the first step mirrored, and is otherwise the same.
Only that step knows the spots, so the pair cancels most of the noise in a Delta.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, matmul
from jaxgreeks.assets.law import Law, Shocks
from jaxgreeks.clearing.system import System

Normals = Float[Array, "dates dimensions pairs"]
Returns = Float[Array, "dates assets paths"]


def twice(x: Array) -> Array:
    """What the two paths of each pair have in common."""
    return jnp.concatenate([x, x], axis=-1)


def _mirrored(law: Law, z: Block, dates: int) -> Block:
    """``-z``; but among many assets, their common move stays as it is.

    That move drives the system's losses, and has a share of about ``1 / (1' R 1)`` in a score, for
    the correlation ``R``. Negating it would leave the noise of one step in ``dates``.
    """
    common = jax.lax.stop_gradient(law).on_normals(jnp.ones((law.size, 1), z.dtype))
    size = jnp.sum(common**2)
    kept = jnp.where(size > 4 * dates, 2 / jnp.maximum(size, 1), 0)
    return kept * common * matmul(common.T, z) - z


def _steps(law: Law, dates: tuple[float, ...], normals: Normals) -> tuple[Law, Shocks, Law, Array]:
    """The law and shocks of the first step; the law of a later return, and those steps' lengths."""
    lengths = jnp.asarray(np.diff(dates, prepend=0), normals.dtype)
    first = replace(law, rate=jnp.zeros_like(law.rate), maturity=lengths[0])
    shocks = jax.tree.map(twice, drawn := first.shocks(normals[0]))
    shocks = replace(
        shocks, normals=jnp.hstack([drawn.normals, _mirrored(law, drawn.normals, len(dates))])
    )
    return first, shocks, replace(first, spot=jnp.ones_like(law.spot[:, :1])), lengths[1:]


def returns(law: Law, dates: tuple[float, ...], normals: Normals) -> Returns:
    """The factor by which each discounted asset grows from date to date."""
    first, shocks, later, lengths = _steps(law, dates, normals)

    def step(length: Array, normals: Block) -> Block:
        over = replace(later, maturity=length)
        return over.assets(over.shocks(normals))

    opening = replace(first, spot=later.spot).assets(shocks)
    rest = jax.lax.map(lambda x: step(*x), (lengths, normals[1:]))
    return jnp.concatenate([opening[None], twice(rest)])


def changes(system: System, spot: Array, returns: Returns) -> Float[Array, "dates firms paths"]:
    """The relative change of each firm's discounted external assets up to each date."""
    if system.exposure is None:
        return returns - 1
    # A firm scales its whole portfolio of shared assets when it pays or receives cash.
    levels = spot * jnp.cumprod(jnp.concatenate([jnp.ones_like(returns[:1]), returns]), axis=0)
    held = jax.vmap(system.external)(levels)
    return jnp.diff(held, axis=0) / jnp.where(held[:-1] > 0, held[:-1], 1)


def _ratio(law: Law, shocks: Shocks) -> Float[Array, " paths"]:
    return law.freeze(shocks)[1] * law.likelihood(shocks)


def likelihood(law: Law, dates: tuple[float, ...], normals: Normals) -> Float[Array, " paths"]:
    """1 on every path, with the derivatives in ``law`` of the density of its assets."""
    first, shocks, later, lengths = _steps(law, dates, normals)

    def step(length: Array, normals: Block) -> Array:
        over = replace(later, maturity=length)
        return _ratio(over, over.shocks(normals))

    return _ratio(first, shocks) * twice(
        jnp.prod(jax.lax.map(lambda x: step(*x), (lengths, normals[1:])), axis=0)
    )


def scores(law: Law, dates: tuple[float, ...], normals: Normals) -> tuple[Block, Block]:
    """The derivatives of each path's log density in every spot, and in every volatility."""
    first, shocks, later, lengths = _steps(law, dates, normals)

    def of(law: Law, shocks: Shocks) -> tuple[Block, Block]:
        def total(spot: Block, volatility: Block) -> Array:
            return replace(law, spot=spot, volatility=volatility).freeze(shocks)[1].sum()

        copies = law.copies(shocks.normals.shape[1])
        return jax.grad(total, (0, 1))(copies.spot, copies.volatility)

    def add(total: Block, step: tuple[Array, Block]) -> tuple[Block, None]:
        over = replace(later, maturity=step[0])
        return total + of(over, over.shocks(step[1]))[1], None

    in_spot, in_volatility = of(first, shocks)
    start = jnp.zeros((law.size, normals.shape[-1]), normals.dtype)
    return in_spot, in_volatility + twice(jax.lax.scan(add, start, (lengths, normals[1:]))[0])
