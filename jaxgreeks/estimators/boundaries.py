"""The part of a derivative that comes from the jump in payoffs at default.

With default costs, moving a parameter carries paths across a firm's default boundary, and a
pathwise derivative misses them. Given the other assets, that boundary is one value of the firm's
own asset. The missing term is the density there, times the jump in every payoff (cascade
included), times the speed of the firm's value relative to its debt. Each path visits the
boundaries of a few firms, which take turns.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxgreeks._base.arrays import record
from jaxgreeks.assets.law import Dynamics, repeat_to
from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.equation import spared
from jaxgreeks.clearing.implicit import firm_values
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.payoffs import Payoffs, realised
from jaxgreeks.estimators.setting import Model
from jaxgreeks.sampling.draws import Batch

MOST_FIRMS = 256  # beyond this, visiting every boundary often enough costs too much
_MOST_TURNS = 16


@record
class Crossings:
    """Paths moved onto default boundaries. Their last axis is ``visits * paths``."""

    firm: Bool[Array, "firms crossings"]
    normals: Block
    jump: Payoffs  # solvent side less default side, times density and weight

    def margin(self, system: System, dynamics: Dynamics) -> Float[Array, " crossings"]:
        """The firm's value less its debt: zero here, but its derivative is the speed."""
        assets = dynamics.assets(dynamics.factor.colour(self.normals))
        value = firm_values(replace(system, pinned=self.firm), assets)
        margin = jnp.sum(jnp.where(self.firm, value - system.total_debt, 0), axis=0)
        return margin - jax.lax.stop_gradient(margin)


def find_crossings(model: Model, batch: Batch) -> Crossings:
    """Move each path of ``batch`` onto the boundaries of the firms whose turn it is."""
    system, dynamics, n = model.system, model.dynamics, model.system.firms
    visits = min(n, max(8, -(-n // _MOST_TURNS)))
    turns = -(-n // visits)
    first = (batch.turn % turns).astype(jnp.int32) * visits
    firm = jnp.arange(n)[:, None] == (jnp.arange(visits)[:, None] + first).ravel()

    x = jnp.tile(dynamics.factor.colour(batch.normals), visits)
    assets = dynamics.assets(x)
    above = settle(replace(system, pinned=firm), assets)
    threshold = system.total_debt - (above.gross - assets)
    moved = firm & (threshold > 0)
    level, tipped = jnp.where(moved, threshold, assets), replace(system, tipped=moved)
    below = settle(tipped, level)

    deviation = repeat_to(dynamics.deviation, x.shape[-1])
    edge = x + jnp.where(moved, jnp.log(level / assets) / deviation, 0)
    mean, width = dynamics.factor.given_others(x)
    density = norm.pdf((edge - mean) / width) / (width * deviation * level)
    weight = jnp.tile(model.default_weight(batch), visits)
    # A firm can stay solvent below the threshold on the equity that it feeds back to itself.
    falls = moved & ~spared(tipped, below.gross)
    scale = turns * jnp.sum(jnp.where(falls, density * weight, 0), axis=0)
    scale *= jnp.where(dynamics.degenerate, jnp.nan, 1)

    on_boundary = replace(above, gross=jnp.where(firm, above.value, above.gross))
    jump = realised(system, on_boundary) - realised(system, below)
    return Crossings(firm, dynamics.factor.whiten(edge), jump * scale)
