"""The equation of a stress test. Every array is ``[firms or markets, scenarios]``.

With the loss ``L`` on claims on other firms and the discounts ``x`` on securities ``S``::

    net worth = initial net worth - shock - L - S x
    L = debt holdings @ (debt * (1 - valuation(net worth))) + equity holdings @ fall in equity
    x = impact(amounts sold(net worth, x))

Both right-hand sides rise with ``L`` and ``x``. So steps from no loss end at the best equilibrium,
and steps from total loss at the worst (Tarski's theorem).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxgreeks._base.arrays import matmul
from jaxgreeks.clearing.system import System
from jaxgreeks.stress.fire_sales import FireSales, amounts_sold, discounts
from jaxgreeks.stress.fixed_point import Iterate, fixed_point
from jaxgreeks.stress.valuations import Borrowers, Valuation


def _held(system: System, equity: Array, debts: Sequence[Array] | Array) -> Array:
    """Each firm's share of the amounts ``equity`` and ``debts`` of the others."""
    return jnp.zeros_like(equity) + system.income([equity, *debts])


def book_net_worth(system: System, external: Array) -> tuple[Array, Array]:
    """Net worth with loans at face value, and whether it failed to settle."""
    own = external - system.total_debt

    def step(state: Iterate) -> Iterate:
        return (own + _held(system, jnp.maximum(state[0], 0), system.debt),)

    (net_worth,), moving = fixed_point(step, (own,), [system.total_debt])
    return net_worth, moving


@dataclass(frozen=True)
class LossMap:
    """The equation for given shocks. Its state is ``(L,)``, or ``(L, x)`` with fire sales.

    Attributes:
        terms: The fields of :class:`Borrowers` that stay the same in every round.
        external: External assets before the shock.
        initial: Net worth before the shock.
    """

    system: System
    valuation: Valuation
    terms: dict[str, Any]
    sales: FireSales | None
    external: Array
    initial: Array
    shock: Array

    def fire_sale_loss(self, state: Iterate) -> Array:
        """``S x``, but no more than the external assets that the shock left."""
        if self.sales is None:
            return jnp.zeros_like(self.shock)
        loss, left = matmul(self.sales.securities, state[1]), self.external - self.shock
        return jnp.where(loss > left, left, loss)

    def net_worth(self, state: Iterate) -> Array:
        return self.initial - self.shock - state[0] - self.fire_sale_loss(state)

    def loan_values(self, state: Iterate) -> list[Array]:
        """The value of each rank of debt, as a share of its face value."""
        net_worth, values = self.net_worth(state), []
        for nominal, level in zip(self.system.debt, self.system.boundaries(), strict=True):
            firm = Borrowers(
                net_worth=net_worth,
                initial_net_worth=self.initial,
                external_assets=self.external - self.shock - self.fire_sale_loss(state),
                debt=jnp.where(nominal > 0, nominal, 1),
                senior_debt=level - nominal,
                junior_debt=self.system.total_debt - level,
                **self.terms,
            )
            value = jnp.asarray(self.valuation(firm), net_worth.dtype)
            values.append(jnp.where(nominal > 0, value, jnp.ones_like(net_worth)))
        return values

    def sold(self, state: Iterate) -> tuple[Array, Array]:
        """The share of its securities that each firm sells, and the total in each market."""
        assert self.sales is not None
        return amounts_sold(self.sales, self.system.total_debt, self.net_worth(state), state[1])

    def step(self, state: Iterate) -> Iterate:
        """One round. It works in losses, so that no shock gives exactly no loss."""
        values = zip(self.system.debt, self.loan_values(state), strict=True)
        on_equity = jnp.maximum(self.initial, 0) - jnp.maximum(self.net_worth(state), 0)
        loss = _held(self.system, on_equity, [debt * (1 - value) for debt, value in values])
        if self.sales is None:
            return (loss,)
        return loss, discounts(self.sales, self.sold(state)[1])

    def scales(self) -> list[Any]:
        """What each part of the state is measured against: the firm's claims, and 100%."""
        claims = _held(self.system, jnp.maximum(self.initial, 0), self.system.debt)
        return [claims] if self.sales is None else [claims, 1.0]

    def _least_loss(self) -> Array:
        """0, or less where a negative shock raises the value of shares that other firms hold."""
        zero = jnp.zeros_like(self.shock)
        if not self.system.equity_is_held:
            return zero
        most = book_net_worth(self.system, self.external - jnp.minimum(self.shock, 0))[0]
        gain = jnp.maximum(most, 0) - jnp.maximum(self.initial, 0)
        loss = _held(self.system, -gain, [zero] * len(self.system.debt))
        return jnp.where((self.shock < 0).any(axis=0, keepdims=True), loss, 0)

    def settle(self, worst: Bool[Array, ""]) -> tuple[Iterate, Array]:
        """The best or the worst equilibrium, and whether it failed to settle."""
        start: Iterate = (jnp.where(worst, self.scales()[0], self._least_loss()),)
        if self.sales is not None:
            shape = (self.sales.securities.shape[1], self.shock.shape[1])
            start += (jnp.full(shape, worst, self.shock.dtype),)
        return fixed_point(self.step, jax.lax.stop_gradient(start), self.scales())
