"""What is held and what can be traded.

Both are functions of the external assets, ``[assets]``, and of the firms' claims, which have
``equity`` and ``debt``. Any function of that form can take their place.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, broadcast, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.labels import labels_of
from jaxgreeks.model.lookup import locate, names_of, shape_of
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Claims, Clearing

Book = Callable[[Array, Any], Array]


class Portfolio(eqx.Module):
    """Fixed positions in the firms' equity and debt, and in external assets.

    A position of 1 is the whole of a firm's equity or debt, or one unit of an asset. Each argument
    is an array, one number for all, or a mapping from names or indices to positions. With ranks,
    a firm stands for all of its ranks, and ``(rank, firm)`` for one.
    """

    equity: Float[Array, " firms"]
    debt: Float[Array, "*ranks firms"]
    assets: Float[Array, " assets"]

    def __init__(
        self, network: Network, *, equity: Numbers = 0.0, debt: Numbers = 0.0, assets: Numbers = 0.0
    ) -> None:
        self.equity = _positions(network, "equity", equity)
        self.debt = _positions(network, "debt", debt)
        self.assets = _positions(network, "assets", assets)

    def __call__(self, assets: Array, claims: Claims | Clearing) -> Float[Array, ""]:
        parts = ((self.assets, assets), (self.equity, claims.equity), (self.debt, claims.debt))
        return sum((jnp.sum(held * value) for held, value in parts), jnp.zeros(()))


def _positions(network: Network, kind: str, given: Any) -> Array:
    shape = shape_of(network, kind)
    if hasattr(given, "to_dict"):  # a labelled series is matched by name
        labels, given = labels_of(given), given.to_dict()
        if labels is not None and set(labels) <= set(names_of(network, kind) or ()):
            validation.check_names(labels)
            given = dict(zip(labels, given.values(), strict=True))
    if isinstance(given, Mapping):
        positions: Any = np.zeros(shape)
        for item, size in given.items():
            positions[..., *locate(network, kind, item)] += size
        given = positions
    given = as_floats(given, kind)
    if given.shape not in ((), shape[-1:], shape):
        raise ValueError(f"{kind} must be one number or have shape {shape}, not {given.shape}")
    validation.check_range(given, kind, validation.firm_label(names_of(network, kind)), -np.inf)
    return to_device(broadcast(given, shape))


class Instruments(eqx.Module):
    """The external assets, equity and debt that can be traded, in that order.

    Each argument lists names or indices; with ranks, ``(rank, firm)`` picks one rank and a firm
    alone all of its debt. With none given, all external assets trade.

    Attributes:
        labels: A name for each instrument.
    """

    labels: tuple[str, ...] = eqx.field(static=True)
    _assets: tuple[int, ...] = eqx.field(static=True)
    _equity: tuple[int, ...] = eqx.field(static=True)
    _debt: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        network: Network,
        *,
        assets: Iterable[Any] | None = None,
        equity: Iterable[Any] | None = None,
        debt: Iterable[Any] | None = None,
    ) -> None:
        if assets is None and equity is None and debt is None:
            assets = range(network.n_assets)
        found, labels = {}, []
        for kind, items in (("assets", assets), ("equity", equity), ("debt", debt)):
            items = () if items is None else [items] if isinstance(items, str) else items
            found[kind] = tuple(locate(network, kind, item) for item in items)
            names = names_of(network, kind)
            for *rank, i in found[kind]:
                suffix = f" rank {rank[0]}" if rank else ""
                labels.append(f"{i if names is None else names[i]} {kind}{suffix}")
        if not labels:
            raise ValueError("there are no instruments; list at least one asset, equity or debt")
        if len(set(labels)) < len(labels):
            twice = next(label for i, label in enumerate(labels) if label in labels[:i])
            raise ValueError(f"the instrument {twice!r} is listed twice")
        self.labels = tuple(labels)
        self._assets = tuple(i for (i,) in found["assets"])
        self._equity = tuple(i for (i,) in found["equity"])
        self._debt = found["debt"]

    def __call__(self, assets: Array, claims: Claims | Clearing) -> Float[Array, " instruments"]:
        parts = [assets[np.array(self._assets, int)]]
        if self._equity:
            parts.append(claims.equity[np.array(self._equity)])
        parts += [jnp.sum(claims.debt[..., *index])[None] for index in self._debt]
        return jnp.concatenate(parts)


def book_labels(book: Book) -> tuple[str, ...] | None:
    """The names of a book's instruments, if it has any."""
    return getattr(book, "labels", None)


def is_linear(book: Book) -> bool:
    """Whether the price of ``book`` is ``book`` of the prices."""
    return type(book) in (Portfolio, Instruments)


def only_assets(book: Book) -> bool:
    """Whether ``book`` can be priced without the network."""
    return type(book) is Instruments and not (book._equity or book._debt)
