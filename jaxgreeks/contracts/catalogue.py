"""Ready-made contracts. Each is a pytree, so ``jax.vmap`` and ``jax.grad`` reach its arrays."""

from collections.abc import Iterable
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import as_floats, is_traced, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.contracts.outcomes import share_lost
from jaxgreeks.model.lookup import Item, locate
from jaxgreeks.model.network import Network, per_firm
from jaxgreeks.model.results import Clearing, DatedClearing
from jaxgreeks.sampling.options import whole_number

Firms = str | int | Iterable[str | int]


def _indices(network: Network, firms: Firms, argument: str) -> Int[Array, "*firms"]:
    """The position of one firm, or those of several."""
    if is_traced(firms):
        raise TypeError(f"{argument} must be known before compilation; pass a list to price many")
    given = firms.tolist() if isinstance(firms, Array | np.ndarray) else firms
    if isinstance(given, str) or not isinstance(given, Iterable):
        return jnp.asarray(locate(network, argument, given, "firm")[0], jnp.int32)
    return jnp.array([locate(network, argument, x, "firm")[0] for x in given], jnp.int32)


def _number(value: Numbers, argument: str, low: float = -np.inf, high: float = np.inf) -> Array:
    number = as_floats(value, argument)
    if not is_traced(number) and not np.all(
        np.isfinite(number) & (low <= number) & (number <= high)
    ):
        within = f"between {low:g} and {high:g}" if np.isfinite(high) else "finite"
        raise ValueError(f"{argument} is {number}; it must be {within}")
    return to_device(number)


def _dated(cleared: Clearing) -> DatedClearing:
    if not isinstance(cleared, DatedClearing):
        raise TypeError(
            "a premium needs the dates and the rate, which the result of clear lacks; use "
            "contracts.price or a hedging Problem"
        )
    return cleared


def _has_premium(spread: Array, cleared: Clearing) -> bool:
    """Without one, a contract can also be applied to the result of ``clear``."""
    return isinstance(cleared, DatedClearing) or is_traced(spread) or bool(np.any(spread))


def _loss_given_default(cleared: Clearing, debt: Array) -> Float[Array, " firms"]:
    if isinstance(cleared, DatedClearing):
        return cleared.loss_given_default
    return share_lost(cleared, debt)


class Bond(eqx.Module):
    """All of a firm's debt, which pays what its creditors get.

    Args:
        firm: A name or a position; ``(rank, firm)`` for one rank; or a list, for a vector.
    """

    firm: Int[Array, "*firms"]
    rank: int | None = eqx.field(static=True)

    def __init__(self, network: Network, firm: Firms) -> None:
        self.rank = None
        if isinstance(firm, tuple) and len(firm) == network.debt.ndim == 2:
            self.rank, firm = locate(network, "debt", cast(Item, firm), "firm")
        self.firm = _indices(network, firm, "firm")

    def __call__(self, assets: Array, cleared: Clearing) -> Array:
        ranks = jnp.atleast_2d(cleared.debt)
        return (ranks.sum(axis=0) if self.rank is None else ranks[self.rank])[self.firm]


class CDS(eqx.Module):
    """Protection on one unit of a firm's debt, less its premium.

    The loss is paid on the date of failure. The premium is paid on each date up to and including
    that one, so without a schedule once, at maturity.

    Args:
        firm: A name or a position, or a list for a vector.
        spread: The yearly premium.
        recovery: A fixed recovery. By default it is what the firm's creditors book.
    """

    firm: Int[Array, "*firms"]
    spread: Float[Array, "..."]
    recovery: Float[Array, "..."] | None
    _debt: Float[Array, " firms"]

    def __init__(
        self, network: Network, firm: Firms, spread: Numbers = 0.0, recovery: Numbers | None = None
    ) -> None:
        self.firm, self.spread = _indices(network, firm, "firm"), _number(spread, "spread")
        self.recovery = None if recovery is None else _number(recovery, "recovery", 0, 1)
        self._debt = jnp.atleast_2d(network.debt).sum(axis=0)

    def __call__(self, assets: Array, cleared: Clearing) -> Array:
        if self.recovery is None:
            loss = _loss_given_default(cleared, self._debt)[self.firm]
        else:
            loss = (1 - self.recovery) * ~cleared.solvent[self.firm]
        if not _has_premium(self.spread, cleared):
            return loss
        dated = _dated(cleared)
        time = dated.default_time[self.firm]
        return loss * dated.accrual(time) - self.spread * dated.annuity(time)


