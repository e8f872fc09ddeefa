"""What a contract sees of paths that were followed through the dates."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block
from jaxgreeks.assets.law import Law
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.model.results import DatedClearing
from jaxgreeks.multiperiod import steps
from jaxgreeks.multiperiod.books import Books, Calendar, follow, paid_out

ON_PATHS = DatedClearing(-1, -1, -1, -1, -1, -1, -1, None, None)  # type: ignore[arg-type]
"""The axes for ``vmap``: all paths share the dates and the rate."""


def seen_at_maturity(
    system: System, law: Law, calendar: Calendar, books: Books, ranked: bool
) -> DatedClearing:
    """The last ``books`` in the money of maturity, with the paths last."""
    paid = jnp.stack(paid_out(calendar, calendar.faces(system, law.rate), books)) / law.discount
    dates = jnp.asarray(calendar.dates, paid.dtype)
    return DatedClearing(
        equity=paid[0],
        debt=paid[1:] if ranked else paid[1],
        value=paid.sum(axis=0),
        solvent=books.failure > calendar.last,
        deadweight_loss=books.lost / law.discount,
        default_time=jnp.append(dates, jnp.inf)[books.failure],
        loss_given_default=books.severity,
        dates=dates,
        rate=law.rate,
    )


def dated_outcomes(
    setting: Setting, calendar: Calendar, barrier: Array, returns: steps.Returns
) -> tuple[Block, DatedClearing]:
    """The external assets at maturity on paths with these ``returns``, and the clearing."""
    system, law = setting.system, setting.law
    faces = calendar.faces(system, law.rate)
    barrier = jnp.reshape(jax.lax.stop_gradient(barrier), (-1, 1)).astype(faces.dtype)
    changes = steps.changes(system, law.spot, returns)
    books, _, _ = follow(system, calendar, faces, barrier, system.external(law.spot), changes)
    cleared = seen_at_maturity(system, law, calendar, books, setting.ranked)
    return law.spot * returns.prod(axis=0) / law.discount, cleared
