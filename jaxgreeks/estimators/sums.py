"""The estimate: a weighted sum of payoffs over the paths, corrected by the controls' errors.

::

    estimate = sum(weight * payoffs(clear(assets))) + corrections(known means - sampled controls)

The sums are taken block by block, and the correction once, at the end.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, record
from jaxgreeks.clearing.clear import Settlement, settle
from jaxgreeks.estimators.boundaries import Boundaries
from jaxgreeks.estimators.conservation import Controls, corrections, errors, known_means, with_step
from jaxgreeks.estimators.controls import first_round_income, oversampling, sampled_control
from jaxgreeks.estimators.payoffs import Payoffs, realised
from jaxgreeks.estimators.setting import Paths, Setting


@record
class Sums:
    """Sums over the paths of each group. Every array ends in ``[rows, groups]``."""

    payoffs: Payoffs
    controls: Controls | None


@record
class ClearedBlock:
    """A cleared block: its sums of payoffs, and with default costs the visits to its boundaries."""

    settlement: Settlement
    payoffs: Payoffs
    boundaries: Boundaries | None


def clear_paths(setting: Setting, paths: Paths) -> Settlement:
    """Clear the network on every path."""
    return settle(setting.system, setting.law.assets(paths.shocks))


def payoff_sums(setting: Setting, paths: Paths, cleared: Settlement) -> Payoffs:
    """The sums of the payoffs."""
    return paths.fold(realised(setting.system, cleared), paths.weight_under(setting.law))


def assumed_income(setting: Setting, cleared: Settlement) -> Block | None:
    """The income that the Merton controls assume, if there are any."""
    return first_round_income(setting, cleared.external) if setting.has_merton_controls else None


def control_sums(
    setting: Setting, paths: Paths, income: Block | None, oversampled: Block | None = None
) -> Controls | None:
    """The sums of the controls, if there are any."""
    if setting.pilot is None:
        return None
    merton = None if income is None else sampled_control(setting, paths, income, oversampled)
    controls = Controls(setting.law.assets(paths.shocks), jnp.ones_like(paths.weight)[None], merton)
    return paths.fold(controls, paths.weight_under(setting.law))


def block_sums(
    setting: Setting, paths: Paths, cleared: Settlement, boundaries: Boundaries | None = None
) -> Sums:
    """The sums of the payoffs and of the controls."""
    income = assumed_income(setting, cleared)
    controls = control_sums(setting, paths, income, oversampling(boundaries, income))
    return Sums(payoff_sums(setting, paths, cleared), controls)


def corrected_sums(setting: Setting, sums: Sums, count: Array) -> Payoffs:
    """The corrected sums of groups of ``count`` paths."""
    if sums.controls is None:
        return sums.payoffs
    error = with_step(setting, errors(known_means(setting), sums.controls, count))
    return sums.payoffs + corrections(setting, error)


def present_values(setting: Setting, payoffs: Payoffs, count: Array) -> list[Array]:
    """Discounted sums for equity and for each rank of debt, ``[firms, groups]``."""
    paid = replace(payoffs, loss=payoffs.loss - count * setting.system.debt)
    return [setting.law.discount * claim for claim in paid.claims()]
