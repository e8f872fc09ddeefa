"""One cell of the random-network experiment at the size of the paper."""

import time
from dataclasses import replace

import jax

from jaxgreeks import sweep


def _seconds(config: sweep.Config) -> float:
    start = time.perf_counter()
    sweep.run(config)
    return time.perf_counter() - start


def run() -> list[tuple[str, str]]:
    """The time of a first, tiny cell, which compiles, and then of whole cells."""
    cells = {
        spot: sweep.Config(
            network={"generator": "erdos_renyi", "firms": 60, "degree": 3, "weight": 0.6},
            market={"spot": spot, "volatility": 0.4},
            networks=1000,
            paths=700,
        )
        for spot in (0.3, 0.7, 1.2)
    }
    with jax.enable_x64(True):
        first = _seconds(replace(cells[0.7], networks=2))
        return [("Sweep: first call, 2 networks of 60 firms, 700 paths", f"{first:.1f} s")] + [
            (
                f"Sweep: 1,000 networks of 60 firms, 700 paths, spot {spot}",
                f"{_seconds(cell):.1f} s",
            )
            for spot, cell in cells.items()
        ]
