"""Standard errors for a derivative of the prices, from the scatter of independent runs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgreeks.sampling.options import Sampler, SamplingOptions

_BATCHES = 16


def mean_and_error(estimate: Callable[[SamplingOptions], Any], sampler: Sampler) -> tuple[Any, Any]:
    """The mean of ``estimate`` over batches that share the sampler's paths, and its error."""
    if sampler.paths < 2:
        raise ValueError("standard errors need at least 2 paths")
    batches = _split(sampler)
    drawn, first = batches[0]
    mean = estimate(first)
    scatter = jax.tree.map(jnp.zeros_like, mean)
    for size, batch in batches[1:]:
        mean, scatter = _update(mean, scatter, estimate(batch), drawn, size)
        drawn += size
    return mean, jax.tree.map(lambda s: jnp.sqrt(s / (drawn * (len(batches) - 1))), scatter)


@jax.jit
def _update(mean: Any, scatter: Any, sample: Any, drawn: int, size: int) -> tuple[Any, Any]:
    """Add a batch of ``size`` paths to the running mean and sum of squares of ``drawn`` paths."""
    share, gap = size / (drawn + size), jax.tree.map(jnp.subtract, sample, mean)
    return (
        jax.tree.map(lambda m, g: m + share * g, mean, gap),
        jax.tree.map(lambda s, g: s + drawn * share * g**2, scatter, gap),
    )


def _split(sampler: Sampler) -> list[tuple[int, SamplingOptions]]:
    count = min(_BATCHES, sampler.paths)
    if sampler.key is None:
        parts = (np if isinstance(sampler.normals, np.ndarray) else jnp).array_split(
            sampler.normals, count
        )
        return [(len(part), {"normals": part, "devices": sampler.devices}) for part in parts]
    paths = -(-sampler.paths // count)
    common: SamplingOptions = {
        "paths": paths,
        "sampling": "sobol" if sampler.sobol else "plain",
        "devices": sampler.devices,
    }
    return [(paths, common | {"key": key}) for key in jax.random.split(sampler.key, count)]
