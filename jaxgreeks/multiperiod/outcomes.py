"""What a contract sees of paths that were followed through the dates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.model.results import DatedClearing
from jaxgreeks.multiperiod import steps
from jaxgreeks.multiperiod.books import Calendar, follow

ON_PATHS = DatedClearing(-1, -1, -1, -1, -1, -1, -1, None, None)  # type: ignore[arg-type]
"""The axes for ``vmap``: all paths share the dates and the rate."""


def dated_outcomes(
    setting: Setting, calendar: Calendar, barrier: Array, returns: steps.Returns
) -> tuple[Block, DatedClearing]:
    """The external assets and the clearing, in the money of maturity, with the paths last."""
    system, law = setting.system, setting.law
    faces = calendar.faces(system, law.rate)
    barrier = jnp.reshape(jax.lax.stop_gradient(barrier), (-1, 1)).astype(faces.dtype)
    changes = steps.changes(system, law.spot, returns)
    books, claims, _ = follow(system, calendar, faces, barrier, system.external(law.spot), changes)
    paid, dates = jnp.stack(claims) / law.discount, jnp.asarray(calendar.dates, faces.dtype)
    cleared = DatedClearing(
        equity=paid[0],
        debt=setting.by_rank(paid[1:]),
        value=paid.sum(axis=0),
        solvent=books.failure > calendar.last,
        deadweight_loss=books.lost / law.discount,
        default_time=jnp.append(dates, jnp.inf)[books.failure],
        loss_given_default=books.severity,
        dates=dates,
        rate=law.rate,
    )
    return law.spot * returns.prod(axis=0) / law.discount, cleared
