"""How much memory a computation may use."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import jax

_UNKNOWN = 64e9  # bytes, where the system does not say


def _container_limits(root: Path = Path("/")) -> Iterator[float]:
    """Those of the process's control groups and of all above them, in versions 1 and 2."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            file = "memory.limit_in_bytes" if controllers else "memory.max"
            group = Path(name.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # absent, or "max"
                    yield int((root / "sys/fs/cgroup" / controllers / folder / file).read_text())


def _process_limits() -> Iterator[float]:
    with suppress(ImportError):
        import resource

        for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit


def device_memory(device: jax.Device) -> float:
    """The bytes of an accelerator; for a CPU, the least of the machine's and of any limit."""
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    physical = _UNKNOWN
    with suppress(AttributeError, ValueError, OSError):
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([physical, *_container_limits(), *_process_limits()])
