"""The risk-neutral law of the external assets."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, broadcast, is_traced, to_device
from jaxgreeks.model import validation


class Market(eqx.Module):
    """External assets that follow correlated geometric Brownian motions.

    Args:
        spot: Today's value of each asset, ``[assets]`` or one number.
        volatility: Annual volatility of each asset, ``[assets]`` or one number.
        rate: The continuously compounded riskless rate.
        maturity: Years until all debt is due.
        correlation: ``None`` for independent assets, one number for every pair, or a matrix
            ``[assets, assets]``. It may be singular.
    """

    spot: Float[Array, "*assets"]
    volatility: Float[Array, "*assets"]
    rate: Float[Array, ""]
    maturity: Float[Array, ""]
    correlation: Float[Array, "..."] | None

    def __init__(
        self,
        spot: Any,
        volatility: Any,
        rate: Any = 0.0,
        maturity: Any = 1.0,
        correlation: Any = None,
    ) -> None:
        spot, volatility = as_floats(spot, "spot"), as_floats(volatility, "volatility")
        rate, maturity = as_floats(rate, "rate"), as_floats(maturity, "maturity")
        correlation = None if correlation is None else as_floats(correlation, "correlation")
        assets = _count_assets(spot, volatility, rate, maturity, correlation)

        label = validation.asset_label
        validation.check_range(spot, "spot", label)
        validation.check_range(volatility, "volatility", label)
        validation.check_range(rate, "rate", label, low=-np.inf)
        validation.check_range(maturity, "maturity", label)
        if not is_traced(maturity) and maturity == 0:
            raise ValueError("maturity is 0; it must be positive. Use clear for values at maturity")
        if correlation is not None:
            validation.check_correlation(correlation, assets)

        shape = () if assets is None else (assets,)
        self.spot = to_device(broadcast(spot, shape))
        self.volatility = to_device(broadcast(volatility, shape))
        self.rate = to_device(rate)
        self.maturity = to_device(maturity)
        self.correlation = None if correlation is None else to_device(correlation)


def check_market_fits(market: Market, assets: int) -> None:
    """Refuse a market that does not describe the ``assets`` external assets of a network."""
    if not isinstance(market, Market):
        raise TypeError(f"market must be a Market, not {type(market).__name__}")
    found = _count_assets(
        market.spot, market.volatility, market.rate, market.maturity, market.correlation
    )
    if found not in (None, assets):
        raise ValueError(
            f"the market's spot has shape ({found},), but the network holds {assets} external "
            "assets"
        )


def _count_assets(
    spot: Any, volatility: Any, rate: Any, maturity: Any, correlation: Any
) -> int | None:
    """The number of assets that the shapes imply, if they imply one."""
    advice = "use jax.vmap for a batch of markets"
    sizes = {}
    for argument, value in (("spot", spot), ("volatility", volatility)):
        if np.ndim(value) > 1 or np.size(value) == 0:
            raise ValueError(
                f"{argument} must be one number or have shape [assets], not {value.shape}; {advice}"
            )
        if np.ndim(value):
            sizes[argument] = len(value)
    for argument, value in (("rate", rate), ("maturity", maturity)):
        if np.ndim(value):
            raise ValueError(f"{argument} must be one number, not shape {value.shape}; {advice}")
    if correlation is not None and np.ndim(correlation):
        if correlation.shape != (len(correlation),) * 2:
            raise ValueError(
                f"correlation must be one number or a square matrix, not shape {correlation.shape}"
            )
        sizes["correlation"] = len(correlation)
    if len(set(sizes.values())) > 1:
        found = ", ".join(f"{argument} has {size}" for argument, size in sizes.items())
        raise ValueError(f"the shapes disagree on the number of assets: {found}")
    return next(iter(sizes.values()), None)
