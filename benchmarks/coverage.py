"""How often each entry's 95% interval covers the value from far more paths."""

import warnings
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgreeks as jg
from benchmarks import networks, random_networks
from benchmarks.common import Rows

RUNS = 40
RESOLUTION = 1e-6  # an entry that no run misses by this part of its unit counts as exact
FIRST_ORDER = (
    *(f"{greek}.{claim}" for greek in ("price", "delta", "vega") for claim in ("equity", "debt")),
    "default_probability",
)
FIELDS: dict[Callable[..., Any], Sequence[str]] = {
    jg.greeks: FIRST_ORDER,
    jg.total_greeks: (*FIRST_ORDER, "delta.value"),
    jg.second_order_greeks: ("gamma.debt",),
}


class Entry(NamedTuple):
    """The share of the runs without a warning that cover an entry, its median stated error over
    its real one, and the share of runs that warn."""

    coverage: float
    width: float
    warned: float
    label: str


def measure(
    function: Callable[..., Any],
    case: networks.Case,
    paths: int = 4096,
    longer: int = 0,
    runs: int = RUNS,
) -> list[Entry]:
    """Every inexact entry of ``function``, against a run that is ``longer`` times as long, or else
    against the mean of the other runs."""
    network, market = case

    def run(key: jax.Array, paths: int) -> tuple[Any, bool]:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            return jax.device_get(function(network, market, key=key, paths=paths)), bool(caught)

    first, *keys = jax.random.split(jax.random.key(0), runs + 1)
    results, warned = zip(*(run(key, paths) for key in keys), strict=True)
    reference = run(first, longer * paths)[0] if longer else None
    units = {"price": np.atleast_2d(network.debt).sum(axis=0), "vega": np.asarray(market.spot)}
    entries, silent = [], ~np.array(warned)
    for name in FIELDS[function]:
        value, error = attrgetter(name), attrgetter(f"stderr.{name}")
        found, stated = (np.array([part(run) for run in results]) for part in (value, error))
        if reference is None:
            truth = (found.sum(axis=0) - found) / (runs - 1)
            its_error = np.sqrt(np.sum(stated**2, axis=0) - stated**2) / (runs - 1)
        else:
            truth, its_error = value(reference), error(reference)
        miss, floor = np.abs(found - truth), RESOLUTION * units.get(name.split(".")[0], 1)
        covered = miss <= 1.96 * np.hypot(stated, its_error) + floor
        coverage = covered[silent].mean(axis=0) if silent.any() else np.ones(covered.shape[1:])
        typical = np.median(stated, axis=0)
        real = np.sqrt(np.mean(miss**2, axis=0))
        for i in map(tuple, np.argwhere(miss.max(axis=0) > floor).tolist()):
            label = f"{function.__name__}: {name}{list(i)}"
            entries.append(Entry(coverage[i], typical[i] / real[i], np.mean(warned), label))
    return entries


def _summary(studies: Sequence[Sequence[Entry]]) -> str:
    entries = [entry for study in studies for entry in study]
    if not entries:
        return "all exact"
    coverage, width, *_ = map(np.array, zip(*entries, strict=True))
    warned = [study[0].warned if study else 0 for study in studies]
    return (
        f"{np.sum(coverage < 0.85)} of {len(entries):,} entries under 85%; worst "
        f"{coverage.min():.0%}; stated over real error {np.median(width):.2f}; "
        f"{np.mean(warned):.1%} of the runs warn, on {np.count_nonzero(warned)} networks"
    )


def _at_random(seed: int) -> list[Entry]:
    case = random_networks.draw(seed)
    return (
        measure(jg.greeks, case) if case[0].n_firms < 32 else measure(jg.total_greeks, case, 1024)
    )


def run() -> Rows:
    studies: dict[bool, list[list[Entry]]] = {False: [], True: []}
    for first in range(0, 60, random_networks.ALIKE):
        features = random_networks.features(first)
        alike = [_at_random(first + k) for k in range(random_networks.ALIKE)]
        studies[bool(features.costs)] += alike
        yield str(features), _summary(alike)
    for costs, found in studies.items():
        yield f"All {len(found)} {'with' if costs else 'without'} default costs", _summary(found)
    cases = [networks.draw(kind, 0) for kind in networks.KINDS]
    for function in (jg.greeks, jg.second_order_greeks):
        label = f"`{function.__name__}` on {len(cases)} awkward kinds of five firms"
        yield label, _summary([measure(function, case, longer=32) for case in cases])
