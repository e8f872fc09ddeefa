"""Which holdings matter most: the gradient of system risk in every link."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Holdings, Network, claim_holdings
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.results import Claims
from jaxgreeks.model.sparse import SparseMatrix, pattern_of
from jaxgreeks.pricing.price import price
from jaxgreeks.pricing.request import make_request
from jaxgreeks.risk.market_values import by_claim
from jaxgreeks.risk.price_slopes import in_holdings
from jaxgreeks.sampling.options import SamplingOptions


class Link(NamedTuple):
    """One holding and its effect on system risk.

    Attributes:
        holder: The number of the firm that holds the claim.
        issuer: The number of the firm that issued it.
        kind: ``"debt"`` or ``"equity"``.
        rank: The rank of the debt, 0 for senior; ``None`` for equity and for debt without ranks.
        fraction: The share of the claim that is held.
        gradient: The derivative of system risk in ``fraction``.
        stderr: The standard error of ``gradient``.
    """

    holder: int
    issuer: int
    kind: str
    rank: int | None
    fraction: float
    gradient: float
    stderr: float


class LinkImportance(Printed):
    """The gradient of system risk, in the form of the network's holdings.

    Attributes:
        debt_holdings: For dense holdings every entry, absent links included; for sparse ones the
            stored entries; ``None`` if the network has no such holdings.
        equity_holdings: The same for equity.
        stderr: The standard errors of both.
    """

    debt_holdings: Holdings | tuple[SparseMatrix, ...] | None
    equity_holdings: Holdings | None
    stderr: "LinkImportance"
    _network: Network = eqx.field(repr=False)

    def top(self, count: int | None = 10) -> list[Link]:
        """The ``count`` links, or all, with the largest ``fraction * gradient`` in size.

        To first order, system risk changes by minus that product if the holder loses the claim.
        """
        if count is not None and count < 0:
            raise ValueError(f"count is {count}; it cannot be negative")
        ranked = self._network.debt.ndim == 2
        sources = [_with_holdings(self._network, _holdings(x)) for x in (self, self.stderr)]
        links = []
        for claim, matrices in enumerate(
            zip(*map(claim_holdings, (self._network, *sources)), strict=True)
        ):
            if matrices[0] is not None:
                kind, rank = "debt" if claim else "equity", claim - 1 if claim and ranked else None
                links += [
                    Link(holder, issuer, kind, rank, *numbers)
                    for holder, issuer, *numbers in _largest(matrices, count)
                ]
        return sorted(links, key=lambda link: -abs(link.fraction * link.gradient))[:count]


def link_importance(
    network: Network,
    market: Market,
    *,
    risk: Callable[[Claims], Array] | None = None,
    **options: Unpack[SamplingOptions],
) -> LinkImportance:
    """The derivative of system risk in each holding, with everything else fixed.

    A larger holding is a gift to its holder from outside investors, so it lowers creditors' loss:
    the more negative the derivative, the more the system leans on that link. The sampling
    arguments are those of :func:`jaxgreeks.price`.

    Args:
        risk: A differentiable function from the prices to one number. By default, creditors'
            expected loss: the present value of all nominal debt, less its price.
    """
    request = make_request(network, market, options)
    holdings = _holdings(network)
    if not jax.tree.leaves(holdings):
        return _result(holdings, holdings, network)
    if risk is None:
        none = jnp.zeros(network.n_firms, network.debt.dtype)
        direction = Claims(none, -jnp.ones_like(network.debt), none)
    else:
        direction = jax.grad(risk)(price(network, market, **options))
    found = in_holdings(request, by_claim(direction) + direction.value)
    return _result(_holdings(found.mean), _holdings(found.stderr), network)


def _holdings(source: Any) -> tuple[PyTree, PyTree]:
    return source.debt_holdings, source.equity_holdings


def _with_holdings(network: Network, holdings: tuple[PyTree, PyTree]) -> Network:
    """``network`` with other arrays in the place of its holdings, unchecked."""
    return eqx.tree_at(lambda n: jax.tree.leaves(_holdings(n)), network, jax.tree.leaves(holdings))


def _result(
    mean: tuple[PyTree, PyTree], error: tuple[PyTree, PyTree], network: Network
) -> LinkImportance:
    stderr = LinkImportance(*error, None, network)  # type: ignore[arg-type]
    return replace(stderr, debt_holdings=mean[0], equity_holdings=mean[1], stderr=stderr)


def _largest(matrices: tuple[Any, ...], count: int | None) -> list[tuple[Any, ...]]:
    """Row, column and the entries of the holdings, gradient and error, for the top links."""
    if isinstance(matrices[0], SparseMatrix):
        pattern = pattern_of(matrices[0])
        columns = [pattern.row, pattern.col, *(np.asarray(matrix.data) for matrix in matrices)]
    else:
        where = np.nonzero(np.asarray(matrices[0]))
        columns = [*where, *(np.asarray(matrix)[where] for matrix in matrices)]
    order = np.argsort(-np.abs(columns[2] * columns[3]), kind="stable")[:count]
    return list(zip(*(column[order].tolist() for column in columns), strict=True))
