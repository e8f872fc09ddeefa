"""Who passes losses on, in money: each firm, and each holding.

For a fall of 1% in external assets ``a``, and to first order::

    spillover[j] = 0.01 a[j] (total Delta[j] - 1)
    transmitted loss[i, j] = 0.01 M[i, j] sum_k a[k] d price[j] / d a[k]

where firm ``i`` holds the share ``M[i, j]`` of a claim on ``j``. Value is conserved, so without
default costs the spillovers and the transmitted losses have the same sum.
"""

from typing import NamedTuple, TypeVar, Unpack

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.model.results import Estimate, Greeks
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.pricing.request import make_request
from jaxgreeks.risk.market_values import column_sums
from jaxgreeks.risk.price_slopes import along_spot
from jaxgreeks.sampling.options import SamplingOptions

FALL = 0.01
Amounts = TypeVar("Amounts", Array, np.ndarray)


class Transmission(NamedTuple):
    """One holding, and the loss that it carries from the issuer to the holder.

    Attributes:
        holder: The number of the firm that holds the claim.
        issuer: The number of the firm that issued it.
        kind: ``"debt"`` or ``"equity"``.
        rank: The rank of the debt, 0 for senior; ``None`` for equity and for debt without ranks.
        fraction: The share of the claim that is held.
        loss: The fall in the holding's price when all external assets fall by 1%.
        stderr: The standard error of ``loss``.
    """

    holder: int
    issuer: int
    kind: str
    rank: int | None
    fraction: float
    loss: float
    stderr: float


def spillover(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> Estimate:
    """The loss beyond each external asset itself when it falls by 1%, in money, ``[assets]``.

    It is ``0.01 * spot * (total Delta - 1)``: what firms lose on their claims on each other, and
    any further default costs, to first order. For a shared asset, the units that the firms hold
    take the place of 1. The sampling arguments are those of :func:`jaxgreeks.price`.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[700.0, 900.0], volatility=0.4)
        >>> network = jg.Network(debt=1000.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> beyond = jg.risk.spillover(network, market, key=key)
        >>> print(f"{beyond.mean[0]:.1f}")  # on top of the 7 that the first firm loses
        0.5
    """
    totals = total_greeks(network, market, **options)
    return spillover_from(network, aligned(market, network).spot, totals)


def loss_from(spot: Array | np.ndarray, delta: Amounts) -> Amounts:
    """What a Delta comes to in money when its asset falls by 1%. Its error scales alike."""
    return FALL * spot * delta  # type: ignore[return-value]


def spillover_of(spot: Array | np.ndarray, total_delta: Amounts, units: ArrayLike = 1) -> Amounts:
    """The loss beyond that on the ``units`` of each asset that the firms hold themselves."""
    return loss_from(spot, total_delta - units)  # type: ignore[return-value]


def spillover_from(network: Network, spot: Array | np.ndarray, totals: Greeks) -> Estimate:
    """:func:`spillover` from total Greeks that are already known."""
    held = network.asset_holdings
    units = 1 if held is None else column_sums(held, network.n_assets)
    mean = spillover_of(spot, totals.delta.value, units)
    return Estimate(mean, loss_from(spot, totals.stderr.delta.value))


def claim_losses(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> Estimate:
    """The fall in each price when all assets fall by 1%, ``[equity and ranks, firms]``."""
    slope = along_spot(make_request(network, market, options))
    return Estimate(FALL * slope.mean, FALL * slope.stderr)


def transmitted_losses(
    network: Network, market: Market, *, top: int | None = 10, **options: Unpack[SamplingOptions]
) -> list[Transmission]:
    """The holdings on which firms lose most when all external assets fall by 1%.

    A loan transmits much if it is large and its borrower is near default. The losses are to first
    order, and include what reaches the issuer from other firms. The sampling arguments are those
    of :func:`jaxgreeks.price`.

    Args:
        top: How many holdings to return, or ``None`` for all.
    """
    import scipy.sparse  # here, since it is slow to load and the ``greeks`` command needs none

    if top is not None and top < 0:
        raise ValueError(f"top is {top}; it cannot be negative")
    holdings, found = claim_holdings(network), []
    if all(held is None for held in holdings):
        return []
    losses = jax.device_get(claim_losses(network, market, **options))
    for claim, held in enumerate(holdings):
        if held is None:
            continue
        matrix = held.to_scipy() if isinstance(held, SparseMatrix) else np.asarray(held)
        holder, issuer, share = scipy.sparse.find(matrix)
        loss, error = (share * x[claim, issuer] for x in (losses.mean, losses.stderr))
        kind = "debt" if claim else "equity"
        rank = claim - 1 if claim and network.debt.ndim == 2 else None
        order = np.argsort(-loss, kind="stable")[:top]
        parts = (x[order].tolist() for x in (holder, issuer, share, loss, error))
        found += [Transmission(i, j, kind, rank, *rest) for i, j, *rest in zip(*parts, strict=True)]
    return sorted(found, key=lambda link: -link.loss)[:top]
