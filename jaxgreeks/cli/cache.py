"""The compilation cache: where the command line keeps it, its size, and damaged entries."""

import os
import re
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 256 * 2**20
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)':")


def _own_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgreeks"


def _folder() -> str | None:
    import jax

    return jax.config.values["jax_compilation_cache_dir"]


def enable() -> None:
    """Keep compiled code for the next run, in the user's cache unless JAX has been given one."""
    import jax

    from jaxgreeks._base import programs

    if _folder() is None:
        with suppress(OSError, RuntimeError):  # without a cache, each run compiles
            _own_folder().mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(_own_folder()))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if (folder := _folder()) and jax.config.values["jax_enable_compilation_cache"]:
        programs.folder = Path(folder)


def optimise_short_runs() -> None:
    """Stop compiling short runs in haste, for a command that repeats them thousands of times."""
    from jaxgreeks._base import programs

    programs.folder = None


def close() -> None:
    """End a command's use of the cache. The caller may go on to use the package from Python."""
    optimise_short_runs()
    trim()


def trim() -> None:
    """Delete the entries unused for longest, down to ``MOST_BYTES``. A chosen folder is left."""
    with suppress(OSError, RuntimeError):  # another run may be trimming too
        if _folder() != str(_own_folder()):
            return
        entries = {path: path.stat() for path in _own_folder().glob("*-cache")}
        size = sum(entry.st_size for entry in entries.values())
        for path in sorted(entries, key=lambda p: max(entries[p].st_atime, entries[p].st_mtime)):
            if size > MOST_BYTES:
                path.unlink()
                size -= entries[path].st_size


def drop_if_damaged(warning: str) -> bool:
    """If JAX warns of an unreadable entry, delete it and return ``True``.

    JAX goes on to compile the program, but saves it only where no entry exists. The warning names
    the program and not the file, so that program's entries for other shapes go too.
    """
    found, folder = _UNREADABLE.match(warning), _folder()
    if found is None or folder is None:
        return False
    try:
        entries = list(Path(folder).glob(f"{found[1]}-*-cache"))
        for path in entries:
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
