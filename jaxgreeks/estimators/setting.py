"""What the estimators work on: the setting of a whole run, and one block of weighted paths."""

from dataclasses import field, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import STATIC, record
from jaxgreeks.assets.law import Law, Shocks
from jaxgreeks.clearing.components import Parts
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.pilot import Pilot
from jaxgreeks.sampling.draws import fold

T = TypeVar("T")


@record
class Setting:
    """A network and a market, ready to simulate.

    Attributes:
        pilot: Present with the variance reduction of the default estimator.
        components: Found only if a path cannot visit every default boundary.
        ranked: Whether results keep a rank axis.
    """

    system: System
    law: Law
    pilot: Pilot | None
    components: Parts
    ranked: bool = field(metadata=STATIC)

    @property
    def has_merton_controls(self) -> bool:
        """A basket of shared assets has no closed form to serve as a control."""
        return self.pilot is not None and self.system.exposure is None

    def with_law(self, **changes: Array) -> "Setting":
        return replace(self, law=replace(self.law, **changes))  # type: ignore[arg-type]

    def by_rank(self, x: Array) -> Array:
        """Drop the first axis of ``x`` if the user's debt has no ranks."""
        return x if self.ranked else jnp.squeeze(x, 0)


@record
class Paths:
    """A block of paths.

    Attributes:
        weight: The importance weight; 0 for padding.
        count: What the weights of each group add up to on average.
        choices: Uniform numbers, independent of the shocks, that pick the boundaries to visit.
    """

    shocks: Shocks
    weight: Float[Array, " paths"]
    count: Float[Array, " groups"]
    choices: Float[Array, "2 paths"]

    def fold(self, tree: T, weight: Array | None = None) -> T:
        """Sum the paths of each group, for every array of ``tree``."""
        weights = jnp.ones_like(self.weight) if weight is None else weight
        return jax.tree.map(lambda x: fold(x, weights, len(self.count)), tree)

    def by_group(self) -> "Paths":
        """Each group as a block of its own, along a new first axis."""

        def split(x: Array) -> Array:  # in a block, the group runs fastest
            return jnp.moveaxis(x.reshape(*x.shape[:-1], -1, len(self.count)), -1, 0)

        return jax.tree.map(split, self)

    def weight_under(self, law: Law) -> Float[Array, " paths"]:
        """The weight, with its derivative in the intensity of jumps."""
        return self.weight * law.likelihood(self.shocks)

    def frozen(self, law: Law) -> "Paths":
        """The same paths, for a derivative by the likelihood ratio: see ``Law.freeze``."""
        shocks, ratio = law.freeze(self.shocks)
        return replace(self, shocks=shocks, weight=self.weight * ratio)
