"""The Greeks in other states of the world: after a shock, and in other plausible networks."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
import numpy as np

from jaxgreeks._base.arrays import as_floats, to_device
from jaxgreeks._base.types import Numbers, Progress
from jaxgreeks.model import validation
from jaxgreeks.model.labels import by_name, labels_of
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.results import Greeks
from jaxgreeks.model.sparse import Pattern, SparseMatrix, pattern_of
from jaxgreeks.risk.vmapped import GreeksBatch
from jaxgreeks.sampling.options import SamplingOptions

_MOST_SHARED = 200_000  # entries; beyond them the zeros cost more than compiling each network


def shocked(market: Market, shock: Numbers) -> Market:
    """The market after the amounts ``shock`` are subtracted from its spots.

    A labelled shock is matched to the market's names. If it has none, a warning says so.

    Examples:
        >>> import jaxgreeks as jg
        >>> market = jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> print(jg.stress.shocked(market, 0.1 * market.spot).spot.round(2))
        [0.63 0.81]
    """
    names = market.names if market.spot.ndim else labels_of(shock)
    labels = labels_of(shock)
    if names is None and labels is not None and not all(map(str.isdigit, labels)):
        warnings.warn(
            f"the shock has labels, but the market has no names to match, so it is read by "
            f"position, with {labels[0]!r} first; give the market names",
            stacklevel=2,
        )
    shock = as_floats(by_name(shock, "shock", names), "shock")
    if market.spot.ndim and shock.shape not in ((), market.spot.shape):
        raise ValueError(f"shock has shape {shock.shape}, but spot has {market.spot.shape}")
    spot = as_floats(market.spot, "spot") - shock
    validation.check_range(spot, "spot after the shock", validation.asset_label)
    if market.spot.ndim:
        return eqx.tree_at(lambda m: m.spot, market, to_device(spot))
    fields = (market.volatility, market.rate, market.maturity, market.correlation)
    return Market(spot, *fields, jumps=market.jumps, names=names)


class Ensemble(Printed):
    """The result of ``total_greeks`` for each of several networks, on the same draws."""

    members: tuple[Greeks, ...]

    def _columns(self) -> dict[str, np.ndarray]:
        fields: dict[str, Callable[[Greeks], Any]] = {
            "total_delta": lambda result: result.delta.value,
            "total_vega": lambda result: result.vega.value,
            "default_probability": lambda result: result.default_probability,
            "equity": lambda result: result.price.equity,
        }
        columns: dict[str, np.ndarray] = {}
        for field, get in fields.items():
            values = np.array([get(member) for member in self.members])
            columns |= {
                f"{field}_mean": values.mean(axis=0),
                f"{field}_std": values.std(axis=0, ddof=1),
                f"{field}_min": values.min(axis=0),
                f"{field}_max": values.max(axis=0),
                f"{field}_stderr": np.mean([get(m.stderr) for m in self.members], axis=0),
            }
        return columns


def _on_one_pattern(*matrices: Any) -> Sequence[Any]:
    """Sparse matrices padded with zeros to the union of their patterns, so that they batch."""
    if not all(isinstance(matrix, SparseMatrix) for matrix in matrices):
        return matrices
    shape, patterns = matrices[0].shape, list(map(pattern_of, matrices))
    places = [np.ravel_multi_index((x.row, x.col), shape) for x in patterns]
    union = np.unique(np.concatenate(places))
    if len(union) > _MOST_SHARED:
        return matrices
    data = np.zeros((len(matrices), len(union)), matrices[0].data.dtype)
    for row, place, matrix in zip(data, places, matrices, strict=True):
        row[np.searchsorted(union, place)] = matrix.data
    pattern = Pattern(*np.divmod(union, shape[1]), shape)
    return [SparseMatrix(to_device(row), pattern) for row in data]


def _alike(networks: Sequence[Network]) -> Sequence[Network]:
    """The same networks with one structure, if they differ only in their sparse patterns."""
    flat = [jax.tree.flatten(x, lambda x: isinstance(x, SparseMatrix)) for x in networks]
    leaves, structures = zip(*flat, strict=True)
    if len(set(structures)) > 1:
        return networks
    columns = map(_on_one_pattern, *leaves)
    return [structures[0].unflatten(row) for row in zip(*columns, strict=True)]


def ensemble_greeks(
    networks: Sequence[Network],
    market: Market,
    *,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> Ensemble:
    """Total Greeks for several networks of the same firms, such as reconstructions, as a batch.

    ``jaxgreeks.io.to_frame`` gives their mean, standard deviation and range for each firm, beside
    the Monte Carlo error of one network. The sampling arguments are those of ``price``.

    Args:
        progress: Called with the networks done and their number.
    """
    if len(networks) < 2:
        raise ValueError("an ensemble needs at least 2 networks")
    if len({(network.names, network.debt.shape) for network in networks}) > 1:
        raise ValueError("the networks of an ensemble must have the same firms, in the same order")
    report = progress and (
        lambda done, paths: progress(done * len(networks) // paths, len(networks))
    )
    batch = GreeksBatch([(network, market) for network in _alike(networks)], report, **options)
    return Ensemble(tuple(batch[k] for k in range(len(networks))))
