"""Prices with their derivatives in spot and volatility: block by block, and then corrected.

The correction of ``sums`` is linear in the controls, and each control moves with one asset only. So
a block needs just the diagonal of the controls' Jacobian, and the correction's gains are applied
once, at the end.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import record
from jaxgreeks.assets.law import Law
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.conservation import Controls, corrections, errors, known_means
from jaxgreeks.estimators.controls import oversampling
from jaxgreeks.estimators.jacobians import Matrices
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.rare_events import Encounters, encounters, with_pseudo_events
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import (
    ClearedBlock,
    Sums,
    assumed_income,
    block_sums,
    control_sums,
    corrected_sums,
)

Differentiate = Callable[[Setting, Paths], tuple[ClearedBlock, Matrices]]


@record
class Sample:
    """A block's sums, and their derivatives.

    Attributes:
        jacobians: Of the payoffs' claims. For totals, the firms are summed into one.
        slopes: Of the controls, each in the spot and volatility of its own row.
        activity: Of all sums, in the chance of jumps.
    """

    sums: Sums
    jacobians: Matrices
    slopes: Controls | None
    activity: Sums | None
    encounters: Encounters | None


def activity_sums(setting: Setting, paths: Paths, cleared: Settlement) -> Sums | None:
    """The derivative of a block's sums in the chance of jumps, if there are any."""
    if not setting.law.jumps:
        return None

    def sums(activity: Array) -> Sums:
        return block_sums(setting.with_law(activity=activity), paths, cleared)

    return jax.jvp(sums, (setting.law.activity,), (setting.law.activity,))[1]


def sample(differentiate: Differentiate, setting: Setting, paths: Paths) -> Sample:
    """Everything that Greeks need from one block."""
    paths = paths.frozen(setting.law)
    block, jacobians = differentiate(setting, paths)
    payoffs, cleared = block.payoffs, block.settlement
    income = assumed_income(setting, cleared)
    oversampled = oversampling(block.boundaries, income)
    controls, slopes = setting.law.own_derivatives(
        lambda law: control_sums(replace(setting, law=law), paths, income, oversampled)
    )
    met = None if setting.pilot is None else encounters(setting, paths, cleared, income)
    return Sample(
        Sums(payoffs, controls), jacobians, slopes, activity_sums(setting, paths, cleared), met
    )


def _correct_jacobians(setting: Setting, total: Sample, count: Array) -> Matrices:
    if total.slopes is None:
        return total.jacobians

    def known(law: Law) -> Controls:
        return known_means(replace(setting, law=law))

    error = errors(setting.law.own_derivatives(known)[1], total.slopes, count)
    _, claims, rows, _, _ = total.jacobians.shape
    firms, dtype = setting.system.firms, count.dtype

    # Each column of the transposed correction gives the gains for one row of the Jacobians.
    blank = jax.tree.map(lambda x: jnp.zeros((*x.shape[1:-1], claims * rows), dtype), error)
    _, pull = jax.vjp(lambda e: jnp.stack(corrections(setting, e).claims()), blank)
    chosen = jnp.eye(claims * rows, dtype=dtype).reshape(claims, rows, -1)
    (gains,) = pull(jnp.broadcast_to(chosen, (claims, firms, claims * rows)))

    pairs = [(gains.assets, error.assets)]
    if error.merton is not None:
        pairs += [(gains.merton.loss[r], error.merton.loss[:, r]) for r in range(claims - 1)]
        if error.merton.deadweight is not None:
            pairs.append((gains.merton.deadweight, error.merton.deadweight))
    terms = (gain.T.reshape(claims, rows, -1, 1) * slope[:, None, None] for gain, slope in pairs)
    return sum(terms, total.jacobians)


def corrected(
    setting: Setting, total: Sample, count: Array
) -> tuple[Payoffs, Payoffs | None, Matrices]:
    """Each group's estimate, its derivative in the chance of jumps, and its Jacobians."""
    if total.encounters is not None and setting.has_merton_controls:
        controls, slopes = with_pseudo_events(
            setting, total.encounters, total.sums.controls, total.slopes
        )
        total = replace(total, sums=replace(total.sums, controls=controls), slopes=slopes)

    def at(activity: Array, sums: Sums) -> Payoffs:
        return corrected_sums(setting.with_law(activity=activity), sums, count)

    one = setting.law.activity
    if total.activity is None:
        payoffs, activity = at(one, total.sums), None
    else:
        payoffs, activity = jax.jvp(at, (one, total.sums), (one, total.activity))
    return payoffs, activity, _correct_jacobians(setting, total, count)
