"""Who lent to whom, estimated from each firm's total lending and borrowing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse

from jaxgreeks._base.arrays import as_floats
from jaxgreeks._base.messages import notice
from jaxgreeks._base.types import Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name, common_labels

_MOST_DENSE = 5_000
_MOST_SPARSE = 20_000
_SPARSE_ABOVE = 1_000
_ROUNDING = 1e-13  # as a share of all lending


def read_totals(
    assets: Numbers, liabilities: Numbers, names: Sequence[str] | None, most: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Lending and borrowing as shares of the market that both sides can fill, and its size."""
    firms = common_labels(names, (assets, -1), (liabilities, -1))
    names = firms if names is None else names
    lent = as_floats(by_name(assets, "assets", firms), "assets")
    owed = as_floats(by_name(liabilities, "liabilities", firms), "liabilities")
    if (
        lent.ndim != 1
        or lent.shape != owed.shape
        or (names is not None and len(names) != len(lent))
    ):
        raise ValueError(
            "assets, liabilities and names must have one entry for each firm; the first two have "
            f"shapes {lent.shape} and {owed.shape}"
        )
    if len(lent) > most:
        raise ValueError(f"this reconstruction is limited to {most:,} firms, not {len(lent):,}")
    label = validation.firm_label(None if names is None else list(names))
    validation.check_range(lent, "assets", label)
    validation.check_range(owed, "liabilities", label)
    size, larger = sorted((lent.sum(), owed.sum()))
    if larger - size > 1e-9 * larger:
        side = "lending" if lent.sum() > size else "borrowing"
        notice(
            f"interbank assets sum to {lent.sum():,.10g} and liabilities to {owed.sum():,.10g}; "
            f"{100 * (1 - size / larger):.3g}% of each firm's {side} is taken to be with firms "
            "outside the network"
        )
    if size == 0:
        return 0 * lent, 0 * owed, 0.0
    lent, owed = lent / lent.sum(), owed / owed.sum()
    hub = int(np.argmax(lent + owed))
    if lent[hub] + owed[hub] > 1 + _ROUNDING:
        raise ValueError(
            f"no network has these totals: {label(hub)} lends {size * lent[hub]:.10g}, but the "
            f"other firms borrow only {size * (1 - owed[hub]):.10g}"
        )
    return lent, owed, size


def _star(lent: np.ndarray, owed: np.ndarray, hub: int) -> scipy.sparse.coo_array:
    """The only solution when one firm is a party to every loan."""
    n = len(lent)
    others, centre = np.delete(np.arange(n), hub), np.full(n - 1, hub)
    where = (np.r_[others, centre], np.r_[centre, others])
    return scipy.sparse.coo_array((np.r_[lent[others], owed[others]], where), shape=(n, n))


def verified(matrix: Any, lent: np.ndarray, owed: np.ndarray) -> Any:
    """``matrix``, if it has these totals."""
    found = np.r_[matrix.sum(axis=1), matrix.sum(axis=0)]
    if not np.allclose(found, np.r_[lent, owed], rtol=1e-7, atol=100 * _ROUNDING):
        raise RuntimeError("the reconstruction does not meet the firms' totals")
    return matrix


def _missing_diagonal(lent: np.ndarray, owed: np.ndarray) -> np.ndarray:
    """The ``z`` for which the outer product of ``lent + z`` and ``owed + z`` has diagonal ``z``.

    That is ``z T = (lent + z)(owed + z)`` with ``T = 1 + sum(z)``: a quadratic for each firm, of
    which only the largest firm can take the larger root. So its ``z`` is the single unknown.
    """
    product = lent * owed
    if not product.any():
        return product
    hub = np.argmax(np.where(product > 0, np.sqrt(lent) + np.sqrt(owed), 0))
    others = (product > 0) & (np.arange(len(lent)) != hub)

    def smaller_roots(own: float) -> np.ndarray:
        middle = (lent[hub] + own) * (owed[hub] + own) / own - (lent + owed)[others]
        width = np.sqrt(np.maximum(middle**2 - 4 * product[others], 0))
        return 2 * product[others] / (middle + width)

    def gap(log_own: float) -> float:
        own = np.exp(log_own)
        return lent[hub] + owed[hub] - 1 + product[hub] / own - smaller_roots(own).sum()

    own = np.exp(scipy.optimize.brentq(gap, np.log(product[hub]) - 5, 40, xtol=1e-15))
    diagonal = np.zeros_like(lent)
    diagonal[others], diagonal[hub] = smaller_roots(own), own
    return diagonal


