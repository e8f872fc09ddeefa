"""A few scenarios that are cleared before the simulation, to tune the variance reduction.

Any values here leave the estimator unbiased, so they carry no derivative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import record
from jaxgreeks.assets.law import Law
from jaxgreeks.assets.lognormal import normal_cdf
from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.system import ByFirm, System
from jaxgreeks.estimators.mixture import Mixture, find_mixture, with_focus
from jaxgreeks.estimators.payoffs import Payoffs, margins, realised
from jaxgreeks.estimators.tipping import find_focus, trial_normals

_LADDER = np.array([-9, -7, -6, -5, -4, -3, -2, 2, 3, 4, 5, 6, 7, 9.0])  # standard deviations
ALL_VISITED = 16  # up to this many firms, every path visits every default boundary


def has_many_boundaries(system: System) -> bool:
    """Whether there are default costs, and too many firms for a path to visit them all."""
    return system.recovery is not None and system.firms > ALL_VISITED


@record
class Pilot:
    """What the variance reduction needs to know in advance.

    Attributes:
        external: Each firm's external assets when every asset ends at its median.
        income_gap: Its income then, less the face value of the debt that it holds.
        payoffs: What it pays then.
        marginal: For each claim, roughly the chance that it gets the firm's next unit of funds.
        bounds: Upper bounds on the probability that a rank takes a loss, and that it takes none.
        interest: How much a contract cares about each firm, which then gets more visits.
    """

    external: ByFirm
    income_gap: ByFirm
    payoffs: Payoffs
    marginal: Float[Array, "claims firms 1"]
    bounds: Float[Array, "2 ranks firms"]
    mixture: Mixture
    interest: ByFirm | None = None

    def median_income(self, system: System) -> ByFirm:
        """It follows the face value, so that the controls act on derivatives in holdings too."""
        return system.nominal_income() + self.income_gap


def _bounds(law: Law, margin: Array) -> Array:
    """Values rise with every asset. So a rank that is paid when all assets fall by ``t`` standard
    deviations takes a loss only if one of them falls further, or jumps; and likewise upwards."""
    jumping = sum(jnp.sum(expected) for expected in law.expected_jumps)
    beyond = law.size * normal_cdf(-jnp.abs(jnp.asarray(_LADDER, margin.dtype))) + jumping
    certain = jnp.stack([(_LADDER < 0) & (margin > 0), (_LADDER > 0) & (margin < 0)])
    return jnp.where(certain, beyond, 1).min(axis=-1)


def _marginal(system: System, distance: Array) -> Array:
    """The chances for each claim in eighths, from the distance to each rank's boundary."""
    paid = jnp.round(8 * normal_cdf(distance))[..., None] / 8
    debt = jnp.concatenate([jnp.ones_like(paid[:1]), paid[:-1]]) - paid
    # Debt that is wholly held inside the network must not pass an error round for ever.
    for claim, share in zip(system.held, system.share_held, strict=True):
        if claim:
            debt = debt.at[claim - 1].multiply(jnp.minimum(0.999 / share, 1))
    return jnp.concatenate([1 - debt.sum(axis=0, keepdims=True), debt])


def run_pilot(system: System, law: Law, tail_paths: int) -> Pilot:
    """Clear the median scenario, a boom, and a ladder of moves of all assets at once."""
    system, law = jax.lax.stop_gradient((system, law))
    column = np.arange(2 + len(_LADDER))
    # The variance of a lognormal asset comes from draws two of its own deviations up.
    x = jnp.where(column == 1, 2 * law.deviation, np.r_[0, 0, _LADDER].astype(law.spot.dtype))
    focused = has_many_boundaries(system)
    if focused:
        x = jnp.hstack([x, trial_normals(law, max(system.firms, law.diffusions))])
    cleared = settle(system, law.scenario(x))
    external, income = cleared.external[:, :2], (cleared.gross - cleared.external)[:, :2]

    # The distance to each boundary if the income were fixed and the external assets lognormal.
    forward, levels = system.external(law.forward), jnp.stack(system.boundaries())
    deviation = system.external(law.forward * law.deviation) / jnp.where(forward > 0, forward, 1)
    distance = jnp.where(
        levels > income, jnp.log(external / (levels - income)) / deviation, jnp.inf
    )
    median, boom = (jnp.nan_to_num(distance[..., k]) for k in range(2))

    # An error in an unbounded amount belongs to the claim that is marginal when it is large.
    owns_equity = system.income([jnp.ones_like(forward), *(0 * system.debt)]) > 0
    unbounded = owns_equity[:, 0] | (system.exposure is not None)
    mixture = find_mixture(system, law, jnp.where(system.debt[..., 0] > 0, median, 0), tail_paths)
    if focused:
        sound = cleared.external + income[:, :1] >= system.total_debt
        contagion = jnp.where(sound, cleared.gross - cleared.value, 0)[:, len(column) :]
        mixture = with_focus(law, mixture, *find_focus(law, contagion))
    return Pilot(
        external=external[:, :1],
        income_gap=income[:, :1] - system.nominal_income(),
        payoffs=jax.tree.map(lambda x: x[..., :1], realised(system, cleared)),
        marginal=_marginal(system, jnp.where(unbounded, boom, median)),
        bounds=_bounds(law, margins(system, cleared)[..., 2 : len(column)]),
        mixture=mixture,
    )
