"""The risk-neutral law of the external assets."""

import copy
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, broadcast, is_traced, to_device
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name, common_labels, is_positional, labels_of, order_of
from jaxgreeks.model.network import Network, asset_names


class Market(eqx.Module):
    """External assets that follow correlated geometric Brownian motions.

    A market with names, or made from labelled pandas objects, is matched to a network by name.
    Results are in the order of the network, and gradients in the market in that of ``names``.

    Args:
        spot: Today's value of each asset, ``[assets]`` or one number.
        volatility: Annual volatility of each asset, ``[assets]`` or one number.
        rate: The continuously compounded riskless rate.
        maturity: Years until all debt is due.
        correlation: ``None`` for independent assets, one number for every pair, or a matrix
            ``[assets, assets]``. It may be singular.
        names: A distinct label for each asset. By default, the labels of the first argument that
            has any.
    """

    spot: Float[Array, "*assets"]
    volatility: Float[Array, "*assets"]
    rate: Float[Array, ""]
    maturity: Float[Array, ""]
    correlation: Float[Array, "..."] | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    # An argument without labels, where others have them: it is unclear whose order it follows.
    _unlabelled: str | None = eqx.field(static=True)

    def __init__(
        self,
        spot: Any,
        volatility: Any,
        rate: Any = 0.0,
        maturity: Any = 1.0,
        correlation: Any = None,
        *,
        names: Iterable[str] | None = None,
    ) -> None:
        given = None if names is None else validation.check_names(names)
        labels = common_labels(
            names if labels_of(names) else given,
            *((value, -1) for value in (spot, volatility, correlation)),
            (correlation, -2),
        )
        self.names = given if given is not None else labels and validation.check_names(labels)
        self._unlabelled = None
        if given is None and labels is not None:
            arguments = {"spot": spot, "volatility": volatility, "correlation": correlation}
            self._unlabelled = next((k for k, x in arguments.items() if is_positional(x)), None)
        spot = as_floats(by_name(spot, "spot", labels), "spot")
        volatility = as_floats(by_name(volatility, "volatility", labels), "volatility")
        correlation = by_name(correlation, "correlation", labels, labels, extra=True)
        rate, maturity = as_floats(rate, "rate"), as_floats(maturity, "maturity")
        correlation = None if correlation is None else as_floats(correlation, "correlation")
        assets = _count_assets(spot, volatility, rate, maturity, correlation)
        if self.names is not None:
            if assets not in (None, len(self.names)):
                raise ValueError(f"there are {len(self.names)} names, but {assets} assets")
            assets = len(self.names)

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(dict.fromkeys(self.__dataclass_fields__) | state)  # older pickles


def aligned(market: Market, network: Network) -> Market:
    """The market in the order of the network's external assets, and without its names.

    Every public function that takes both calls this before it reads the market's arrays. It
    refuses a market that describes other assets.
    """
    if not isinstance(network, Network):
        raise TypeError(f"network must be a Network, not {type(network).__name__}")
    if not isinstance(market, Market):
        raise TypeError(f"market must be a Market, not {type(market).__name__}")
    order = order_of(market.names, asset_names(network), "the market")
    found = _count_assets(
        market.spot, market.volatility, market.rate, market.maturity, market.correlation
    )
    if found not in (None, network.n_assets):
        raise ValueError(
            f"the market's spot has shape ({found},), but the network holds {network.n_assets} "
            "external assets"
        )
    if market.names is None:
        return market
    if order is not None and market._unlabelled is not None:
        raise ValueError(
            f"the market's labels are in another order than the network's names, and its "
            f"{market._unlabelled} has none, so it could follow either; label it too"
        )
    result = copy.copy(market)
    vars(result).update(names=None, _unlabelled=None)
    if order is not None:
        for field in ("spot", "volatility", "correlation"):
            vars(result)[field] = _reordered(getattr(market, field), order)
    return result


def _reordered(value: Any, order: np.ndarray) -> Any:
    """A number, vector or square matrix over the assets, with its assets taken in ``order``."""
    if np.ndim(value) == 0:
        return value
    where = np.ix_(*[order] * value.ndim)
    return value[where] if is_traced(value) else to_device(np.asarray(value)[where])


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
