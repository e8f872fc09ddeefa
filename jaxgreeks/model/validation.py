"""Checks on known input values, with messages that name the firm and the cause."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy

from jaxgreeks._base.arrays import as_floats, broadcast, epsilon, float_type, is_traced
from jaxgreeks._base.messages import first_few
from jaxgreeks._base.types import Numbers
from jaxgreeks.model.labels import Names, by_name

Label = Callable[[int], str]


def firm_label(names: Sequence[str] | None) -> Label:
    """How messages refer to a firm: by name if it has one, else by index."""
    return lambda i: f"firm {i}" if names is None else f"firm {names[i]!r}"


def asset_label(i: int) -> str:
    """How messages refer to an external asset."""
    return f"asset {i}"


def instrument_label(names: Sequence[str] | None) -> Label:
    """How messages refer to an instrument of a hedge."""
    return lambda i: f"instrument {i if names is None else repr(names[i])}"


def named_asset_label(names: Sequence[str] | None) -> Label:
    """How messages refer to an external asset that may have a name."""
    return asset_label if names is None else lambda i: f"asset {names[i]!r}"


def common_size(sizes: dict[str, int]) -> int | None:
    """The number of assets on which the named arguments agree, if there are any."""
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{argument} has {size}" for argument, size in sizes.items())
        raise ValueError(f"the shapes disagree on the number of assets: {found}")
    return next(iter(sizes.values()), None)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.abs(values) <= np.finfo(float_type()).max


def check_range(
    values: Any, argument: str, label: Label, low: float = 0, high: float = np.inf
) -> None:
    """Refuse known ``values`` that are not finite or lie outside ``[low, high]``."""
    if is_traced(values):
        return
    bad = ~(_finite(values) & (values >= low) & (values <= high))
    if not bad.any():
        return
    where = tuple(np.argwhere(bad)[0])
    value = values[where]
    owner = f" of {label(int(where[-1]))}" if where else ""
    if not _finite(value):
        cause = "it must be a finite number"
    elif high < np.inf:
        cause = f"it must be between {low:g} and {high:g}"
    else:
        cause = "it must not be negative"
    raise ValueError(f"{argument}{owner} is {_number(value)}; {cause}")


def per_item(
    value: Numbers,
    argument: str,
    size: int,
    names: Names | None,
    label: Label,
    low: float = 0,
    high: float = np.inf,
    *,
    allow: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Any:
    """Read one number, or one for each of ``size`` items, as ``[size]`` within ``[low, high]``.

    Args:
        names: To which a labelled value is matched.
        allow: Marks the entries that need not be in range, such as ``np.isnan``.
    """
    value = as_floats(by_name(value, argument, names), argument)
    if value.shape not in ((), (size,)):
        raise ValueError(
            f"{argument} must be one number or have shape ({size},), not {value.shape}"
        )
    checked = value if allow is None else np.where(allow(value), np.clip(0, low, high), value)
    check_range(checked, argument, label, low, high)
    return broadcast(value, (size,))


def _number(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:.10g}"


def check_entries(matrix: Any, argument: str, holder: Label, held: Label) -> None:
    """Refuse a holding that is negative or not finite, in a NumPy or a SciPy COO array."""
    dense = isinstance(matrix, np.ndarray)
    values = matrix.ravel() if dense else matrix.data
    bad = np.flatnonzero(~(_finite(values) & (values >= 0)))
    if bad.size:
        first, value = int(bad[0]), values[bad[0]]
        i, j = divmod(first, matrix.shape[1]) if dense else (matrix.row[first], matrix.col[first])
        cause = "it must not be negative" if value < 0 else "it must be a finite number"
        raise ValueError(
            f"{argument}: the share of {held(j)} held by {holder(i)} is {_number(value)}; {cause}"
        )


def check_shares(matrix: Any, argument: str, label: Label) -> None:
    """Refuse bad entries, self-holdings and claims that are more than 100% held."""
    check_entries(matrix, argument, label, label)
    own = np.flatnonzero(matrix.diagonal())
    if own.size:
        raise ValueError(
            f"{argument}: {label(own[0])} holds {matrix.diagonal()[own[0]]:.10g} of itself; "
            "self-holdings are not allowed, so the diagonal must be 0"
        )
    held = matrix.sum(axis=0)
    over = np.flatnonzero(held > 1 + _share_tolerance())
    if over.size:
        raise ValueError(
            f"{argument}: {100 * held[over[0]]:.12g}% of {label(over[0])} is held by other firms, "
            "which is more than 100%; entry [i, j] is the share of j held by i"
        )


def _share_tolerance() -> float:
    return max(1e-12, 4 * epsilon())


def check_outside_owners(equity_holdings: Any, label: Label) -> None:
    """Refuse a group that holds all of its own equity: its value has no finite solution."""
    has_outside_owner = equity_holdings.sum(axis=0) < 1 - _share_tolerance()
    if has_outside_owner.all():
        return
    from scipy.sparse.csgraph import breadth_first_order

    # Follow ownership down from one extra node that stands for all outside investors.
    n = len(has_outside_owner)
    holder, issuer = equity_holdings.nonzero()
    listed = np.flatnonzero(has_outside_owner)
    edges = (np.r_[holder, np.full(len(listed), n)], np.r_[issuer, listed])
    graph = scipy.sparse.csr_matrix((np.ones(len(edges[0])), edges), shape=(n + 1, n + 1))
    closed = np.setdiff1d(np.arange(n), breadth_first_order(graph, n, return_predecessors=False))
    if closed.size:
        raise ValueError(
            f"equity_holdings: the group of {first_few(map(label, closed), 10)} owns all "
            "of its own equity, so its value is undefined; an outside investor must hold some"
        )


def check_names(names: Iterable[object]) -> tuple[str, ...]:
    """The names as a tuple of distinct strings."""
    if isinstance(names, str):
        raise ValueError("names must be a sequence with one name for each firm, not one string")
    result = tuple(str(name) for name in names)
    first: dict[str, int] = {}
    for i, name in enumerate(result):
        if first.setdefault(name, i) != i:
            raise ValueError(f"names: duplicate name {name!r} at positions {first[name]} and {i}")
    return result


def correlation_tolerance() -> float:
    """How far a correlation matrix may miss symmetry, a unit diagonal or an eigenvalue of 0."""
    return max(1e-10, 16 * epsilon())


def check_correlation(correlation: Any, assets: int | None) -> None:
    """Refuse a known number or matrix that is no correlation."""
    if is_traced(correlation):
        return
    tolerance = correlation_tolerance()
    if correlation.ndim == 0:
        check_range(correlation, "correlation", asset_label, -1, 1)
        if assets is not None and 1 + (assets - 1) * correlation < -tolerance:
            raise ValueError(
                f"correlation is {correlation:g}, but {assets} assets cannot all have a "
                f"correlation below {-1 / (assets - 1):.6g}"
            )
        return
    for bad, cause in (
        (~np.isfinite(correlation), "it must be a finite number"),
        (np.diag(np.abs(np.diag(correlation) - 1) > tolerance), "the diagonal must be 1"),
        (np.abs(correlation) > 1 + tolerance, "it must be between -1 and 1"),
        (np.abs(correlation - correlation.T) > tolerance, "the matrix must be symmetric"),
    ):
        if bad.any():
            i, j = np.argwhere(bad)[0]
            raise ValueError(f"correlation[{i}, {j}] is {_number(correlation[i, j])}; {cause}")
    smallest = np.linalg.eigvalsh(correlation)[0]
    if smallest < -tolerance * len(correlation):
        raise ValueError(
            "correlation is not a correlation matrix: it must be positive semidefinite, but its "
            f"smallest eigenvalue is {smallest:.3g}"
        )
