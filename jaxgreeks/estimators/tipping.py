"""Where a fall of all assets tips a network with default costs into its cascades.

The steps at default make most of such a network's Greeks, and they lie in a narrow range of the
common fall ``t``: before it no firm is near its boundary, and after it few are left to fail. If
``D(t)`` is the mean deadweight loss in the firms that only contagion brings down, the cascades have
the density ``phi(t) D'(t)``. A few scenarios measure it, and many paths are then drawn from a
normal law that is fitted to it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, matmul, record
from jaxgreeks._base.planner import columns_within
from jaxgreeks.assets.law import Law
from jaxgreeks.assets.lognormal import normal_density

_FALLS = np.linspace(-2, 5.5, 16)  # standard deviations
_MOST_DRAWS = 16  # of the other directions, each of which is tried at every fall
_NARROWEST = 0.5  # the spacing of the falls, which can tell nothing finer


@record
class Focus:
    """A normal law for the independent normals' part along ``direction``, a unit vector."""

    direction: Float[Array, "diffusions 1"]
    centre: Float[Array, ""]
    width: Float[Array, ""]

    def narrowed(self, normals: Block) -> Block:
        """What to add to ``normals``, which are shifted to the centre, to give them the width."""
        return (self.width - 1) * self.direction * self._offset(normals)

    def log_density(self, normals: Block) -> Float[Array, "1 paths"]:
        """Relative to the same law with a width of 1."""
        return self._offset(normals) ** 2 * (1 - self.width**-2) / 2 - jnp.log(self.width)

    def _offset(self, normals: Block) -> Float[Array, "1 paths"]:
        return matmul(self.direction.T, normals) - self.centre


def _common_fall(law: Law) -> Float[Array, "diffusions 1"]:
    down = -law.on_normals(jnp.ones_like(law.spot))
    return down / jnp.maximum(jnp.linalg.norm(down), 1e-6)


def trial_normals(law: Law, rows: int) -> Block:
    """The scenarios, as correlated normals. They are the same for every key."""
    draws = columns_within(rows * len(_FALLS), 1, _MOST_DRAWS)
    z = jnp.asarray(
        np.random.default_rng(0).standard_normal((law.diffusions, draws)), law.spot.dtype
    )
    down = _common_fall(law)
    across = z - down * matmul(down.T, z)
    trials = across[:, :, None] + down[:, :, None] * _FALLS.astype(z.dtype)
    return law.correlation.correlate(trials.reshape(len(z), -1))


def find_focus(law: Law, contagion: Float[Array, "firms scenarios"]) -> tuple[Focus, Array]:
    """The fit to the losses in those scenarios, rounded as the tilts are; and if there were any."""
    # In a deep fall firms fail by themselves and the loss shrinks again, but that is no step.
    steps = jnp.diff(contagion.sum(axis=0).reshape(-1, len(_FALLS))).clip(min=0).sum(axis=0)
    falls, found = jnp.asarray((_FALLS[1:] + _FALLS[:-1]) / 2, steps.dtype), steps.max() > 0
    mass = normal_density(falls) * jnp.where(found, steps / steps.max(), 1)
    centre = jnp.average(falls, weights=mass)
    width = jnp.sqrt(jnp.average((falls - centre) ** 2, weights=mass)).clip(_NARROWEST, 1)
    return Focus(_common_fall(law), jnp.round(8 * centre) / 8, jnp.round(8 * width) / 8), found
