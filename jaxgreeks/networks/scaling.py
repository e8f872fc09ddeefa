"""Turn a pattern of links into holdings: equal shares in each column, or equal rows as well."""

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

SPARSE_ABOVE = 1000  # firms
_MOST_SWEEPS = 20_000

Amounts: TypeAlias = np.ndarray | scipy.sparse.csr_array


class Links(NamedTuple):
    """Distinct pairs of firms: ``holder[k]`` holds a claim on ``issuer[k]``."""

    holder: np.ndarray
    issuer: np.ndarray


def as_matrix(firms: int, links: Links, shares: np.ndarray, sparse: bool | None) -> Amounts:
    """The holdings matrix. Unless ``sparse`` says otherwise, only a large one is sparse."""
    if firms > SPARSE_ABOVE if sparse is None else sparse:
        return scipy.sparse.csr_array((shares, tuple(links)), shape=(firms, firms))
    matrix = np.zeros((firms, firms))
    matrix[links.holder, links.issuer] = shares
    return matrix


def equal_shares(links: Links) -> np.ndarray:
    """Divide each issuer's claim equally among its holders."""
    return 1 / np.bincount(links.issuer)[links.issuer]


def sinkhorn_knopp(firms: int, links: Links) -> tuple[Links, np.ndarray] | None:
    """The limit of scaling rows and columns in turn to sum to 1, or ``None`` if there is none.

    Empty rows and columns stay empty. The limit exists when the other holders and issuers can be
    matched one to one (Sinkhorn and Knopp, 1967). A link that is in no such matching tends to
    zero, but slowly, so it is removed first.
    """
    holders, issuers = (np.count_nonzero(np.bincount(side)) for side in links)
    if holders != issuers:
        return None
    partner = maximum_bipartite_matching(_pattern(firms, *links), perm_type="row")
    if np.count_nonzero(partner >= 0) < issuers:
        return None
    rival = partner[links.issuer]
    _, group = connected_components(_pattern(firms, links.holder, rival), connection="strong")
    kept = group[links.holder] == group[rival]
    holder, issuer = links.holder[kept], links.issuer[kept]

    shares = np.ones(len(holder))
    for _ in range(_MOST_SWEEPS):
        shares /= np.bincount(issuer, shares)[issuer]
        row_sums = np.bincount(holder, shares)[holder]
        if np.all(np.abs(row_sums - 1) < 1e-10):
            return Links(holder, issuer), shares
        shares /= row_sums
    return None


def _pattern(firms: int, row: np.ndarray, column: np.ndarray) -> scipy.sparse.csr_array:
    where = (row.astype(np.int32), column.astype(np.int32))
    return scipy.sparse.csr_array((np.ones(len(row)), where), shape=(firms, firms))
