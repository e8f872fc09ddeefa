"""What both fits of learned prices do with their labels, the engine's noisy prices of states."""

import jax.numpy as jnp
from jaxtyping import Array, Float


def check_finite(labels: Array) -> None:
    if not jnp.isfinite(labels).all():
        raise RuntimeError("the portfolio or an instrument gave NaN or infinity in some states")


def mean_square(samples: Float[Array, "samples states *rest"]) -> Float[Array, "*rest"]:
    """Of what independent noisy ``samples`` estimate: their products are free of the noise."""
    pairs = len(samples) * (len(samples) - 1)
    return jnp.abs((samples.sum(axis=0) ** 2 - (samples**2).sum(axis=0)).mean(axis=0) / pairs)
