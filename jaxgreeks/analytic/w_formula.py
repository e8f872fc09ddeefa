"""The Greeks of Bertschinger and Stobbe from their 2n x 2n matrix W, in NumPy float64.

Nothing here is shared with the engine's solver or its derivatives, so each checks the other.
"""

from dataclasses import replace
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, float_type
from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned, jump_kinds, refuse_jumps
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.model.results import Claims, Greeks, SystemTotals
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.sampling.draws import PlainDraws

_MOST_FIRMS = 5000


def _dense(matrix: Any, default: np.ndarray) -> np.ndarray:
    if matrix is None:
        return default
    return np.asarray(matrix.todense() if isinstance(matrix, SparseMatrix) else matrix, float)


def _holdings(network: Network) -> np.ndarray:
    """``[Ms, Md]``, which maps equity and debt values to each firm's income."""
    if network.debt.ndim > 1 or network.recovery_external is not None:
        raise ValueError("the W formula covers one rank of debt and no default costs")
    if network.n_firms > _MOST_FIRMS:
        raise ValueError(
            f"the W matrix is dense, so it is limited to {_MOST_FIRMS:,} firms, not "
            f"{network.n_firms:,}; use total_greeks"
        )
    none = np.zeros((network.n_firms,) * 2)
    return np.hstack([_dense(network.equity_holdings, none), _dense(network.debt_holdings, none)])


def _w(holdings: np.ndarray, solvent: np.ndarray) -> np.ndarray:
    active = np.concatenate([solvent, ~solvent])
    try:
        return np.linalg.inv(np.eye(len(active)) - active[:, None] * np.vstack([holdings] * 2))
    except np.linalg.LinAlgError:
        raise ValueError(
            "W does not exist for this set of solvent firms: a group holds all of the claims that "
            "its own values move"
        ) from None


def w_matrix(network: Network, solvent: Numbers) -> Float[Array, "2*firms 2*firms"]:
    """``W = (I - diag(xi; 1 - xi) [[Ms, Md], [Ms, Md]])^-1``, with equity before debt.

    Args:
        network: The firms and their holdings.
        solvent: ``xi``, true for each solvent firm.

    Examples:
        >>> import jaxgreeks as jg
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> w = jg.analytic.w_matrix(network, solvent=[False, False])
        >>> print(w[2:, 2:].round(2))  # in default, creditors get all that a firm receives
        [[1.18 0.59]
         [0.35 1.18]]
    """
    solvent = np.asarray(by_name(solvent, "solvent", network.names))
    if solvent.shape != (network.n_firms,) or not np.isin(solvent, (0, 1)).all():
        raise ValueError(f"solvent must be {network.n_firms} booleans, one for each firm")
    return jnp.asarray(_w(_holdings(network), solvent.astype(bool)), float_type())


def _solvent_firms(holdings: np.ndarray, debt: np.ndarray, external: np.ndarray) -> np.ndarray:
    """The solvent firms at clearing, by Elsinger's finite algorithm.

    Defaults only grow in the outer loop. For given defaults, the firms whose claim is worth
    something only grow in the inner one.
    """
    n = len(debt)
    in_default = np.zeros(n, bool)
    for _ in count():
        fixed = external + holdings[:, n:] @ np.where(in_default, 0, debt)
        in_money = np.zeros(n, bool)
        for _ in count():
            slope = holdings[:, :n] * in_money + holdings[:, n:] * in_default
            offset = holdings[:, :n] @ (in_money * debt)
            value = np.linalg.solve(np.eye(n) - slope, fixed - offset)
            grown = in_money | (~in_default & (value > debt))
            if (grown == in_money).all():
                break
            in_money = grown
        grown = in_default | ((value <= debt) & (debt > 0))
        if (grown == in_default).all():
            break
        in_default = grown
    return ~in_default


def _cholesky(correlation: EitherArray | Factors | None, size: int) -> np.ndarray:
    """The lower factor, with a zero column for each asset that the earlier ones determine."""
    if isinstance(correlation, Factors):
        loadings = np.asarray(correlation.loadings, float)
        correlation = np.where(np.eye(size), 1.0, loadings @ loadings.T)
    matrix = np.asarray(0.0 if correlation is None else correlation, float)
    rest = matrix.copy() if matrix.ndim else np.where(np.eye(size), 1.0, matrix)
    factor = np.zeros_like(rest)
    for j in range(size):
        if rest[j, j] > 16 * size * np.finfo(float_type()).eps:
            factor[j:, j] = rest[j:, j] / np.sqrt(rest[j, j])
            rest -= np.outer(factor[:, j], factor[:, j])
    return factor


def _jump_paths(market: Market, size: int, key: Array, paths: int) -> tuple[np.ndarray, ...]:
    """The draws of the engine's plain sampling: common jumps first, and own jumps from the end.

    Returns:
        For each path, the correlated normals, the log of the jumps, and the score in maturity.
    """
    from scipy.special import ndtr
    from scipy.stats import poisson

    kinds, tau, factors = jump_kinds(market), float(market.maturity), market.correlation
    loadings = np.asarray(factors.loadings, float) if isinstance(factors, Factors) else None
    rows = size + sum(2 if kind.common else 2 * size for kind in kinds)
    rows += 0 if loadings is None else loadings.shape[1]
    z = np.asarray(PlainDraws(key, rows).normals(jnp.arange(paths)), float)
    log_jump, score = np.zeros((paths, size)), np.zeros(paths)
    for kind in kinds:
        own, z = (z[:, :2], z[:, 2:]) if kind.common else (z[:, -2 * size :], z[:, : -2 * size])
        clock, normal = np.split(own, 2, axis=1)
        intensity, mean, deviation = (np.asarray(x, float) for x in jax.tree.leaves(kind))
        count = np.where(intensity > 0, poisson.isf(ndtr(clock), intensity * tau), 0)
        log_jump += count * mean + np.sqrt(count) * deviation * normal
        score += np.sum(count / tau - intensity, axis=1)
    if loadings is None:
        return z @ _cholesky(factors, size).T, log_jump, score
    noise = np.sqrt(np.maximum(1 - np.sum(loadings**2, axis=1), 0)) * z[:, -size:]
    return z[:, :-size] @ loadings.T + noise, log_jump, score


