"""Jumps in the external assets."""

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name, common_labels, is_positional


class Jumps(eqx.Module):
    """Jumps that multiply an asset by ``exp(N(mean, deviation^2))`` (Merton, 1976).

    They are compensated, so that discounted assets stay martingales. Each argument is one number,
    or ``[assets]``.

    Args:
        intensity: The expected number of jumps in a year.
        mean: The mean of a jump's logarithm; -0.3 is a typical loss of 26%.
        deviation: The standard deviation of its logarithm.
        common: If false, each asset jumps on a clock of its own. If true, this is a crash: all
            share one clock and one normal draw, so ``intensity`` is one number.
    """

    intensity: Float[Array, "*assets"]
    mean: Float[Array, "*assets"]
    deviation: Float[Array, "*assets"]
    common: bool = eqx.field(static=True)
    _labels: tuple[str, ...] | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self, intensity: Numbers, mean: Numbers, deviation: Numbers, common: bool = False
    ) -> None:
        given = {"intensity": intensity, "mean": mean, "deviation": deviation}
        labels = common_labels(None, *((value, -1) for value in given.values()))
        self.common, self._labels = bool(common), labels
        sizes: dict[str, int] = {}
        for field, value in given.items():
            argument = f"jump {field}"
            if labels is not None and is_positional(value):
                raise ValueError(f"{argument} has no labels, but other arguments do; label it too")
            value = as_floats(by_name(value, argument, labels), argument)
            if value.ndim > 1 or value.size == 0:
                raise ValueError(
                    f"{argument} must be one number or have shape [assets], not {value.shape}"
                )
            low = -np.inf if field == "mean" else 0
            validation.check_range(value, argument, validation.named_asset_label(labels), low)
            sizes |= {argument: len(value)} if value.ndim else {}
            setattr(self, field, to_device(value))
        validation.common_size(sizes)
        if common and self.intensity.ndim:
            raise ValueError("a common jump has one clock, so its intensity must be one number")
