"""Find the native kernel, and decide whether to use it. This does not import JAX."""

import ctypes
import os
import re
from functools import cache
from importlib.util import find_spec
from pathlib import Path

VARIABLE = "JAXGREEKS_SOLVER"


def _interface_of_jaxlib() -> tuple[int, ...] | None:
    spec = find_spec("jaxlib")
    if spec is None or spec.origin is None:
        return None
    try:
        header = (Path(spec.origin).parent / "include/xla/ffi/api/c_api.h").read_text("utf-8")
    except OSError:
        return None
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header))) or None


def _open() -> ctypes.CDLL | str:
    spec = find_spec("jaxgreeks._base._kernel")
    if spec is None or spec.origin is None:
        return "the native kernel was not built; install again with a C++ compiler at hand"
    try:
        library = ctypes.CDLL(spec.origin)
    except OSError as error:
        return f"the native kernel does not load: {error}"
    built = (library.jaxgreeks_interface_major(), library.jaxgreeks_interface_minor())
    found = _interface_of_jaxlib()
    if found is None or found[0] != built[0] or found < built:
        return (
            "the native kernel was built for another jaxlib; upgrade JAX, or install again with "
            "pip's --no-build-isolation"
        )
    library.jaxgreeks_instructions.restype = ctypes.c_char_p
    return library


def unusable(reason: str) -> str:
    """Accept that the kernel cannot be used, unless the environment insists on it."""
    if os.environ.get(VARIABLE) == "native":
        raise RuntimeError(f"{VARIABLE} is 'native', but {reason}")
    return reason


@cache
def load() -> ctypes.CDLL | str:
    """The kernel, or the reason why the JAX solver runs in its place."""
    asked = os.environ.get(VARIABLE, "")
    if asked not in ("", "native", "jax"):
        raise ValueError(f"{VARIABLE} must be 'native' or 'jax', not {asked!r}")
    if asked == "jax":
        return f"{VARIABLE} is 'jax'"
    found = _open()
    return unusable(found) if isinstance(found, str) else found


def describe(library: ctypes.CDLL | str) -> str:
    """Which solver runs on a CPU, given the result of :func:`load`."""
    if isinstance(library, str):
        return f"JAX solver ({library})"
    return f"native kernel ({library.jaxgreeks_instructions().decode()})"
