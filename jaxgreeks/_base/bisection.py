"""Many bisections at once, in compiled code."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array


def bisect(
    reached: Callable[[Array], Array], low: Array, high: Array, halvings: int
) -> tuple[Array, Array]:
    """Narrow brackets in which ``reached`` is false at ``low`` and true at ``high``."""

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        hit = reached(middle := (low + high) / 2)
        return jnp.where(hit, low, middle), jnp.where(hit, middle, high)

    return jax.lax.fori_loop(0, halvings, halve, (low, high))
