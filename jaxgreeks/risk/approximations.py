"""Three local approximations to Delta in a network of debt, and their errors.

They are dense matrix formulas, computed in NumPy float64, so they do not run under ``jit``,
``vmap`` or ``grad``.
"""

from typing import Unpack

import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import is_traced, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.assets.lognormal import below
from jaxgreeks.model.market import Market, aligned, refuse_jumps
from jaxgreeks.model.network import Network, per_firm
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.pricing.greeks import greeks
from jaxgreeks.sampling.options import SamplingOptions

_MOST_FIRMS = 5000
_MOST_STEPS = 200


class LocalValuation(Printed):
    """The fixed point at which every firm's debt is priced as that of a Merton firm.

    Attributes:
        value: Each firm's external assets plus the debt it holds, at those prices.
        debt: The price of its debt: a riskless bond less a put on ``value``.
        net_worth: ``value`` less the present value of its nominal debt; it can be negative.
        delta: The derivative of ``value``, and so of ``net_worth``, in each spot.
    """

    value: Float[Array, " firms"]
    debt: Float[Array, " firms"]
    net_worth: Float[Array, " firms"]
    delta: Float[Array, "firms firms"]

    def _columns(self) -> dict[str, Array]:
        return {
            "value": self.value,
            "debt": self.debt,
            "net_worth": self.net_worth,
            "delta": self.delta,
        }


class Approximation(Printed):
    """An approximate Delta matrix beside the exact one.

    Attributes:
        approximate: The approximation.
        exact: The Monte Carlo estimate of what it stands for.
        stderr: The standard error of ``exact``.
        largest: The largest absolute difference between the two.
        relative: The sum of the absolute differences over the sum of ``exact``.
    """

    approximate: Float[Array, "firms firms"]
    exact: Float[Array, "firms firms"]
    stderr: Float[Array, "firms firms"]
    largest: float
    relative: float

    def _errors(self) -> object:
        return {"exact": self.stderr}

    def _columns(self) -> dict[str, Array]:
        return {"approximate": self.approximate, "exact": self.exact, "exact_stderr": self.stderr}


def local_valuation(
    network: Network, market: Market, *, volatility: Numbers | None = None
) -> LocalValuation:
    """Solve ``v = a + Md (d exp(-r T) - put(v, d))``, after Barucca et al. (2016).

    The correlation of the assets plays no part.

    Args:
        volatility: The volatility of each firm's value; by default that of its external asset.

    Examples:
        >>> import jaxgreeks as jg
        >>> market = jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> print(jg.risk.local_valuation(network, market).debt.round(2))
        [0.89 0.9 ]
    """
    holdings, market = _debt_holdings(network), aligned(market, network)
    refuse_jumps(market, "the local approximation", "it is a formula for lognormal assets")
    sigma = _vector(market.volatility if volatility is None else volatility, "volatility", network)
    spot, maturity = _vector(market.spot, "spot", network), float(market.maturity)
    bond = np.asarray(network.debt, float) * np.exp(-float(market.rate) * maturity)

    # The map is concave and increasing, so Newton's method falls steadily from riskless debt.
    value = spot + holdings @ bond
    for _ in range(_MOST_STEPS):
        debt, slope = _merton_debt(value, bond, sigma * np.sqrt(maturity))
        delta = _amplification(holdings, slope)
        residual = value - spot - holdings @ debt
        if np.all(np.abs(residual) <= 1e-13 * (value + bond)):
            return LocalValuation(*map(to_device, (value, debt, value - bond, delta)))
        value = np.maximum(value - delta @ residual, spot)
    raise RuntimeError(f"the local valuation did not converge in {_MOST_STEPS} Newton steps")


def marginal_contagion(
    network: Network, default_probability: Numbers
) -> Float[Array, "firms firms"]:
    """Ota's (2014) ``(I - Md P)^-1``, where ``P`` is the diagonal of default probabilities.

    It stands for the Delta of each firm's value.
    """
    holdings = _debt_holdings(network)
    probability = _vector(default_probability, "default_probability", network, 1)
    return to_device(_amplification(holdings, probability))


