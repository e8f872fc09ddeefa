"""Pass the controls' errors on through the network, so that value is conserved.

Let ``e`` be the known mean of a control less its sampled mean, for each claim. Each firm's holders
would have received that too, so the corrections to the claims solve::

    correction = e + marginal * income(correction)

It is linear in errors of mean zero, so it adds no bias. The errors of a firm's claims add up to
that of its external assets, whose mean is known. So the heavy tail of equity cancels exactly, and
what remains to be sampled is bounded: the losses on debt.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block, record
from jaxgreeks.clearing.implicit import propagate
from jaxgreeks.estimators.controls import control_mean, step_at_default
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.setting import Setting


@record
class Controls:
    """Quantities with known means: the assets, the constant 1, and any Merton control."""

    assets: Block
    one: Block
    merton: Payoffs | None


def known_means(setting: Setting) -> Controls:
    """The means of the controls, in one column."""
    merton = control_mean(setting)[0] if setting.has_merton_controls else None
    return Controls(setting.law.forward, jnp.ones((1, 1), setting.law.spot.dtype), merton)


def errors(known: Controls, sampled: Controls, count: Array) -> Controls:
    """The known sums less the sampled ones."""
    return jax.tree.map(lambda mean, total: mean * count - total, known, sampled)


def with_step(setting: Setting, error: Controls) -> Controls:
    """Use the error in the default probability for the step that default costs cause.

    Boundary visits give the derivative of the step, so this control has none.
    """
    if setting.system.recovery is None or error.merton is None or setting.pilot is None:
        return error
    step = step_at_default(setting.system, setting.pilot.median_income(setting.system))
    return replace(error, merton=error.merton + jax.lax.stop_gradient(step * error.merton.default))


def _losses(setting: Setting, kept: Array | float, gain: Block) -> Payoffs:
    """The typical effect of a ``gain`` on losses, if a firm in default keeps the part ``kept``."""
    assert setting.pilot is not None
    in_default = setting.pilot.marginal[1:]
    deadweight = None
    if setting.system.recovery is not None:
        deadweight = (1 - kept) * in_default.sum(axis=0) * gain
    return Payoffs(None, -kept * in_default * gain, 0 * gain, deadweight)


def _with_equity(losses: Payoffs, gain: Block) -> Payoffs:
    """Equity gets what the creditors and default costs leave of a ``gain``."""
    destroyed = 0 if losses.deadweight is None else losses.deadweight
    return replace(losses, equity=gain + losses.loss.sum(axis=0) - destroyed)


def corrections(setting: Setting, error: Controls) -> Payoffs:
    """What to add to the sampled payoffs. It is linear in ``error``."""
    system, pilot = setting.system, setting.pilot
    assert pilot is not None
    alpha, beta = jax.lax.stop_gradient(system.recovery) or (1.0, 1.0)
    external, losses = system.external(error.assets), error.merton
    if losses is None:  # shared assets have a linear control, around the median scenario
        losses = _losses(setting, alpha, external - pilot.external * error.one)
        losses += replace(pilot.payoffs, equity=None) * error.one
    # The controls assume the median income, so only what a firm gets beyond that is passed on.
    median = pilot.median_income(system)
    own = _with_equity(losses, external + (median - system.total_debt) * error.one)
    gain = system.income(own.claims()) + (system.nominal_income() - median) * error.one

    def passed_on(income: Block) -> Payoffs:
        return _with_equity(_losses(setting, beta, income), income)

    slopes = passed_on(jnp.ones_like(system.total_debt)).claims()
    return own + passed_on(propagate(system, slopes, gain))
