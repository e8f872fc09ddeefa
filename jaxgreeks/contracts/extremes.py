"""The largest and the smallest of several amounts, with a slope that rounding cannot spoil.

JAX differentiates ``jnp.max`` at the entries that equal the result. XLA may compute those entries
twice, and round them differently. Then none is equal, and the slope is 0/0.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array


def _extreme(name: str, axes: tuple[int, ...], x: Array) -> Array:
    for axis in sorted(axes, reverse=True):
        position = (x.argmax if name == "reduce_max" else x.argmin)(axis, keepdims=True)
        chosen = jax.lax.broadcasted_iota(position.dtype, x.shape, axis) == position
        x = jnp.where(chosen, x, 0).sum(axis)
    return x


def _by_position(equation: JaxprEqn) -> JaxprEqn:
    name, params = equation.primitive.name, equation.params
    if name == "jit":
        inner = params["jaxpr"].replace(jaxpr=extremes_by_position(params["jaxpr"].jaxpr))
        return equation.replace(params=params | {"jaxpr": inner})
    if name not in ("reduce_max", "reduce_min"):
        return equation
    amounts = equation.invars[0].aval
    assert isinstance(amounts, jax.core.ShapedArray)
    if not jnp.issubdtype(amounts.dtype, jnp.floating) or not amounts.size:
        return equation
    (call,) = jax.make_jaxpr(jax.jit(partial(_extreme, name, params["axes"])))(amounts).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def extremes_by_position(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, in which each extreme is picked by its position."""
    return jaxpr.replace(eqns=list(map(_by_position, jaxpr.eqns)))