def independent_default_delta(
    network: Network, default_probability: Numbers
) -> Float[Array, "firms firms"]:
    """``(I - P Md)^-1 P``: the mean slope of each firm's debt payment if defaults were independent.

    It stands for the Delta of debt, and equals ``P`` times :func:`marginal_contagion`.
    """
    holdings = _debt_holdings(network)
    probability = _vector(default_probability, "default_probability", network, 1)
    return to_device(probability[:, None] * _amplification(holdings, probability))


def approximation_errors(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> dict[str, Approximation]:
    """Each approximation against :func:`jaxgreeks.greeks`, by the name of its function.

    ``local_valuation`` and ``marginal_contagion`` are compared with the Delta of value, and
    ``independent_default_delta`` with that of debt. The last two are given the exact default
    probabilities. The sampling arguments are those of :func:`jaxgreeks.price`.
    """
    local = local_valuation(network, market)
    exact = greeks(network, market, **options)
    value = (exact.delta.value, exact.stderr.delta.value)
    debt = (exact.delta.debt, exact.stderr.delta.debt)
    probability = exact.default_probability
    return {
        "local_valuation": _compare(local.delta, *value),
        "marginal_contagion": _compare(marginal_contagion(network, probability), *value),
        "independent_default_delta": _compare(
            independent_default_delta(network, probability), *debt
        ),
    }


def _compare(approximate: Array, exact: Array, stderr: Array) -> Approximation:
    gap, size = np.abs(np.asarray(approximate) - np.asarray(exact)), np.abs(np.asarray(exact)).sum()
    relative = gap.sum() / size if size else np.inf if gap.any() else 0
    return Approximation(approximate, exact, stderr, float(gap.max()), float(relative))


def _merton_debt(
    value: np.ndarray, bond: np.ndarray, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The price of debt and its slope in ``value``, which is minus the Delta of the put."""
    from scipy.special import ndtr  # here, since it is slow to load

    distance, _, slope = below(value, width, bond, ndtr)
    return bond * ndtr(distance) + value * slope, slope


def _amplification(holdings: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """``(I - Md diag(slope))^-1``."""
    try:
        inverse = np.linalg.inv(np.eye(len(slope)) - holdings * slope)
        if np.abs(inverse).max() < 1e13:
            return inverse
    except np.linalg.LinAlgError:
        pass
    raise ValueError(
        "the approximate Delta is infinite: a group of firms that is certain to default holds all "
        "of its own debt"
    )


def _debt_holdings(network: Network) -> np.ndarray:
    if not isinstance(network, Network):
        raise TypeError(f"network must be a Network, not {type(network).__name__}")
    _refuse_traced(network)
    unsupported = {
        "equity holdings": network.equity_holdings is not None,
        "shared external assets": network.asset_holdings is not None,
        "ranks of debt": network.debt.ndim > 1,
        "default costs": network.recovery_external is not None,
        f"more than {_MOST_FIRMS:,} firms": network.n_firms > _MOST_FIRMS,
    }
    if found := [feature for feature, present in unsupported.items() if present]:
        raise ValueError(
            f"the local approximations do not cover a network with {' and '.join(found)}; use the "
            "exact Greeks"
        )
    holdings = network.debt_holdings
    if isinstance(holdings, SparseMatrix):
        return holdings.to_scipy().toarray().astype(float)
    return np.zeros((network.n_firms,) * 2) if holdings is None else np.asarray(holdings, float)


def _vector(value: Numbers, argument: str, network: Network, high: float = np.inf) -> np.ndarray:
    _refuse_traced(value)
    return per_firm(value, argument, network, 0, high)


def _refuse_traced(tree: PyTree) -> None:
    if is_traced(tree):
        raise NotImplementedError("the local approximations do not run under jit, vmap or grad")
