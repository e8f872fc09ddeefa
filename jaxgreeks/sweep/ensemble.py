"""One cell of a sweep: a typical firm's prices and Greeks over an ensemble of networks."""

import hashlib
import inspect
import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgreeks._base.planner import columns_within
from jaxgreeks.assets.jumps import MOST_EXPECTED
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.sweep.config import GENERATORS, JUMPS, MARKET, Cell, generator_parameters
from jaxgreeks.version import __version__


@dataclass(frozen=True)
class CellTask:
    """All that a cell's result depends on, so that any process computes the same numbers."""

    cell: Cell
    networks: int
    paths: int
    seed: int
    sampling: str
    precision: str
    release: str

    @property
    def name(self) -> str:
        """A digest of the seed and the cell's parameters; also the cell's own seed."""
        text = json.dumps([self.seed, self.cell], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def generator(self, index: int) -> np.random.Generator:
        """The source of the links and the paths of the ensemble's network ``index``."""
        return np.random.default_rng([int(self.name, 16), index])


def draw_network(cell: Cell, rng: np.random.Generator) -> Network:
    """One network of the cell's ensemble."""
    generate = GENERATORS[cell["generator"]]
    arguments = {name: cell[name] for name in generator_parameters(cell["generator"])}
    if "seed" in inspect.signature(generate).parameters:
        arguments["seed"] = rng
    if not 0 <= (equity := cell["equity_weight"]) < 1:
        raise ValueError(f"equity_weight is {equity}; it must be at least 0 and below 1")
    return Network(
        cell["debt"],
        generate(**arguments),
        generate(**arguments | {"weight": equity}) if equity else None,
        recovery_external=cell["recovery_external"],
        recovery_interbank=cell["recovery_interbank"],
    )


def _make_jumps(cell: Cell, kind: str) -> Jumps | None:
    intensity, mean, deviation = (cell.get(name, 0.0) for name in JUMPS[kind])
    limits = [(0, MOST_EXPECTED / (cell["maturity"] or 1)), (-10, 1), (0, 2)]
    for name, (low, high) in zip(JUMPS[kind], limits, strict=True):
        if name in cell and not low <= cell[name] <= high:
            raise ValueError(f"{name} is {cell[name]:g}; it must be between {low:g} and {high:g}")
    return Jumps(intensity, mean, deviation, common=kind == "crash") if intensity else None


def make_market(cell: Cell) -> Market:
    """The cell's market, for the cell's number of firms."""
    arguments = {name: cell[name] for name in MARKET}
    arguments["spot"] = np.full(cell["firms"], cell["spot"])
    arguments["jumps"] = [jumps for kind in JUMPS if (jumps := _make_jumps(cell, kind))]
    arguments["correlation"] = cell["correlation"] or None
    return Market(**arguments)


def run_cell(task: CellTask) -> dict[str, float]:
    """The mean of each measure over the ensemble, and its standard error.

    Networks and their paths are independent, so the scatter between networks covers both sources
    of error.
    """
    if task.release != __version__:
        raise ValueError(
            f"a worker has jaxgreeks {__version__}, but the sweep was started with "
            f"{task.release}; install the same release everywhere"
        )
    with jax.enable_x64(task.precision == "float64"):
        market = make_market(task.cell)

        @jax.vmap
        def totals(network: Network, bits: Any) -> Greeks:
            key = jax.random.wrap_key_data(bits, impl="threefry2x32")
            options: Any = {"key": key, "paths": task.paths, "sampling": task.sampling}
            return total_greeks(network, market, **options)

        samples = [_typical_firm(totals(*batch), task.cell["spot"]) for batch in _batches(task)]
    row = {}
    for name in samples[0]:
        values = np.concatenate([batch[name] for batch in samples])[: task.networks]
        row[name] = float(values.mean())
        row[f"{name}_stderr"] = float(values.std(ddof=1) / np.sqrt(len(values)))
    return row


def _batches(task: CellTask) -> Iterator[tuple[Network, np.ndarray]]:
    """Stacks of networks and of the bits of their keys. All have one size, so the last may run
    past the end of the ensemble."""

    def member(index: int) -> tuple[Network, np.ndarray]:
        rng = task.generator(index)
        return draw_network(task.cell, rng), rng.integers(2**32, size=2, dtype=np.uint32)

    count = -(-task.networks // columns_within(task.cell["firms"] ** 2, 1, 128))
    size = -(-task.networks // count)
    for first in range(0, task.networks, size):
        yield jax.tree.map(lambda *x: np.stack(x), *map(member, range(first, first + size)))


def _typical_firm(result: Greeks, spot: float) -> dict[str, np.ndarray]:
    """For each network of a batch, every measure for one firm."""
    result = jax.tree.map(lambda x: np.asarray(x, float).reshape(len(x), -1), result)
    equity, debt, value = jax.tree.leaves(result.price)
    held = value + result.deadweight_loss
    measures = {
        "equity": equity,
        "debt": debt,
        "value": value,
        "default_probability": result.default_probability,
        "deadweight_loss": result.deadweight_loss,
        "capital_ratio": equity / np.where(value > 0, value, 1),
        "external_share": spot / np.where(held > 0, held, 1),
    }
    for greek in ("delta", "vega", "rho", "theta"):
        for prefix, claim in (("equity", "equity"), ("debt", "debt"), ("total", "value")):
            measures[f"{prefix}_{greek}"] = getattr(getattr(result, greek), claim)
    return {name: x.sum(axis=1) / value.shape[1] for name, x in measures.items()}
