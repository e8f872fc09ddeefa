"""What the engine returns. With ranks, every ``debt`` and ``spread`` gains a rank axis."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgreeks.model.printing import Printed


class _Result(Printed):
    # Equinox inspects every attribute read for methods. Results have few, and many fields.
    __getattribute__ = object.__getattribute__


class Claims(_Result):
    """One quantity for the firms' equity, for their debt, and for their sum, ``value``."""

    equity: Float[Array, "..."]
    debt: Float[Array, "..."]
    value: Float[Array, "..."]


class Clearing(Printed):
    """What each claim pays at maturity.

    ``value`` is equity plus debt. ``deadweight_loss`` is what default costs destroy.
    """

    equity: Float[Array, "*batch firms"]
    debt: Float[Array, "..."]
    value: Float[Array, "*batch firms"]
    solvent: Bool[Array, "*batch firms"]
    deadweight_loss: Float[Array, "*batch firms"]


class DatedClearing(Clearing):
    """What a contract sees of one path: the clearing at maturity, and when firms failed.

    Amounts that were paid earlier have earned interest up to maturity.

    Attributes:
        default_time: In years from today; infinite for a survivor.
        loss_given_default: The share of its debt that a firm's creditors lose, as booked on that
            date; 0 for a survivor.
        dates: Those of the schedule. Without one, the maturity alone.
        rate: The interest rate.
    """

    default_time: Float[Array, " firms"]
    loss_given_default: Float[Array, " firms"]
    dates: Float[Array, " dates"]
    rate: Float[Array, ""]

    def accrual(self, time: Array) -> Array:
        """What 1 that is paid at ``time`` is worth at maturity; 1 for any later time."""
        if len(self.dates) == 1:
            return jnp.ones(jnp.shape(time), self.rate.dtype)
        return jnp.exp(self.rate * (self.dates[-1] - jnp.minimum(time, self.dates[-1])))

    def annuity(self, until: Array) -> Array:
        """What 1 a year is worth at maturity, if it is paid on each date up to the date ``until``.

        Each payment is for the time since the date before, so the first is always made.
        """
        payments = jnp.diff(self.dates, prepend=0.0) * self.accrual(self.dates)
        if len(self.dates) == 1:
            return jnp.broadcast_to(payments[0], jnp.shape(until))
        paid = jax.vmap(lambda date, payment: jnp.where(date <= until, payment, 0))
        return paid(self.dates, payments).sum(axis=0)


class SystemTotals(_Result):
    """Figures for the whole system, each one number.

    Attributes:
        equity: The sum of all equity prices.
        debt: The sum of all debt prices.
        defaults: The expected number of defaults.
        deadweight_loss: The present value of all default costs.
        delta: The mean over assets of the total Delta of value.
        vega: The change in the system's value when every volatility rises by one unit.
    """

    equity: Float[Array, ""]
    debt: Float[Array, ""]
    defaults: Float[Array, ""]
    deadweight_loss: Float[Array, ""]
    delta: Float[Array, ""]
    vega: Float[Array, ""]


class Greeks(_Result):
    """Prices and their first derivatives.

    Attributes:
        price: Today's prices, ``[firms]``.
        delta: Derivatives in spot: ``[firms, assets]``, or ``[assets]`` if summed over firms.
        vega: Derivatives in volatility, shaped like ``delta``.
        rho: Derivatives in the rate: ``[firms]``, or one number if summed over firms.
        theta: Minus the derivatives in maturity, shaped like ``rho``.
        default_probability: The risk-neutral probability of default, ``[firms]``.
        spread: The continuously compounded yield of debt over the rate; 0 without debt.
        deadweight_loss: The present value of each firm's default costs.
        system: Figures for the whole system.
        stderr: The standard error of each of the above, in the same layout.
        paths: The number of paths behind the estimates; 0 for a closed form.
    """

    price: Claims
    delta: Claims
    vega: Claims
    rho: Claims
    theta: Claims
    default_probability: Float[Array, "..."]
    spread: Float[Array, "..."]
    deadweight_loss: Float[Array, "..."]
    system: SystemTotals
    stderr: "Greeks"
    paths: int = eqx.field(static=True)


class SecondOrderGreeks(Printed):
    """Second derivatives of prices summed over firms.

    Each is ``[assets, assets]``, or ``[assets]`` when taken along a direction.

    Attributes:
        gamma: Twice in spot; cross-Gamma is off the diagonal.
        vanna: Entry ``[j, k]`` is the derivative in spot ``j`` and volatility ``k``.
        volga: Twice in volatility.
        stderr: The standard error of each of the above, in the same layout.
    """

    gamma: Claims
    vanna: Claims
    volga: Claims
    stderr: "SecondOrderGreeks"


class DatedGreeks(_Result):
    """The derivatives of a :class:`TermStructure` in spot or in volatility, with assets last.

    Each field has the firms' axis only with ``full``; otherwise it is summed over them.
    """

    equity: Float[Array, "*firms assets"]
    debt: Float[Array, "... assets"]
    value: Float[Array, "*firms assets"]
    deadweight_loss: Float[Array, "*firms assets"]
    default_probability: Float[Array, "dates *firms assets"]


class TermStructure(_Result):
    """Prices today, and credit risk by date, of firms that can fail before the last date.

    Attributes:
        equity: The price of each firm's equity.
        debt: That of its debt, with the rows of the network's.
        value: Their sum.
        deadweight_loss: The present value of its default costs, at any date.
        default_probability: The risk-neutral probability that it has failed by each date.
        cds_spread: The yearly premium for protection up to each date.
        delta: Derivatives in spot, or ``None`` if they were not asked for.
        vega: Derivatives in volatility.
        stderr: The standard error of each of the above, in the same layout.
        dates: Those of the schedule.
    """

    equity: Float[Array, " firms"]
    debt: Float[Array, "*classes firms"]
    value: Float[Array, " firms"]
    deadweight_loss: Float[Array, " firms"]
    default_probability: Float[Array, "dates firms"]
    cds_spread: Float[Array, "dates firms"]
    delta: DatedGreeks | None
    vega: DatedGreeks | None
    stderr: "TermStructure"
    dates: tuple[float, ...] = eqx.field(static=True)


class Estimate(Printed):
    """A Monte Carlo estimate and its standard error."""

    mean: Float[Array, "..."]
    stderr: Float[Array, "..."]

    def _errors(self) -> object:
        return {"mean": self.stderr}
