"""Merton's (1976) series: given the numbers of jumps, an asset is lognormal.

With ``n`` jumps of one kind, of which ``m`` are expected::

    chance   = exp(-m) m**n / n!
    growth   = exp(n (mean + deviation**2 / 2))
    variance = n deviation**2

Kinds are independent, so their logarithms and variances add. The engine's controls, the closed
forms and the calibration all take their terms from here; each chooses how many it can afford.
"""

from collections.abc import Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.scipy.special
import numpy as np
import scipy

Values = TypeVar("Values", np.ndarray, jax.Array)


class JumpTerms(NamedTuple, Generic[Values]):
    """For each combination of numbers of jumps, its probability and what it does to the asset.

    Attributes:
        log_growth: The logarithm of the factor on the asset's mean, before any compensator.
        variance: What the jumps add to the variance of its logarithm.
    """

    log_chance: Values
    log_growth: Values
    variance: Values


def every_count(lengths: Sequence[int]) -> np.ndarray:
    """All combinations of fewer than ``lengths`` jumps of each kind, ``[kinds, terms]``."""
    return np.indices(lengths).reshape(len(lengths), np.prod(lengths, dtype=int))


def jump_terms(
    counts: np.ndarray, kinds: Iterable[tuple[Values, Values, Values]]
) -> JumpTerms[Values]:
    """The terms of the series, in NumPy for NumPy arrays and otherwise in JAX.

    Args:
        counts: The numbers of jumps as floats, ``[kinds, ...]``. They broadcast with the rest.
        kinds: For each kind, the expected number, and the mean and deviation of a log jump.
    """
    log_factorials = np.cumsum(np.log(np.arange(counts.max(initial=0) + 1, dtype=float).clip(1)))
    log_chance = -log_factorials[counts.astype(int)].sum(axis=0).astype(counts.dtype)
    log_growth = variance = np.zeros_like(log_chance)
    for count, (expected, mean, deviation) in zip(counts, kinds, strict=True):
        special = jax.scipy.special if isinstance(expected, jax.Array) else scipy.special
        log_chance = log_chance + special.xlogy(count, expected) - expected
        log_growth = log_growth + count * (mean + deviation**2 / 2)
        variance = variance + count * deviation**2
    return JumpTerms(log_chance, log_growth, variance)  # type: ignore[arg-type]
