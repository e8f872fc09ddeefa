"""Who owes what, and who holds whose equity and debt."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, broadcast, is_traced, to_device
from jaxgreeks._base.types import Numbers, ScipySparse
from jaxgreeks.model import validation
from jaxgreeks.model.labels import Names, by_name, common_labels, labels_of
from jaxgreeks.model.sparse import SparseMatrix, canonical, from_scipy, is_scipy

Holdings = Float[Array, "..."] | SparseMatrix
GivenHoldings = Numbers | ScipySparse | SparseMatrix


class Network(eqx.Module):
    """Firms with debt due at one maturity and shares in each other's equity and debt.

    In every matrix, entry ``[i, j]`` is the share of ``j`` held by firm ``i``. Matrices are dense
    arrays or SciPy sparse matrices. Scalars broadcast over firms. A pandas Series or DataFrame is
    matched by its labels, and plain arrays are taken to be in the order of the names.

    Args:
        debt: Total nominal debt, ``[firms]``, or ``[ranks, firms]`` with the senior rank first.
        debt_holdings: ``[firms, firms]``; with ranks, ``[ranks, firms, firms]`` or a list of one
            sparse matrix for each rank.
        equity_holdings: ``[firms, firms]``.
        asset_holdings: Units of each external asset held, ``[firms, assets]``. By default each
            firm holds one unit of an asset of its own.
        recovery_external: The part of its external assets that a firm in default can pay out.
        recovery_interbank: The same for what it receives from other firms. If both recoveries are
            1 there are no default costs, and both attributes are ``None``.
        names: A distinct label for each firm, for tables and messages. By default, the labels of
            the first argument that has any.
    """

    debt: Float[Array, "*ranks firms"]
    debt_holdings: Holdings | tuple[SparseMatrix, ...] | None
    equity_holdings: Holdings | None
    asset_holdings: Holdings | None
    recovery_external: Float[Array, " firms"] | None
    recovery_interbank: Float[Array, " firms"] | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    _asset_names: tuple[str, ...] | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        debt: Numbers,
        debt_holdings: GivenHoldings | Sequence[GivenHoldings] | None = None,
        equity_holdings: GivenHoldings | None = None,
        *,
        asset_holdings: GivenHoldings | None = None,
        recovery_external: Numbers | None = None,
        recovery_interbank: Numbers | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        given = None if names is None else validation.check_names(names)
        firms = common_labels(
            names if labels_of(names) else given,
            (debt, -1),
            *((matrix, axis) for axis in (-2, -1) for matrix in (debt_holdings, equity_holdings)),
            (asset_holdings, -2),
            (recovery_external, -1),
            (recovery_interbank, -1),
        )
        self.names = given if given is not None else firms and validation.check_names(firms)
        assets = labels_of(asset_holdings)
        self._asset_names = assets and validation.check_names(assets)
        label = validation.firm_label(self.names)
        debt = as_floats(by_name(debt, "debt", firms), "debt")
        owed = _read_ranks(by_name(debt_holdings, "debt_holdings", firms, firms))
        owned, external = (
            _read_matrix(by_name(matrix, argument, firms, columns), argument)
            for matrix, argument, columns in (
                (equity_holdings, "equity_holdings", firms),
                (asset_holdings, "asset_holdings", assets),
            )
        )

        if debt.ndim == 0:
            debt = broadcast(debt, _implied_shape(owed, owned, external, self.names))
        if debt.ndim > 2 or debt.size == 0:
            raise ValueError(f"debt must have shape [firms] or [ranks, firms], not {debt.shape}")
        n = debt.shape[-1]
        if self.names is not None and len(self.names) != n:
            raise ValueError(f"names has {len(self.names)} entries, but debt has {n} firms")
        _check_shape(owed, "debt_holdings", (*debt.shape, n))
        _check_shape(owned, "equity_holdings", (n, n))
        if external is not None:
            _check_shape(external, "asset_holdings", (n, max((*_shape(external)[1:2], 1))))

        validation.check_range(debt, "debt", label)
        if debt.ndim == 1:
            _if_known(owed, validation.check_shares, "debt_holdings", label)
        elif owed is not None:
            for rank, matrix in enumerate(owed):
                _if_known(matrix, validation.check_shares, f"debt_holdings[{rank}]", label)
        _if_known(owned, validation.check_shares, "equity_holdings", label)
        _if_known(owned, validation.check_outside_owners, label)
        _if_known(
            external, validation.check_entries, "asset_holdings", label, validation.asset_label
        )

        self.debt = to_device(debt)
        self.debt_holdings = _store(owed)
        self.equity_holdings = _store(owned)
        self.asset_holdings = _store(external)
        recoveries = [
            validation.per_item(1 if x is None else x, f"recovery_{kind}", n, firms, label, 0, 1)
            for kind, x in (("external", recovery_external), ("interbank", recovery_interbank))
        ]
        costless = not is_traced(recoveries) and np.all(np.equal(recoveries, 1))
        self.recovery_external = None if costless else to_device(recoveries[0])
        self.recovery_interbank = None if costless else to_device(recoveries[1])

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_asset_names": None} | state)  # a pickle of release 0.1.0 has none

    @property
    def n_firms(self) -> int:
        """The number of firms."""
        return self.debt.shape[-1]

    @property
    def n_assets(self) -> int:
        """The number of external assets."""
        return self.n_firms if self.asset_holdings is None else self.asset_holdings.shape[-1]


def asset_names(network: Network) -> Names | None:
    """The labels of the external assets: those of their firms, unless assets are shared."""
    return network.names if network.asset_holdings is None else network._asset_names


def per_firm(value: Numbers, argument: str, network: Network, *limits: float, **more: Any) -> Any:
    """:func:`~jaxgreeks.model.validation.per_item` for the firms; by default not negative."""
    names, label = network.names, validation.firm_label(network.names)
    return validation.per_item(value, argument, network.n_firms, names, label, *limits, **more)


def per_asset(value: Numbers, argument: str, network: Network, low: float = -np.inf) -> Any:
    """The same for the external assets; by default any finite number."""
    label = validation.named_asset_label(names := asset_names(network))
    return validation.per_item(value, argument, network.n_assets, names, label, low)


def claim_holdings(network: Network) -> tuple[Holdings | None, ...]:
    """One holdings matrix, or ``None``, for each claim: equity, then debt from senior to junior."""
    owed: Any = network.debt_holdings
    if network.debt.ndim == 1:
        return (network.equity_holdings, owed)
    ranks = len(network.debt)
    return (network.equity_holdings, *([None] * ranks if owed is None else owed))


def _is_sparse(matrix: object) -> bool:
    return is_scipy(matrix) or isinstance(matrix, SparseMatrix)


def _read_matrix(matrix: Any, argument: str) -> Any:
    if matrix is None or (isinstance(matrix, SparseMatrix) and is_traced(matrix)):
        return matrix
    if isinstance(matrix, SparseMatrix):
        matrix = matrix.to_scipy()
    if not is_scipy(matrix):
        return as_floats(matrix, argument)
    if matrix.ndim != 2:
        raise ValueError(f"{argument}: a sparse matrix must have 2 axes, not shape {matrix.shape}")
    return canonical(matrix)


def _read_ranks(holdings: Any) -> Any:
    if isinstance(holdings, list | tuple) and any(map(_is_sparse, holdings)):
        if not all(map(_is_sparse, holdings)):
            raise ValueError("debt_holdings: the ranks must be all sparse or all dense")
        return tuple(_read_matrix(matrix, "debt_holdings") for matrix in holdings)
    return _read_matrix(holdings, "debt_holdings")


def _shape(matrix: Any) -> tuple[int, ...]:
    if not isinstance(matrix, tuple):
        return matrix.shape
    if len({rank.shape for rank in matrix}) > 1:
        raise ValueError("debt_holdings: every rank must have the same shape")
    return (len(matrix), *matrix[0].shape)


def _implied_shape(
    owed: Any, owned: Any, external: Any, names: Sequence[str] | None
) -> tuple[int, ...]:
    for matrix in (owed, owned, external):
        if matrix is not None and len(_shape(matrix)) > 1:
            return _shape(matrix)[:-1]
    return (1 if names is None else len(names),)


def _check_shape(matrix: Any, argument: str, expected: tuple[int, ...]) -> None:
    if matrix is not None and _shape(matrix) != expected:
        raise ValueError(
            f"{argument} has shape {_shape(matrix)}, but to match debt it must have shape "
            f"{expected}"
        )


def _if_known(matrix: Any, check: Callable[..., None], *arguments: Any) -> None:
    if matrix is not None and not is_traced(matrix):
        check(matrix, *arguments)


def _store(matrix: Any) -> Any:
    if matrix is None or isinstance(matrix, SparseMatrix):
        return matrix
    if isinstance(matrix, tuple):
        return tuple(map(_store, matrix))
    return from_scipy(matrix) if is_scipy(matrix) else to_device(matrix)