def evenly(lent: np.ndarray, owed: np.ndarray) -> np.ndarray:
    """The loans of maximum entropy, for totals that sum to 1."""
    if np.max(lent + owed, initial=0) >= 1 - _ROUNDING:
        return _star(lent, owed, int(np.argmax(lent + owed))).toarray()
    diagonal = _missing_diagonal(lent, owed)
    matrix = np.outer(lent + diagonal, owed + diagonal) / (1 + diagonal.sum())
    np.fill_diagonal(matrix, 0)
    return matrix


def maximum_entropy(
    assets: Numbers, liabilities: Numbers, *, names: Sequence[str] | None = None
) -> np.ndarray:
    """The loans that spread each firm's lending as evenly as the totals allow.

    This is the limit of iterative proportional fitting with an empty diagonal, found directly. If
    the two sides do not balance, the larger is scaled down, with a warning.

    Args:
        assets: What each firm has lent to the others, ``[firms]``.
        liabilities: What each has borrowed from them.
        names: Labels for messages.

    Returns:
        Amounts, with lenders in rows. Divide by total debt to get ``debt_holdings``.

    Examples:
        >>> import jaxgreeks as jg
        >>> print(jg.networks.maximum_entropy([4, 3, 3], [4, 3, 3]).round(1))
        [[0. 2. 2.]
         [2. 0. 1.]
         [2. 1. 0.]]
    """
    lent, owed, size = read_totals(assets, liabilities, names, _MOST_DENSE)
    return size * verified(evenly(lent, owed), lent, owed)


def _draw_pair(lent: np.ndarray, owed: np.ndarray, rng: np.random.Generator) -> tuple[int, int]:
    """Two firms, with odds of about ``lent / owed + owed / lent``: small ones meet large ones."""
    inverse = [np.divide(1, x, out=np.zeros_like(x), where=x > 0) for x in (lent, owed)]
    odds = lent.sum() * inverse[1].sum(), inverse[0].sum() * owed.sum()
    left, right = (lent, inverse[1]) if rng.random() * sum(odds) < odds[0] else (inverse[0], owed)
    lender = int(rng.choice(len(left), p=left / left.sum()))
    right = np.where(np.arange(len(right)) == lender, 0, right)
    return lender, int(rng.choice(len(right), p=right / right.sum()))


def minimum_density(
    assets: Numbers,
    liabilities: Numbers,
    *,
    seed: int | np.random.Generator = 0,
    names: Sequence[str] | None = None,
) -> np.ndarray | scipy.sparse.csr_array:
    """A random network with those totals and few loans, at most two for each firm.

    In the manner of Anand, Craig and von Peter (2015), it draws a lender and a borrower of unlike
    size and makes the loan as large as it can be. It does not search for the very fewest loans.
    The arguments and result are those of :func:`maximum_entropy`; above 1,000 firms it is sparse.

    Args:
        seed: The same seed gives the same network.

    Examples:
        >>> import jaxgreeks as jg
        >>> loans = jg.networks.minimum_density([4, 3, 3], [4, 3, 3])
        >>> print(loans.sum(axis=1).round(1))  # what each firm lends
        [4. 3. 3.]
    """
    totals = read_totals(assets, liabilities, names, _MOST_SPARSE)
    lent, owed, rng = totals[0].copy(), totals[1].copy(), np.random.default_rng(seed)
    n = len(lent)
    matrix = scipy.sparse.dok_array((n, n))
    while lent.any() and owed.any():
        # What is left of the market must cover each firm's lending and borrowing together.
        slack = min(lent.sum(), owed.sum()) - lent - owed
        if slack.min() <= _ROUNDING * lent.sum():
            matrix = matrix + _star(lent, owed, int(slack.argmin()))
            break
        i, j = _draw_pair(lent, owed, rng)
        slack[[i, j]] = np.inf
        amount = min(lent[i], owed[j], slack.min())
        matrix[i, j] += amount
        for left, firm, total in ((lent, i, totals[0]), (owed, j, totals[1])):
            left[firm] -= amount
            left[firm] *= left[firm] > _ROUNDING * total[firm]
    result = totals[2] * verified(scipy.sparse.csr_array(matrix), *totals[:2])
    result.eliminate_zeros()
    return result if n > _SPARSE_ABOVE else result.toarray()