class NthToDefault(eqx.Module):
    """Pays 1 at maturity if at least ``n`` firms have defaulted.

    Args:
        firms: The names or positions of those that count; by default all.
        spread: A yearly premium, which is paid as that of a :class:`CDS`, up to the nth default.
    """

    firms: Int[Array, " firms"]
    spread: Float[Array, ""]
    n: int = eqx.field(static=True)

    def __init__(
        self, network: Network, n: int, firms: Firms | None = None, spread: Numbers = 0.0
    ) -> None:
        self.firms = _indices(network, range(network.n_firms) if firms is None else firms, "firms")
        self.n, self.spread = whole_number(n, "n"), _number(spread, "spread")
        if self.n > self.firms.size:
            raise ValueError(f"n is {n}, but only {self.firms.size} firms can default")

    def __call__(self, assets: Array, cleared: Clearing) -> Array:
        paid = jnp.where(jnp.sum(~cleared.solvent[self.firms]) >= self.n, 1.0, 0.0)
        if not _has_premium(self.spread, cleared):
            return paid
        dated = _dated(cleared)
        time = jnp.sort(jnp.ravel(dated.default_time[self.firms]))[self.n - 1]
        return paid - self.spread * dated.annuity(time)


class Tranche(eqx.Module):
    """Pays its part of the loss on a pool of the firms' debt, as a share of its own size.

    Args:
        attachment: The share of the pool that is lost before it loses anything.
        detachment: The share at which it has lost all.
        weights: How much of each firm the pool holds, ``[firms]``; by default its debt.
    """

    attachment: Float[Array, "..."]
    detachment: Float[Array, "..."]
    weights: Float[Array, " firms"]
    _debt: Float[Array, " firms"]

    def __init__(
        self,
        network: Network,
        attachment: Numbers,
        detachment: Numbers,
        weights: Numbers | None = None,
    ) -> None:
        self.attachment = _number(attachment, "attachment", 0, 1)
        self.detachment = _number(detachment, "detachment", 0, 1)
        self._debt = jnp.atleast_2d(network.debt).sum(axis=0)
        self.weights = to_device(
            per_firm(self._debt if weights is None else weights, "weights", network)
        )
        size = self.detachment - self.attachment
        if not is_traced(size) and np.any(size <= 0):
            raise ValueError(
                f"attachment is {attachment}; it must be below detachment, {detachment}"
            )
        if not is_traced(self.weights) and not np.any(self.weights):
            raise ValueError("weights are all 0, so the pool is empty")

    def __call__(self, assets: Array, cleared: Clearing) -> Array:
        loss = jnp.sum(self.weights * _loss_given_default(cleared, self._debt)) / self.weights.sum()
        return jnp.clip((loss - self.attachment) / (self.detachment - self.attachment), 0, 1)


class EquityOption(eqx.Module):
    """A European call, or put, on all of a firm's equity.

    Args:
        firm: A name or a position, or a list for a vector.
    """

    firm: Int[Array, "*firms"]
    strike: Float[Array, "..."]
    put: bool = eqx.field(static=True)

    def __init__(self, network: Network, firm: Firms, strike: Numbers, put: bool = False) -> None:
        self.firm, self.strike = _indices(network, firm, "firm"), _number(strike, "strike")
        self.put = bool(put)

    def __call__(self, assets: Array, cleared: Clearing) -> Array:
        gain = cleared.equity[self.firm] - self.strike
        return jnp.maximum(-gain if self.put else gain, 0)
