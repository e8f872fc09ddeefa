"""Short programs for a process that runs each once: compiled in haste, and kept whole on disk.

JAX's own cache is keyed by the lowered program, so every process still traces and lowers, which
takes ten times as long as a short run. These entries are keyed by the shapes of the arguments and
by all else that the program depends on.
"""

import hashlib
import os
import pickle
import platform
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from jaxgreeks._base import library, native
from jaxgreeks._base.files import last_use_file, replacing

T = TypeVar("T")

folder: Path | None = None
"""Where programs are kept. Only the command line sets it."""

_in_memory: dict[Path, jax.stages.Compiled] = {}
_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


@cache
def _hasty_options() -> dict[str, Any]:
    """They compile six times as fast for a CPU, into loops that are several times slower."""
    # JAX's annotation admits no integer, but XLA needs one here.
    unoptimised: dict[str, Any] = {"xla_backend_optimization_level": 0}
    quickest = unoptimised | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(abs).lower(np.float32(0)).compile(dict(quickest))
    except jax.errors.JaxRuntimeError:  # not every XLA has this quicker generator
        return unoptimised
    return quickest


@cache
def hasty(function: Callable[..., T]) -> Callable[..., T]:
    """``function``, whose first argument is static, compiled in haste: for a small part of a long
    run. It cannot be called under ``jit``."""
    return jax.jit(function, static_argnums=0, compiler_options=_hasty_options())


def _environment() -> list[object]:
    """The package's files, JAX and its settings, and the processor."""
    package, processor = Path(__file__).parents[1], platform.node()
    files = [(str(p), p.stat()) for kind in ("py", "so") for p in package.rglob(f"*.{kind}")]
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return [
        sorted((name, found.st_size, found.st_mtime_ns) for name, found in files),
        (jax.__version__, jaxlib.__version__, sorted(jax.config.values.items())),
        (os.environ.get("XLA_FLAGS"), library.describe(native.kernel()), processor),
    ]


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """Keep it out of JAX's cache: a program that was read from there cannot be saved again."""
    usual = jax.config.values[_THRESHOLD]
    jax.config.update(_THRESHOLD, float("inf"))
    try:
        return lowered.compile(dict(_hasty_options()))
    finally:
        jax.config.update(_THRESHOLD, usual)


def _mark_used(path: Path) -> None:
    """JAX's eviction reads the time of last use from a twin file, and fails without it."""
    with replacing(last_use_file(path)) as draft:
        draft.write_bytes(time.time_ns().to_bytes(8, "little"))


def _save(path: Path, program: jax.stages.Compiled) -> None:
    """A tree's structure does not survive pickling, so a tree of that structure stands for it."""
    code, _, results = serialize_executable.serialize(program)
    example = jax.tree.unflatten(results, range(results.num_leaves))
    _mark_used(path)
    with replacing(path) as draft:
        draft.write_bytes(zlib.compress(pickle.dumps((code, example)), 1))  # adds a checksum


def _load(path: Path, arguments: jax.tree_util.PyTreeDef) -> jax.stages.Compiled:
    code, example = pickle.loads(zlib.decompress(path.read_bytes()))
    if b"lapack_" in code:  # JAX loads LAPACK only when it lowers a call to it
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))
    return serialize_executable.deserialize_and_load(code, arguments, jax.tree.structure(example))


def run(
    name: str, function: jax.stages.Wrapped, static: tuple[object, ...], arrays: tuple[PyTree, ...]
) -> PyTree:
    """The jitted ``function(*static, *arrays)``. ``name`` must identify it and ``static``."""
    assert folder is not None
    leaves, structure = jax.tree.flatten((arrays, {}))
    key = repr([name, structure, [jax.typeof(x) for x in leaves], _environment()])
    path = folder / f"program-{hashlib.sha256(key.encode()).hexdigest()}-cache"
    if path not in _in_memory:
        try:
            _in_memory[path] = _load(path, structure)
        except Exception:  # whether it is absent or damaged, a new one takes its place
            _in_memory[path] = _compile(function.lower(*static, *arrays))
            # Saving is optional, and XLA refuses to save some programs.
            with suppress(OSError, RuntimeError, ValueError):
                _save(path, _in_memory[path])
        else:
            with suppress(OSError):
                _mark_used(path)
    return _in_memory[path](*arrays)
