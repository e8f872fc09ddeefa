"""The risk-neutral law of the external assets."""

import copy
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import as_floats, broadcast, is_traced, to_device
from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.labels import by_name, common_labels, is_positional, labels_of, order_of
from jaxgreeks.model.network import Network, asset_names


class Market(eqx.Module):
    """External assets that follow correlated geometric Brownian motions, and may jump.

    A market with names, or made from labelled pandas objects, is matched to a network by name.
    Results are in the order of the network, and gradients in the market in that of ``names``.

    Args:
        spot: Today's value of each asset, ``[assets]`` or one number.
        volatility: Annual volatility of each asset between jumps, ``[assets]`` or one number.
        rate: The continuously compounded riskless rate.
        maturity: Years until all debt is due.
        correlation: ``None`` for independent assets, one number for every pair, a matrix
            ``[assets, assets]``, or :class:`Factors`. It may be singular.
        jumps: One :class:`Jumps`, or a list of them, which are independent of each other.
        names: A distinct label for each asset. By default, the labels of the first argument that
            has any.
    """

    spot: Float[Array, "*assets"]
    volatility: Float[Array, "*assets"]
    rate: Float[Array, ""]
    maturity: Float[Array, ""]
    correlation: Float[Array, "..."] | Factors | None
    jumps: Jumps | tuple[Jumps, ...] | None
    names: tuple[str, ...] | None = eqx.field(static=True)
    # An argument without labels, where others have them: it is unclear whose order it follows.
    _unlabelled: str | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        spot: Numbers,
        volatility: Numbers,
        rate: Numbers = 0.0,
        maturity: Numbers = 1.0,
        correlation: Numbers | Factors | None = None,
        *,
        jumps: Jumps | Iterable[Jumps] | None = None,
        names: Iterable[str] | None = None,
    ) -> None:
        kinds = _read_jumps(jumps)
        factors = correlation if isinstance(correlation, Factors) else None
        correlation = None if factors else correlation
        parts = [part for part in (factors, *kinds) if part is not None]
        given = None if names is None else validation.check_names(names)
        labels = common_labels(
            names if labels_of(names) else given,
            *((value, -1) for value in (spot, volatility, correlation)),
            (correlation, -2),
        ) or next((given or part._labels for part in parts if part._labels), None)
        self.names = given if given is not None else labels and validation.check_names(labels)
        self._unlabelled = None
        if given is None and labels is not None:
            arguments = {"spot": spot, "volatility": volatility, "correlation": correlation}
            arguments |= {k: x for part in parts if not part._labels for k, x in _fields(part)}
            unlabelled = (k for k, x in arguments.items() if is_positional(x))
            self._unlabelled = next(unlabelled, None)
        spot = as_floats(by_name(spot, "spot", labels), "spot")
        volatility = as_floats(by_name(volatility, "volatility", labels), "volatility")
        correlation = by_name(correlation, "correlation", labels, labels, extra=True)
        rate, maturity = as_floats(rate, "rate"), as_floats(maturity, "maturity")
        correlation = None if correlation is None else as_floats(correlation, "correlation")
        factors, kinds = _in_order(factors, labels), [_in_order(kind, labels) for kind in kinds]
        assets = _count_assets(spot, volatility, rate, maturity, factors or correlation, kinds)
        if self.names is not None:
            if assets not in (None, len(self.names)):
                raise ValueError(f"there are {len(self.names)} names, but {assets} assets")
            assets = len(self.names)

        label = validation.named_asset_label(self.names)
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
        self.correlation = factors if correlation is None else to_device(correlation)
        self.jumps = kinds[0] if isinstance(jumps, Jumps) else tuple(kinds) or None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(dict.fromkeys(self.__dataclass_fields__) | state)  # older pickles


def jump_kinds(market: Market) -> tuple[Jumps, ...]:
    """The market's jumps, in whichever form they were given."""
    return (market.jumps,) if isinstance(market.jumps, Jumps) else market.jumps or ()


def refuse_jumps(market: Market, function: str, advice: str) -> None:
    """Refuse a market with jumps in a function that would ignore them."""
    if jump_kinds(market):
        raise ValueError(f"{function} cannot honour the market's jumps; {advice}")


def _read_jumps(jumps: Jumps | Iterable[Jumps] | None) -> list[Jumps]:
    kinds = [] if jumps is None else list(jumps) if isinstance(jumps, Iterable) else [jumps]
    if not all(isinstance(kind, Jumps) for kind in kinds):
        raise TypeError("jumps must be a Jumps(intensity, mean, deviation), or a list of them")
    return kinds


def _fields(part: Jumps | Factors) -> list[tuple[str, Array]]:
    """The arrays of ``part``, whose first axis, if any, is the asset."""
    if isinstance(part, Factors):
        return [("loadings", part.loadings)]
    return [(f"jump {name}", getattr(part, name)) for name in ("intensity", "mean", "deviation")]


def _in_order(part: Any, labels: tuple[str, ...] | None) -> Any:
    """Labelled jumps or factors in the order of ``labels``, and without labels of their own."""
    if part is None or part._labels is None:
        return part
    order = order_of(part._labels, labels, "jumps" if isinstance(part, Jumps) else "loadings")
    part = copy.copy(part) if order is None else _reordered(part, order)
    vars(part)["_labels"] = None
    return part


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
    fields = (market.spot, market.volatility, market.rate, market.maturity, market.correlation)
    found = _count_assets(*fields, jump_kinds(market))
    if found not in (None, network.n_assets):
        raise ValueError(
            f"the market describes {found} assets, but the network holds {network.n_assets} "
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
        for field in ("spot", "volatility", "correlation", "jumps"):
            vars(result)[field] = _reordered(getattr(market, field), order)
    return result


def _reordered(tree: PyTree, order: np.ndarray) -> PyTree:
    """Numbers, vectors, a square matrix or loadings, with the assets taken in ``order``."""

    def reorder(value: EitherArray) -> EitherArray:
        if np.ndim(value) == 0:
            return value
        where = order if isinstance(tree, Factors) else np.ix_(*[order] * value.ndim)
        return value[where] if is_traced(value) else to_device(np.asarray(value)[where])

    return jax.tree.map(reorder, tree)


def _count_assets(
    spot: EitherArray,
    volatility: EitherArray,
    rate: EitherArray,
    maturity: EitherArray,
    correlation: EitherArray | Factors | None,
    jumps: Iterable[Jumps],
) -> int | None:
    """The number of assets that the shapes imply, if they imply one."""
    advice = "use jax.vmap for a batch of markets"
    sizes: dict[str, int] = {}
    vectors = [("spot", spot), ("volatility", volatility)]
    for argument, value in vectors + [field for kind in jumps for field in _fields(kind)]:
        if np.ndim(value) > 1 or np.size(value) == 0:
            raise ValueError(
                f"{argument} must be one number or have shape [assets], not {value.shape}; {advice}"
            )
        if np.ndim(value):
            sizes[f"another {argument}" if argument in sizes else argument] = len(value)
    for argument, value in (("rate", rate), ("maturity", maturity)):
        if np.ndim(value):
            raise ValueError(f"{argument} must be one number, not shape {value.shape}; {advice}")
    if isinstance(correlation, Factors):
        sizes["loadings"] = len(correlation.loadings)
    elif correlation is not None and np.ndim(correlation):
        if correlation.shape != (len(correlation),) * 2:
            raise ValueError(
                f"correlation must be one number or a square matrix, not shape {correlation.shape}"
            )
        sizes["correlation"] = len(correlation)
    return validation.common_size(sizes)
