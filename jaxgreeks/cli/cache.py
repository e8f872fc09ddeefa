"""The compilation cache: where the command line keeps it, its size, and damaged entries."""

import os
import re
from contextlib import suppress
from pathlib import Path

from jaxgreeks._base.files import last_use_file
from jaxgreeks._base.messages import notice

MOST_BYTES = 256 * 2**20
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.+?)':")


def _own_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgreeks"


def _folder() -> str | None:
    import jax

    return jax.config.values["jax_compilation_cache_dir"]


def _open_to_others(folder: Path) -> bool:
    """Whether another user could put code there. Windows has no such modes."""
    found = folder.stat()
    return os.name == "posix" and (found.st_uid != os.geteuid() or bool(found.st_mode & 0o022))


def _prepare(folder: Path) -> bool:
    """Make the folder, for this user only, and say whether its entries may be run."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if folder == _own_folder() and os.name == "posix" and folder.stat().st_uid == os.geteuid():
        planted = _open_to_others(folder)
        folder.chmod(0o700)
        for path in _entries(folder) if planted else ():
            _delete(path)
    if exposed := _open_to_others(folder):
        notice(
            f"the compilation cache {folder} is not used, since other users can write to it and "
            "its entries get run; choose a folder of your own, with mode 700"
        )
    return not exposed


def enable() -> None:
    """Keep compiled code for the next run, in the user's cache unless JAX has been given one."""
    import jax

    from jaxgreeks._base import programs

    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if not jax.config.values["jax_enable_compilation_cache"] or "://" in (_folder() or ""):
        return  # a remote store has its own rules of access
    usable = False
    with suppress(OSError, RuntimeError):  # without a cache, each run compiles
        usable = _prepare(folder := Path(_folder() or _own_folder()))
    jax.config.update("jax_compilation_cache_dir", str(folder) if usable else None)
    programs.folder = folder if usable else None


def compile_fully() -> None:
    """Stop compiling short runs in haste, for a command that repeats them thousands of times."""
    from jaxgreeks._base import programs

    programs.folder = None


def close() -> None:
    """End a command's use of the cache. The caller may go on to use the package from Python."""
    compile_fully()
    trim()


def _entries(folder: Path, program: str = "*") -> list[Path]:
    return list(folder.glob(f"{program}-cache"))


def _delete(entry: Path) -> None:
    entry.unlink(missing_ok=True)
    last_use_file(entry).unlink(missing_ok=True)


def trim() -> None:
    """Delete the entries unused for longest, down to ``MOST_BYTES``. A chosen folder is left."""
    with suppress(OSError, RuntimeError):  # another run may be trimming too
        if _folder() != str(_own_folder()):
            return
        entries = {path: path.stat() for path in _entries(_own_folder())}
        size = sum(entry.st_size for entry in entries.values())
        for path in sorted(entries, key=lambda p: max(entries[p].st_atime, entries[p].st_mtime)):
            if size > MOST_BYTES:
                _delete(path)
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
        entries = _entries(Path(folder), f"{found[1]}-*")
        for path in entries:
            _delete(path)
    except OSError:
        return False
    return bool(entries)
