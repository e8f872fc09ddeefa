"""Find a firm's equity or debt, or an external asset, by its name or position."""

import numpy as np

from jaxgreeks.model.labels import suggestion
from jaxgreeks.model.network import Network, asset_names

Item = str | int | np.integer | tuple[int, str | int]
"""A name, a position, or ``(rank, firm)`` for ranked debt."""


def shape_of(network: Network, kind: str) -> tuple[int, ...]:
    """The shape of all ``"assets"``, of all ``"debt"``, or of anything else that each firm has."""
    shapes = {"assets": (network.n_assets,), "debt": network.debt.shape}
    return shapes.get(kind, (network.n_firms,))


def names_of(network: Network, kind: str) -> tuple[str, ...] | None:
    """Their names."""
    return asset_names(network) if kind == "assets" else network.names


def locate(network: Network, kind: str, item: Item, noun: str = "instrument") -> tuple[int, ...]:
    """The index of ``item`` among them."""
    shape, names = shape_of(network, kind), names_of(network, kind)
    if isinstance(item, tuple) and len(item) == len(shape) == 2:
        if item[0] not in range(shape[0]):
            raise ValueError(f"debt: unknown rank {item[0]!r}; ranks run from 0 to {shape[0] - 1}")
        return (item[0], *locate(network, "equity", item[1], noun))
    if isinstance(item, str) and names is not None and item in names:
        return (names.index(item),)
    if isinstance(item, int | np.integer) and 0 <= item < shape[-1]:
        return (int(item),)
    known = "a name from the network or " if names else ""
    advice = suggestion(str(item), names or ()) or f"; use {known}an index below {shape[-1]}"
    raise ValueError(f"{kind}: unknown {noun} {item!r}{advice}")
