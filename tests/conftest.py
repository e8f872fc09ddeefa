"""Settings and fixtures for the whole suite."""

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
