"""What is held and what can be traded.

Both are functions of the external assets, ``[assets]``, and of the firms' claims, which have
``equity`` and ``debt``. Any function of that form can take their place.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxgreeks._base.arrays import as_floats, broadcast, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.contracts.catalogue import CDS, Bond, EquityOption
from jaxgreeks.model import validation
from jaxgreeks.model.labels import labels_of
from jaxgreeks.model.lookup import Item, locate, names_of, shape_of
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
    """The external assets, equity, debt and CDS that can be traded, in that order.

    Each argument lists names or indices; with ranks, ``(rank, firm)`` picks one rank and a firm
    alone all of its debt. With none given, all external assets trade.

    A unit of ``cds`` protects one unit of a firm's debt until maturity, as
    :class:`jaxgreeks.contracts.CDS` does. A :class:`Problem` sets its premium so that it is worth 0
    today.

    Attributes:
        labels: A name for each instrument.
        spreads: The yearly premium of each CDS, in the instruments of a problem.
    """

    labels: tuple[str, ...] = eqx.field(static=True)
    _assets: tuple[int, ...] = eqx.field(static=True)
    _equity: tuple[int, ...] = eqx.field(static=True)
    _debt: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    _swaps: CDS | None = None

    def __init__(
        self,
        network: Network,
        *,
        assets: Iterable[Any] | None = None,
        equity: Iterable[Any] | None = None,
        debt: Iterable[Any] | None = None,
        cds: Iterable[Item] | None = None,
    ) -> None:
        if assets is None and equity is None and debt is None and cds is None:
            assets = range(network.n_assets)
        found, labels = {}, []
        for kind, items in (("assets", assets), ("equity", equity), ("debt", debt), ("cds", cds)):
            items = () if items is None else [items] if isinstance(items, str) else items
            found[kind] = tuple(locate(network, kind, item) for item in items)
            names = names_of(network, kind)
            for *rank, i in found[kind]:
                suffix = f" rank {rank[0]}" if rank else ""
                labels.append(f"{i if names is None else names[i]} {kind}{suffix}")
        if not labels:
            raise ValueError(
                "there are no instruments; list at least one asset, equity, debt or cds"
            )
        if len(set(labels)) < len(labels):
            twice = next(label for i, label in enumerate(labels) if label in labels[:i])
            raise ValueError(f"the instrument {twice!r} is listed twice")
        self.labels = tuple(labels)
        self._assets = tuple(i for (i,) in found["assets"])
        self._equity = tuple(i for (i,) in found["equity"])
        self._debt = found["debt"]
        self._swaps = CDS(network, [i for (i,) in found["cds"]]) if found["cds"] else None

    @property
    def spreads(self) -> Float[Array, " cds"] | None:
        return None if self._swaps is None else self._swaps.spread

    def __call__(self, assets: Array, claims: Claims | Clearing) -> Float[Array, " instruments"]:
        parts = [assets[np.array(self._assets, int)]]
        if self._equity:
            parts.append(claims.equity[np.array(self._equity)])
        parts += [jnp.sum(claims.debt[..., *index])[None] for index in self._debt]
        if self._swaps is not None:
            parts.append(self._swaps(assets, cast(Clearing, claims)))
        return jnp.concatenate(parts)


def book_labels(book: Book) -> tuple[str, ...] | None:
    """The names of a book's instruments, if it has any."""
    return getattr(book, "labels", None)


def is_linear(book: Book) -> bool:
    """Whether the price of ``book`` is ``book`` of the prices."""
    return type(book) is Portfolio or (type(book) is Instruments and book._swaps is None)


def only_assets(book: Book) -> bool:
    """Whether ``book`` can be priced without the network."""
    return is_linear(book) and type(book) is Instruments and not (book._equity or book._debt)


def with_spreads(book: Book, spreads: Array | float) -> Book:
    """``book`` with this premium on its CDS, if it is :class:`Instruments` with any."""
    if not isinstance(book, Instruments) or book._swaps is None:
        return book
    every = jnp.zeros(book._swaps.firm.shape, book._swaps.spread.dtype) + spreads
    return eqx.tree_at(lambda x: x._swaps.spread, book, every)


def issuers(book: Book, count: int) -> Int[Array, " instruments"]:
    """The firm whose failure ends the trade in each of ``count`` instruments; -1 for none."""
    nobody = jnp.full(count, -1)
    if isinstance(book, Instruments):
        firms = [*(-1 for _ in book._assets), *book._equity, *(x[-1] for x in book._debt)]
        swaps = nobody[:0] if book._swaps is None else book._swaps.firm
        return jnp.hstack([jnp.array(firms, int), swaps])
    if isinstance(book, Bond | CDS | EquityOption) and book.firm.size in (1, count):
        return jnp.broadcast_to(book.firm.ravel(), (count,))
    return nobody
