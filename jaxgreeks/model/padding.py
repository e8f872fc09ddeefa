"""Networks of several sizes through one compiled program, by adding firms that do nothing.

Such a firm has no debt, no holdings and next to no assets. It leaves clearing exactly as it was. A
simulation has more dimensions and so other draws, which moves its figures within their errors.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.market import Market, aligned, jump_kinds
from jaxgreeks.model.network import Holdings, Network, claim_holdings
from jaxgreeks.model.results import Greeks, SystemTotals
from jaxgreeks.model.sparse import SparseMatrix

T = TypeVar("T")

_SPOT = 1e-30  # not 0, since Greeks with default costs need every asset to have a density
_LEAST = 17  # firms; results are cut along axes of that length, which no count of replicates has
_size: ContextVar[int | None] = ContextVar("size", default=None)


@contextmanager
def padding_to(firms: int | None) -> Iterator[None]:
    """Within this block, :func:`padded` fills networks up to one size of at least ``firms``."""
    token = _size.set(firms)
    try:
        yield
    finally:
        _size.reset(token)


def fill(x: jax.Array | np.ndarray, size: int, value: float = 0.0, axes: int = 1) -> np.ndarray:
    """``x`` with ``value`` up to ``size`` on each of its last ``axes``. A number stays one."""
    if not np.ndim(x):
        return np.asarray(x)
    widths = [(0, 0)] * (np.ndim(x) - axes) + [(0, size - k) for k in np.shape(x)[-axes:]]
    return np.pad(np.asarray(x), widths, constant_values=value)


def _matrix(matrix: Holdings | None, size: int) -> Any:
    if not isinstance(matrix, SparseMatrix):
        return None if matrix is None else fill(matrix, size, axes=2)
    grown = matrix.to_scipy().copy()
    grown.resize((size, size))
    return grown


def _network(network: Network, size: int) -> Network:
    owned, *owed = (_matrix(matrix, size) for matrix in claim_holdings(network))
    recoveries = (network.recovery_external, network.recovery_interbank)
    external, interbank = (None if x is None else fill(x, size, 1) for x in recoveries)
    # A line break, which no name from a file has, keeps these apart from the firms'.
    more = (f"no\nfirm {k}" for k in range(size - network.n_firms))
    return Network(
        fill(network.debt, size),
        owed[0] if network.debt.ndim == 1 or owed[0] is None else owed,
        owned,
        recovery_external=external,
        recovery_interbank=interbank,
        names=network.names and (*network.names, *more),
    )


def _market(market: Market, size: int) -> Market:
    correlation: Any = market.correlation
    if isinstance(correlation, Factors):
        correlation = Factors(fill(np.asarray(correlation.loadings).T, size).T)
    elif isinstance(correlation, jax.Array) and correlation.ndim:
        correlation = fill(np.asarray(correlation), size, axes=2)
        np.fill_diagonal(correlation, 1)
    jumps = [
        Jumps(fill(x.intensity, size), fill(x.mean, size), fill(x.deviation, size), x.common)
        for x in jump_kinds(market)
    ]
    spot, volatility = fill(market.spot, size, _SPOT), fill(market.volatility, size, 0.01)
    return Market(spot, volatility, market.rate, market.maturity, correlation, jumps=jumps)


class Padding:
    """How one network is filled up. Outside :func:`padding_to`, nothing changes.

    Args:
        markets: Those that it will be priced in.
        other_axes: The lengths of other axes of the results, which the size must differ from.
    """

    def __init__(
        self, network: Network, *markets: Market, other_axes: tuple[int, ...] = ()
    ) -> None:
        self._given, self.firms = network, network.n_firms
        self.size, wanted = self.firms, _size.get()
        # More firms cannot share a negative correlation, which is limited by their number.
        opposed = wanted is not None and any(
            isinstance(x.correlation, jax.Array)
            and not x.correlation.ndim
            and float(x.correlation) < 0
            for x in markets
        )
        if wanted is not None and not opposed and network.asset_holdings is None:
            self.size = max(wanted, _LEAST)
            classes = network.debt.size // self.firms
            while self.size in (*other_axes, classes, classes + 1):
                self.size += 1
        self.network = network if self.size == self.firms else _network(network, self.size)

    def market(self, market: Market) -> Market:
        if self.size == self.firms:
            return market
        return _market(aligned(market, self._given), self.size)

    def array(self, x: T, value: float = 0.0) -> T | np.ndarray:
        """One value for each firm, filled up; anything else as it is."""
        if isinstance(x, np.ndarray | jax.Array) and self.size > self.firms:
            return fill(x, self.size, value)
        return x

    def trim(self, result: T) -> T:
        """``result`` on the host, without the further firms."""
        if self.size == self.firms:
            return result

        def cut(x: np.ndarray) -> np.ndarray:
            return x[tuple(slice(self.firms if k == self.size else k) for k in np.shape(x))]

        trimmed = jax.tree.map(lambda x: cut(x) if eqx.is_array(x) else x, jax.device_get(result))
        return jax.tree.map(self._mean_delta, trimmed, is_leaf=lambda x: isinstance(x, Greeks))

    def _mean_delta(self, result: object) -> object:
        """The system's Delta is a mean over the assets, in which each further one counts as 1."""
        if not isinstance(result, Greeks):
            return result

        def without(totals: SystemTotals, extra: int) -> SystemTotals:
            return replace(totals, delta=(totals.delta * self.size - extra) / self.firms)

        stderr = replace(result.stderr, system=without(result.stderr.system, 0))
        return replace(result, system=without(result.system, self.size - self.firms), stderr=stderr)


def padded(function: Callable[..., T], network: Network, market: Market, **options: object) -> T:
    """``function(network, market, **options)``, at the common size, with any ``drift``."""
    padding = Padding(network, market)
    if "drift" in options:
        options["drift"] = padding.array(options["drift"])
    return padding.trim(function(padding.network, padding.market(market), **options))