def _one_path(
    holdings: np.ndarray,
    exposure: np.ndarray,
    debt: np.ndarray,
    market: Any,
    path: tuple[np.ndarray, ...],
) -> Greeks:
    (spot, sigma, rate, tau, compensator), (x, log_jump, score) = market, path
    drift = rate - compensator - sigma**2 / 2
    n, discount = len(debt), np.exp(-rate * tau)
    growth = np.exp(drift * tau + sigma * np.sqrt(tau) * x + log_jump)
    assets = spot * growth
    solvent = _solvent_firms(holdings, debt, exposure @ assets)
    w = _w(holdings, solvent)
    jacobian = w @ np.vstack([solvent[:, None] * exposure, ~solvent[:, None] * exposure])
    payoff = jacobian @ assets + w @ np.concatenate([-(solvent * debt), solvent * debt])

    def claims(stacked: np.ndarray) -> Claims:
        equity, owed = discount * stacked[:n], discount * stacked[n:]
        return Claims(equity, owed, equity + owed)  # type: ignore[arg-type]

    ageing = assets * (drift + sigma * x / (2 * np.sqrt(tau)))
    price, delta = claims(payoff), claims(jacobian * growth)
    vega = claims(jacobian * assets * (np.sqrt(tau) * x - sigma * tau))
    totals = (price.equity, price.debt, ~solvent, 0, delta.value / len(x), vega.value)
    parts: Any = dict(
        price=price,
        delta=delta,
        vega=vega,
        rho=claims(tau * (jacobian @ assets - payoff)),
        theta=claims(rate * payoff - jacobian @ ageing - score * (payoff - np.r_[0 * debt, debt])),
        default_probability=1.0 * ~solvent,
        spread=np.where(solvent, 0, 1 - payoff[n:] / np.where(solvent, 1, debt)),  # share lost
        deadweight_loss=np.zeros(n),
        system=SystemTotals(*(np.sum(total, dtype=float) for total in totals)),
        stderr=None,
    )
    return Greeks(**parts, paths=0)


def greeks(
    network: Network,
    market: Market,
    *,
    normals: Numbers | None = None,
    key: Array | None = None,
    paths: int | None = None,
) -> Greeks:
    """The result of :func:`jaxgreeks.greeks` from the W matrix, one path at a time.

    It is slow, and it does not run under ``jit``, ``vmap`` or ``grad``.

    Args:
        normals: Standard normal draws, ``[paths, assets]``.
        key: With ``paths``, in place of ``normals``: plain draws from ``jax.random.normal``.
            With jumps, they are the draws of the engine's ``sampling="plain"`` for that key.
    """
    n, size = network.n_firms, network.n_assets
    market = aligned(market, network)
    holdings = _holdings(network)
    if (normals is None) == (key is None) or (normals is not None and paths is not None):
        raise ValueError("give either normals, or key and paths")
    if key is None:
        refuse_jumps(market, "a run on given normals", "pass a key, so that they can be drawn")
    else:
        normals = jax.random.normal(key, (4096 if paths is None else paths, size))
    normals = as_floats(by_name(normals, "normals", asset_names(network)), "normals")
    if normals.ndim != 2 or normals.shape[1] != size or len(normals) < 2:
        raise ValueError(f"normals must have shape [2 or more, {size}], not {normals.shape}")
    validation.check_range(normals, "normals", validation.asset_label, -np.inf)

    exposure, debt = _dense(network.asset_holdings, np.eye(n)), np.asarray(network.debt, float)
    fields = (market.spot, market.volatility, market.rate, market.maturity)
    parameters = [np.asarray(field, float) for field in fields]
    jumps = [[np.asarray(x, float) for x in jax.tree.leaves(kind)] for kind in jump_kinds(market)]
    parameters.append(np.asarray(sum(rate * np.expm1(m + s**2 / 2) for rate, m, s in jumps)))
    if jumps and key is not None:
        draws = _jump_paths(market, size, key, len(normals))
    else:
        draws = (normals @ _cholesky(market.correlation, size).T, *np.zeros((2, len(normals))))
    means: Any = None
    for done, path in enumerate(zip(*draws, strict=True)):
        sample, tree = jax.tree.flatten(_one_path(holdings, exposure, debt, parameters, path))
        if means is None:
            means, scatters = sample, [0 * leaf for leaf in sample]
        gaps = [leaf - mean for leaf, mean in zip(sample, means, strict=True)]
        means = [mean + gap / (done + 1) for mean, gap in zip(means, gaps, strict=True)]
        scatters = [s + gap**2 * done / (done + 1) for s, gap in zip(scatters, gaps, strict=True)]

    drawn, tau = len(normals), parameters[3]
    mean = jax.tree.unflatten(tree, means)
    error = jax.tree.unflatten(tree, [np.sqrt(s / (drawn * (drawn - 1))) for s in scatters])
    with np.errstate(divide="ignore"):  # worthless debt has an infinite spread
        spread = -np.log1p(-mean.spread) / tau
    error = replace(
        error, spread=error.spread / (np.where(mean.spread < 1, 1 - mean.spread, 1) * tau)
    )
    result = replace(mean, spread=spread, stderr=error, paths=drawn)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float_type()), result)
