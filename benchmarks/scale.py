"""Large networks and many paths.

Peak memory is that of a fresh process, which this module starts with its sizes as arguments.
"""

import json
import sys
from functools import partial

import jax

import jaxgreeks as jg
from benchmarks.common import Rows, in_new_process, paper_network, peak_gigabytes, seconds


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
    print(json.dumps([warm, peak_gigabytes(), len(network.debt_holdings.data)]))


def run() -> Rows:
    for firms in (10_000, 100_000, 1_000_000):
        warm, peak, holdings = in_new_process(__name__, firms, 256, 0)
        yield (
            f"`total_greeks`, {firms:,} firms, {holdings:,} holdings, 256 paths",
            f"{warm:.1f} s, or {1e6 * warm / holdings:.0f} µs for each holding; peak {peak:.2f} GB",
        )
    for label, gradient in (("`total_greeks`", False), ("`jax.grad` of `price`", True)):
        few, many = (
            in_new_process(__name__, 60, paths, int(gradient))[1] for paths in (2**16, 2**20)
        )
        yield f"{label}: peak memory at 65,536 and 1,048,576 paths", f"{few:.2f} and {many:.2f} GB"


if __name__ == "__main__":
    _measure(*map(int, sys.argv[1:]))
