"""Holdings matrices of standard shapes, for use as ``debt_holdings`` or ``equity_holdings``.

Entry ``[i, j]`` is the share of firm ``j`` that firm ``i`` holds. ``weight`` is the share of each
firm that its holders have together, so every column sums to ``weight`` or is empty. The result is
a NumPy array up to 1,000 firms and a SciPy sparse array beyond, unless ``sparse`` says otherwise.
A ``seed`` is an integer or a NumPy generator, and gives the same links dense or sparse.
"""

from numbers import Integral, Real
from typing import Literal

import numpy as np

from jaxgreeks.networks.scaling import Amounts, Links, as_matrix, equal_shares, sinkhorn_knopp

Seed = int | np.random.Generator

_MOST_DRAWS = 20_000
_MOST_SYMMETRIC = 20_000


def symmetric(firms: int, *, weight: float) -> np.ndarray:
    """Every firm holds ``weight / (firms - 1)`` of every other. It has no zeros, so it is dense."""
    _check_size(firms, weight)
    if firms > _MOST_SYMMETRIC:
        raise ValueError(
            f"a symmetric network of {firms:,} firms has {firms * (firms - 1):,} links; its prices "
            "do not depend on its size, so use fewer firms or analytic.symmetric"
        )
    return (1 - np.eye(firms)) * (weight / (firms - 1))


def ring(firms: int, *, weight: float, degree: int = 1, sparse: bool | None = None) -> Amounts:
    """Firms stand in a circle, and each holds claims on the next ``degree``.

    Examples:
        >>> import jaxgreeks as jg
        >>> print(jg.networks.ring(3, weight=0.4))
        [[0.  0.4 0. ]
         [0.  0.  0.4]
         [0.4 0.  0. ]]
    """
    _check_size(firms, weight)
    _check("degree", degree, 0, firms - 1, whole=True)
    holder = np.repeat(np.arange(firms), degree)
    issuer = (holder + np.tile(np.arange(1, degree + 1), firms)) % firms
    return _scaled(firms, Links(holder, issuer), weight, sparse)


def star(firms: int, *, weight: float, sparse: bool | None = None) -> Amounts:
    """Firm 0 holds claims on all others, and they hold claims on it alone."""
    _check_size(firms, weight)
    hub, rest = np.zeros(firms - 1, int), np.arange(1, firms)
    return _scaled(firms, Links(np.append(hub, rest), np.append(rest, hub)), weight, sparse)


def erdos_renyi(
    firms: int,
    *,
    degree: float,
    weight: float,
    seed: Seed,
    scaling: Literal["columns", "sinkhorn"] = "columns",
    sparse: bool | None = None,
) -> Amounts:
    """Each directed link is present with probability ``degree / (firms - 1)``.

    Args:
        degree: The mean number of holders of a firm.
        scaling: ``"columns"`` gives the holders of a firm equal shares. ``"sinkhorn"`` makes every
            row that is not empty sum to ``weight`` too, and draws again while the links cannot be
            scaled so. That rejection changes the ensemble, and the scaling removes some links.
            At a low degree nearly every draw is rejected, which raises an error.

    Examples:
        >>> import jaxgreeks as jg
        >>> shares = jg.networks.erdos_renyi(20, degree=3, weight=0.4, seed=0)
        >>> print(jg.Network(debt=1.0, debt_holdings=shares).n_firms, f"{shares.sum(0).max():.1f}")
        20 0.4
    """
    _check_size(firms, weight)
    _check("degree", degree, 0, firms - 1)
    if scaling not in ("columns", "sinkhorn"):
        raise ValueError(f"scaling must be 'columns' or 'sinkhorn', not {scaling!r}")
    rng, probability = _generator(seed), degree / (firms - 1)
    if scaling == "columns":
        return _scaled(firms, _random_links(rng, firms, probability), weight, sparse)

    draws = int(np.clip(2e7 / (firms * (1 + degree)), 10, _MOST_DRAWS))
    for _ in range(draws):
        if found := sinkhorn_knopp(firms, _random_links(rng, firms, probability)):
            return as_matrix(firms, found[0], weight * found[1], sparse)
    raise ValueError(
        f"Sinkhorn-Knopp scaling rejected all {draws:,} networks of {firms:,} firms and degree "
        f"{degree:g}: their holders and issuers cannot be matched one to one. Raise degree to "
        f"about {np.ceil(np.log(firms)):g}, or use scaling='columns'"
    )


