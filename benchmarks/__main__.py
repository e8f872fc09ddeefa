"""``python -m benchmarks [NAME ...]`` prints each benchmark as a Markdown table."""

import argparse
import os
import platform
from importlib import import_module

import jax

from benchmarks.common import EBA
from jaxgreeks._base import library, native

NAMES = (
    "workloads",
    "speed",
    "batches",
    "efficiency",
    "coverage",
    "startup",
    "scale",
    "sweep",
    "contracts",
    "calibration",
    "explain",
    "hedging",
    "crisis",
    "schedule",
    "reconstruction",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; by default all")
    names = parser.parse_args().names or NAMES
    for name in set(names) - set(NAMES):
        parser.error(f"there is no benchmark {name!r}")
    os.environ["EBA_DATA"] = str(EBA)  # for the processes that run in other folders
    jax.config.update("jax_enable_x64", True)
    device = jax.devices()[0]
    solver = library.describe(native.kernel()) if device.platform == "cpu" else "JAX solver"
    print(
        f"Device: {jax.device_count()} x {device.platform} ({device.device_kind}); "
        f"{os.cpu_count()} {platform.machine()} cores; JAX {jax.__version__}; float64; {solver}"
    )
    for name in names:
        print(f"\n## {name}\n\n| Measurement | Result |\n| --- | --- |", flush=True)
        for label, figure in import_module(f"benchmarks.{name}").run():
            print(f"| {label} | {figure} |", flush=True)


if __name__ == "__main__":
    main()
