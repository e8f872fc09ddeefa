"""Time to a given error in total Delta, against release 0.1.0 and against Optimistix.

Each release is measured in a process of its own, which runs this module with a case's number.
"""

import io
import json
import shutil
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgreeks as jg
from benchmarks.baselines import for_values, optimistix_greeks
from benchmarks.common import NO_EBA, Rows, eba, paper_market, paper_network, race, seconds

RELEASE = "7e65a31"  # 0.1.0
ROOT = Path(__file__).parents[1]
TARGET = 1e-4


def _large() -> tuple[jg.Network, jg.Market]:
    return paper_network(20_000, degree=5, sparse=True), jg.Market(0.7, 0.4, correlation=0.3)


# Each with its paths and its number of seeds.
CASES: list[tuple[str, Callable[[], Any], int, int]] = [
    ("Paper's network", lambda: (paper_network(), paper_market(0.7)), 4096, 100),
    ("EBA banks", eba, 4096, 50),
    ("EBA banks, external recovery 0.9", partial(eba, recovery_external=0.9), 1024, 16),
    ("20,000 firms", _large, 1024, 3),
]


def _measure(number: int) -> None:
    jax.config.update("jax_enable_x64", True)
    _, case, paths, seeds = CASES[number]
    estimate, deltas = partial(jg.total_greeks, *case(), paths=paths), []

    def once(seed: int) -> None:
        deltas.append(np.asarray(estimate(key=jax.random.key(seed)).delta.value))

    times = [seconds(partial(once, seed)) for seed in range(seeds)]
    print(json.dumps([np.median(times[1:]), np.var(deltas, axis=0, ddof=1).tolist()]))


def _in_folder(folder: Path, number: int) -> tuple[float, np.ndarray]:
    command = [sys.executable, "-m", "benchmarks.efficiency", str(number)]
    time, variance = json.loads(subprocess.check_output(command, cwd=folder))
    return time, np.array(variance)


def _against_release(folder: Path) -> Rows:
    archive = subprocess.run(
        ["git", "archive", RELEASE, "jaxgreeks"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        yield "Against release 0.1.0", "skipped: it needs the repository's history"
        return
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    shutil.copytree(ROOT / "benchmarks", folder / "benchmarks")
    for number, (label, case, paths, _) in enumerate(CASES):
        if case() is None:
            yield NO_EBA
            continue
        (then, before), (now, after) = (_in_folder(where, number) for where in (folder, ROOT))
        ratio = before.sum() / after.sum()
        yield (
            f"{label}, {paths:,} paths",
            f"time {now:.3g} s against {then:.3g} s; variance / {ratio:.3g}; "
            f"**{ratio * then / now:.1f}** times better; "
            f"{np.median(before / np.maximum(after, 1e-300)) * then / now:.1f} for the median firm",
        )


def _against_optimistix() -> Rows:
    """The peer's time is that of one block, times the blocks that its variance calls for."""
    network, market, block = paper_network(), paper_market(0.7), 4096
    peer = optimistix_greeks(for_values, jnp.asarray(network.debt_holdings), totals=True)
    parameters = (market.spot, market.volatility, market.rate, market.maturity)

    @jax.jit
    def plain(key: jax.Array) -> jax.Array:
        return peer(parameters, jax.random.normal(key, (block, network.n_assets)))[0].sum(axis=0)

    def variance(estimate: Callable[[jax.Array], jax.Array], seeds: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(1), seeds)
        return np.var([estimate(key) for key in keys], axis=0, ddof=1)

    def ours(paths: int, key: jax.Array) -> jax.Array:
        return jg.total_greeks(network, market, key=key, paths=paths).delta.value

    key, paths = jax.random.key(0), block
    while jg.total_greeks(network, market, key=key, paths=paths).stderr.delta.value.max() > TARGET:
        paths *= 2
    blocks = variance(plain, 100).max() / TARGET**2
    times = race({"ours": partial(ours, paths, key), "peer": partial(plain, key)}, 3)
    now, theirs = times["ours"], blocks * times["peer"]
    yield (
        "Every total Delta of the paper's network to a standard error of 1e-4",
        f"{now:.2g} s with {paths:,} paths; Optimistix {theirs:,.0f} s with {blocks * block:.2g}; "
        f"**{theirs / now:,.0f}** times faster",
    )


def run() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        yield from _against_release(Path(folder))
    yield from _against_optimistix()


if __name__ == "__main__":
    _measure(int(sys.argv[1]))
