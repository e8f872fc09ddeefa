"""Settings and fixtures for the whole suite."""

import gc
import os
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parent.parent

# Compilation takes most of the suite's time. The environment also reaches subprocesses.
os.environ.setdefault("JAX_ENABLE_X64", "1")
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# XLA's older code generator compiles twice as fast. A release that lacks a flag would abort.
QUICK = "--xla_cpu_use_fusion_emitters=false" if version("jaxlib").startswith("0.10.") else ""
os.environ.setdefault("XLA_FLAGS", f"--xla_backend_optimization_level=0 {QUICK}")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference answers that may stand beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the folder ../shared with data and reference answers is absent")
    return folder


@pytest.fixture(scope="module", autouse=True)
def room_for_programs():
    """Linux gives a process 65,530 memory maps. Compiled programs use them up, and XLA crashes."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_text().count("\n") > 40_000:
        import jax

        jax.clear_caches()
        gc.collect()
