"""Risk measures: functions from a sample of profits, ``[paths]``, to one number to minimise."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import standard_promotion
from jaxgreeks.model.results import Estimate

Profits = Float[Array, " paths"]
RiskMeasure = Callable[[Profits], Float[Array, ""]]

_SECTIONS = 32


class Variance(eqx.Module):
    """The variance of profit."""

    def __call__(self, profit: Profits) -> Float[Array, ""]:
        return jnp.var(profit)


class ExpectedLoss(eqx.Module):
    """Minus the mean profit."""

    def __call__(self, profit: Profits) -> Float[Array, ""]:
        return -jnp.mean(profit)


class ExpectedShortfall(eqx.Module):
    """The mean loss in the worst ``1 - level`` of outcomes."""

    level: float = 0.95

    def __check_init__(self) -> None:
        if not 0 <= self.level < 1:
            raise ValueError(f"level is {self.level}; it must be at least 0 and below 1")

    @standard_promotion
    def __call__(self, profit: Profits) -> Float[Array, ""]:
        tail = (1 - self.level) * len(profit)
        weight = jnp.clip(tail - jnp.arange(len(profit)), 0, 1)
        return -jnp.sum(weight * jnp.sort(profit)) / tail


class EntropicRisk(eqx.Module):
    """The sure loss that exponential utility ranks with the profit; ``aversion`` is per unit of
    money."""

    aversion: float = 1.0

    def __check_init__(self) -> None:
        if not self.aversion > 0:
            raise ValueError(f"aversion is {self.aversion}; it must be positive")

    def __call__(self, profit: Profits) -> Float[Array, ""]:
        return (jax.nn.logsumexp(-self.aversion * profit) - jnp.log(len(profit))) / self.aversion


@standard_promotion
def evaluate(risk: RiskMeasure, profit: Profits) -> Estimate:
    """Any risk measure of independent profits, with a delete-a-group jackknife standard error."""
    profit = jnp.asarray(profit)
    if profit.ndim != 1 or len(profit) < 2:
        raise ValueError(f"profit must be a vector of at least 2 paths, not shape {profit.shape}")
    sections = min(_SECTIONS, len(profit))
    size = len(profit) // sections
    without = jax.vmap(lambda i: risk(jnp.roll(profit, -i * size)[size:]))(jnp.arange(sections))
    return Estimate(risk(profit), jnp.sqrt((len(profit) / size - 1) * jnp.var(without, ddof=1)))
