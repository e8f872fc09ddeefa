"""How often each entry's 95% interval covers the value from a far longer run."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgreeks as jg
from benchmarks import networks
from benchmarks.common import Rows

RESOLUTION = 1e-6  # an entry that no run misses by this part of its unit counts as exact
FIRST_ORDER = (
    *(f"{greek}.{claim}" for greek in ("price", "delta", "vega") for claim in ("equity", "debt")),
    "default_probability",
)
FIELDS: dict[Callable[..., Any], Sequence[str]] = {
    jg.greeks: FIRST_ORDER,
    jg.total_greeks: ("delta.value", "delta.debt", "vega.value"),
    jg.second_order_greeks: ("gamma.debt",),
}


class Entry(NamedTuple):
    """The share of runs that cover an entry, and its median stated error over its real one."""

    coverage: float
    width: float
    label: str


def measure(
    function: Callable[..., Any],
    case: networks.Case,
    runs: int = 100,
    paths: int = 4096,
    longer: int = 64,
) -> list[Entry]:
    """Every inexact entry of ``function``, against a run that is ``longer`` times as long."""
    network, market = case
    first, *keys = jax.random.split(jax.random.key(0), runs + 1)
    reference = function(network, market, key=first, paths=longer * paths)
    results = [function(network, market, key=key, paths=paths) for key in keys]
    units = {"price": np.atleast_2d(network.debt).sum(axis=0), "vega": np.asarray(market.spot)}
    entries = []
    for name in FIELDS[function]:
        value, error = attrgetter(name), attrgetter(f"stderr.{name}")
        miss = np.abs(np.array([value(run) for run in results]) - np.asarray(value(reference)))
        stated = np.array([error(run) for run in results])
        floor = RESOLUTION * units.get(name.split(".")[0], 1)
        coverage = np.mean(miss <= 1.96 * np.hypot(stated, error(reference)) + floor, axis=0)
        typical, real = np.median(stated, axis=0), np.sqrt(np.mean(miss**2, axis=0))
        for i in map(tuple, np.argwhere(miss.max(axis=0) > floor).tolist()):
            label = f"{function.__name__}: {name}{list(i)}"
            entries.append(Entry(coverage[i], typical[i] / real[i], label))
    return entries


def run() -> Rows:
    for kind in networks.KINDS:
        cases = [networks.draw(kind, seed) for seed in range(2)]
        entries = [e for case in cases for function in FIELDS for e in measure(function, case)]
        coverage, width, _ = map(np.array, zip(*entries, strict=True))
        yield (
            kind,
            f"{np.sum(coverage < 0.85)} of {len(entries)} entries under 85%; worst "
            f"{coverage.min():.0%}; median {np.median(coverage):.0%}; stated over real error "
            f"{np.median(width):.2f}",
        )
