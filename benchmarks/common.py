"""The workloads and the stopwatch."""

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxgreeks as jg

Rows = Iterator[tuple[str, str]]

SPOTS = (0.3, 0.7, 1.2)
EBA = Path(
    os.environ.get("EBA_DATA") or Path(__file__).parents[2] / "shared/data/eba2020"
).resolve()
NO_EBA = ("EBA banks", "skipped: set EBA_DATA to a folder with firms.csv and exposures.csv")


def paper_network(firms: int = 60, degree: int = 3, sparse: bool = False) -> jg.Network:
    """The random network of Bertschinger and Stobbe."""
    holdings = jg.networks.erdos_renyi(firms, degree=degree, weight=0.6, seed=0, sparse=sparse)
    return jg.Network(1.0, holdings)


def paper_market(spot: float) -> jg.Market:
    return jg.Market(np.full(60, spot), 0.4)


def eba(shock: float = 0.0, **recoveries: float) -> tuple[jg.Network, jg.Market] | None:
    """121 European banks, if the data is at hand, after losing ``shock`` of external assets."""
    if not EBA.is_dir():
        return None
    sheets = jg.io.BalanceSheets(EBA / "firms.csv", EBA / "exposures.csv")
    spot = (1 - shock) * np.asarray(sheets.external_assets)
    return sheets.network(**recoveries), jg.Market(spot, 0.03, correlation=0.5)


def seconds(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def peak_gigabytes() -> float:
    """The most memory that this process, or its accelerator, has held."""
    if on_device := (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use"):
        return on_device / 1e9
    if sys.platform == "linux":  # where `ru_maxrss` would start at the parent's peak
        return 1024e-9 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_new_process(module: str, *arguments: Any, **environment: str) -> list[float]:
    """Run ``module``, which prints a list of numbers."""
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} | environment
    command = [sys.executable, "-m", module, *map(str, arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def race(
    functions: Mapping[str, Callable[[], Any]], rounds: int = 7, warm: Collection[str] = ()
) -> dict[str, float]:
    """Median warm times. The functions take turns, so that a drift in load hits all alike."""
    times: dict[str, list[float]] = {name: [] for name in functions}
    for name in functions.keys() - set(warm):
        seconds(functions[name])
    for _ in range(rounds):
        for name, function in functions.items():
            spent = 0.0
            while spent < 0.1:
                times[name].append(seconds(function))
                spent += times[name][-1]
    return {name: float(np.median(found)) for name, found in times.items()}
