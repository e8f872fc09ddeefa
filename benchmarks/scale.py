"""Large networks, many paths and many markets.

Peak memory is that of a fresh process, which this module starts with its sizes as arguments.
"""

import json
import os
import resource
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxgreeks as jg
from benchmarks.common import Rows, paper_network, race, seconds


def _peak_bytes() -> int:
    on_device = (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    if on_device:
        return on_device
    if sys.platform == "linux":  # where `ru_maxrss` would start at the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _measure(firms: int, paths: int, gradient: int) -> None:
    jax.config.update("jax_enable_x64", True)
    network = paper_network(firms, degree=5, sparse=True)
    market, options = (
        jg.Market(0.7, 0.4, correlation=0.3),
        {"key": jax.random.key(0), "paths": paths},
    )
    run = partial(jg.total_greeks, network, market, **options)
    if gradient:
        run = partial(jax.grad(lambda m: jg.price(network, m, **options).value.sum()), market)
    compiling = []

    def note(event: str, duration: float, **_: object) -> None:
        if event.endswith("backend_compile_duration"):
            compiling.append(duration)

    jax.monitoring.register_event_duration_secs_listener(note)
    warm = seconds(run) - sum(compiling)
    if firms <= 100_000:  # short enough for tracing to show, so time a second run
        warm = seconds(run)
    print(json.dumps([warm, _peak_bytes() / 1e9, len(network.debt_holdings.data)]))


def _in_new_process(firms: int, paths: int, gradient: bool = False) -> list[float]:
    command = [sys.executable, "-m", "benchmarks.scale", *map(str, (firms, paths, int(gradient)))]
    environment = os.environ | {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    return json.loads(subprocess.check_output(command, env=environment))


def _sizes() -> Rows:
    for firms in (10_000, 100_000, 1_000_000):
        warm, peak, holdings = _in_new_process(firms, 256)
        yield (
            f"`total_greeks`, {firms:,} firms, {holdings:,} holdings, 256 paths",
            f"{warm:.1f} s, or {1e6 * warm / holdings:.0f} µs for each holding; peak {peak:.2f} GB",
        )
    for label, gradient in (("`total_greeks`", False), ("`jax.grad` of `price`", True)):
        few, many = (_in_new_process(60, paths, gradient)[1] for paths in (2**16, 2**20))
        yield f"{label}: peak memory at 65,536 and 1,048,576 paths", f"{few:.2f} and {many:.2f} GB"


def _markets() -> Rows:
    network, normals = paper_network(), jax.random.normal(jax.random.key(0), (700, 60))
    spots = jnp.linspace(0.3, 1.2, 1000)

    def delta(spot: jax.Array) -> jax.Array:
        return jg.total_greeks(network, jg.Market(spot, 0.4), normals=normals).delta.value

    batched = partial(jax.jit(jax.vmap(delta)), spots)
    times = race({"vmap": batched, "loop": lambda: [delta(spot) for spot in spots.tolist()]}, 1)
    yield (
        "1,000 markets, 60 firms, 700 draws",
        f"one `vmap` call {times['vmap']:.1f} s; a Python loop {times['loop']:.1f} s",
    )


def run() -> Rows:
    yield from _sizes()
    yield from _markets()


if __name__ == "__main__":
    _measure(*map(int, sys.argv[1:]))