def core_periphery(
    firms: int,
    *,
    core: int,
    degree: float,
    weight: float,
    seed: Seed,
    core_density: float = 1.0,
    sparse: bool | None = None,
) -> Amounts:
    """The first ``core`` firms deal with each other, and the rest deal with them alone.

    Args:
        degree: The mean number of core firms that hold a peripheral firm, and that it holds.
        core_density: The probability of each link within the core.
    """
    _check_size(firms, weight)
    _check("core", core, 1, firms - 1, whole=True)
    _check("degree", degree, 0, core)
    _check("core_density", core_density, 0, 1)
    rng = _generator(seed)
    inner = _random_links(rng, core, core_density)
    (lender, holding), (borrower, held) = (
        np.divmod(_subset(rng, (firms - core) * core, degree / core), core) for _ in range(2)
    )
    holder = np.concatenate([inner.holder, core + lender, held])
    issuer = np.concatenate([inner.issuer, holding, core + borrower])
    return _scaled(firms, Links(holder, issuer), weight, sparse)


def scale_free(
    firms: int,
    *,
    degree: float,
    weight: float,
    seed: Seed,
    exponent: float = 2.5,
    sparse: bool | None = None,
) -> Amounts:
    """Power-law degrees by the static model of Goh, Kahng and Kim (2001). Firm 0 is the top hub.

    Args:
        degree: The mean number of holders of a firm; there are ``round(firms * degree)`` links.
        exponent: The share of firms with ``k`` links falls like ``k ** -exponent``. At least 2.
    """
    _check_size(firms, weight)
    _check("degree", degree, 0, firms - 1)
    _check("exponent", exponent, 2, np.inf)
    rng, wanted = _generator(seed), round(firms * degree)
    fitness = np.arange(1, firms + 1) ** (-1 / (exponent - 1))
    pairs = np.zeros(0, np.int64)
    while len(pairs) < wanted:
        holder, issuer = rng.choice(firms, (2, wanted + 16), p=fitness / fitness.sum())
        pairs = np.append(pairs, (holder * firms + issuer)[holder != issuer])
        pairs = pairs[np.sort(np.unique(pairs, return_index=True)[1])]
    return _scaled(firms, Links(*np.divmod(pairs[:wanted], firms)), weight, sparse)


def _scaled(firms: int, links: Links, weight: float, sparse: bool | None) -> Amounts:
    return as_matrix(firms, links, weight * equal_shares(links), sparse)


def _subset(rng: np.random.Generator, size: int, probability: float) -> np.ndarray:
    """Each number below ``size`` with the given probability, without a draw for each."""
    return rng.choice(size, rng.binomial(size, probability), replace=False, shuffle=False)


def _random_links(rng: np.random.Generator, firms: int, probability: float) -> Links:
    holder, other = np.divmod(_subset(rng, firms * (firms - 1), probability), max(firms - 1, 1))
    return Links(holder, other + (other >= holder))


def _generator(seed: Seed) -> np.random.Generator:
    if not isinstance(seed, np.random.Generator):
        _check("seed", seed, 0, np.inf, whole=True)
    return np.random.default_rng(seed)


def _check_size(firms: int, weight: float) -> None:
    _check("firms", firms, 2, np.inf, whole=True)
    _check("weight", weight, 0, 1)


def _check(argument: str, value: float, low: float, high: float, *, whole: bool = False) -> None:
    number = isinstance(value, Integral if whole else Real) and not isinstance(value, bool)
    if not (number and low <= value <= high):
        limits = f"of at least {low}" if high == np.inf else f"from {low} to {high}"
        kind = "whole number" if whole else "number"
        raise ValueError(f"{argument} is {value!r}; it must be a {kind} {limits}")
