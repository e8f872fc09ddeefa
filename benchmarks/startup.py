"""The command line from start to end, in units of starting Python with JAX and pandas."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np

from benchmarks.common import EBA, NO_EBA, Rows, seconds

UNIT = [sys.executable, "-c", "import jax, pandas"]
GREEKS = [sys.executable, "-m", "jaxgreeks", "greeks", str(EBA / "firms.csv"), "--holdings"]
GREEKS += [str(EBA / "exposures.csv"), "--volatility", "0.03", "--correlation", "0.5"]


def _round(bytecode: str) -> list[float]:
    """The unit, a first run and a second. Python's bytecode is kept, as after an install."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPYCACHEPREFIX": bytecode}
        for name in ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE"):
            environment.pop(name, None)
        start = partial(subprocess.run, env=environment, check=True, capture_output=True)
        return [seconds(partial(start, command)) for command in (UNIT, GREEKS, GREEKS)]


def run() -> Rows:
    if not EBA.is_dir():
        yield NO_EBA
        return
    with tempfile.TemporaryDirectory() as bytecode:
        unit, first, later = np.median([_round(bytecode) for _ in range(4)][1:], axis=0)
    yield "The unit: `import jax, pandas`", f"{unit:.2f} s"
    for label, time in (("first run", first), ("later runs", later)):
        yield (
            f"`jaxgreeks greeks` on the EBA banks, {label}",
            f"{time:.2f} s; **{time / unit:.1f}** units",
        )
