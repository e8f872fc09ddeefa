"""Control variates from stand-alone Merton claims.

A firm whose income ``y`` from other firms is fixed is a Merton firm. Take for ``y`` the income
after one round of defaults, which does not depend on the firm's own asset ``a``. With ``m`` its
median::

    control = payoff(a, y) - E[payoff(a, y) | others] + E[payoff(a, m) | others]

The first two terms have the same mean, so that of the control is the Merton price at ``m``. Payoff
less control leaves the own asset integrated out, and little but later rounds to sample.

``y`` carries no derivative in the market, so the control acts only on Greeks in a firm's own asset.
A control on cross Greeks would leave them an error that is too rare for any run to measure.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import Block
from jaxgreeks.assets.lognormal import Put, certain_put, given_above, lognormal_put
from jaxgreeks.clearing.equation import payouts, waterfall
from jaxgreeks.clearing.holdings import Dense
from jaxgreeks.clearing.system import System
from jaxgreeks.estimators.boundaries import Boundaries
from jaxgreeks.estimators.payoffs import Payoffs
from jaxgreeks.estimators.setting import Paths, Setting


def merton(system: System, put: Callable[[Array], Put], income: Array) -> Payoffs:
    """Mean losses of firms with a fixed ``income``, from the puts on their assets.

    With default costs this is the continuous part, without :func:`step_at_default`. Equity is left
    out, since it follows from the conservation of value.
    """
    boundary = system.total_debt - income
    last, deadweight = put(boundary), None
    alpha, beta = system.recovery or (1.0, 1.0)
    strikes = [level - income for level in system.boundaries()[:-1]]
    if system.recovery is not None:
        unit, deadweight = jnp.where(alpha > 0, alpha, 1), (alpha - 1) * last.value
        strikes = [jnp.minimum((k + (1 - beta) * income) / unit, boundary) for k in strikes]
    shortfall = jnp.stack([*(put(strike).value for strike in strikes), last.value])
    loss = alpha * (jnp.diff(shortfall, axis=0, prepend=0) if strikes else shortfall)
    return Payoffs(None, loss, last.probability, deadweight)


def step_at_default(system: System, income: Array) -> Payoffs:
    """How much default costs change a stand-alone firm's losses at its boundary."""
    assert system.recovery is not None
    alpha, beta = system.recovery
    edge = jnp.maximum(system.total_debt - income, 0)
    funds = jnp.minimum(alpha * edge + beta * income, system.total_debt)
    loss = system.debt - jnp.stack(waterfall(system.debt, funds)[1:])
    return Payoffs(None, loss, jnp.zeros_like(funds), loss.sum(axis=0))


def first_round_income(setting: Setting, assets: Block) -> Block:
    """Income after one round of defaults, in which every issuer has its median income."""
    assert setting.pilot is not None
    nominal = setting.system.nominal_income()
    system, assets = jax.lax.stop_gradient((setting.system, assets))
    equity, *debt = payouts(system, assets, assets + setting.pilot.median_income(system))
    changes = [equity, *(paid - system.debt[rank] for rank, paid in enumerate(debt))]
    # A finite difference in the diagonal must not let a firm's own asset in.
    pairs = zip(system.holdings, system.held_only(changes), strict=True)
    own = sum(jnp.diagonal(m.matrix)[:, None] * x for m, x in pairs if isinstance(m, Dense))
    return nominal + (system.income(changes) - own)


def control_mean(setting: Setting) -> tuple[Payoffs, Array | bool]:
    """The Merton claims at the median income, and for which firms they are known exactly."""
    assert setting.pilot is not None
    system, law = setting.system, setting.law
    median = setting.pilot.median_income(system)
    exact = law.put(median)[1]
    return merton(system, lambda strike: law.put(strike)[0], median) * exact, exact


def oversampling(boundaries: Boundaries | None, income: Block | None) -> Block | None:
    """How much more than its mean of 1 the weight of a visit would be, if each firm had ``income``:
    a boundary is visited only from its solvent side, and in a large network only by chance."""
    if boundaries is None or income is None:
        return None
    line = boundaries.line
    boundary = line.system.total_debt - jax.lax.stop_gradient(income)
    weight, _ = given_above(line.forward, line.deviation, boundary, line.amount >= boundary)
    return weight * boundaries.visits.weight - 1


def sampled_control(
    setting: Setting, paths: Paths, income: Block, oversampled: Block | None
) -> Payoffs:
    """The control on each path. Each firm's entry moves only with its own asset.

    Args:
        oversampled: From :func:`oversampling`. It has mean 0, and so has this multiple of the
            stand-alone boundary term.
    """
    assert setting.pilot is not None
    system, law = setting.system, setting.law
    given_others = partial(lognormal_put, *law.given_others(paths.shocks))
    integrated = merton(system, given_others, income)
    median = merton(system, given_others, setting.pilot.median_income(system))
    if law.jumps:
        median *= control_mean(jax.lax.stop_gradient(setting))[1]
    control = merton(system, partial(certain_put, law.assets(paths.shocks)), income)
    control += median - integrated
    if oversampled is None:
        return control
    moving = integrated.default - jax.lax.stop_gradient(integrated.default)
    return control + step_at_default(system, income) * (oversampled * moving)
