"""Writing that never leaves a file half done."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_drafts: set[Path] = set()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a hidden draft to write. It takes the place of ``path`` only if the block succeeds."""
    path = Path(os.path.realpath(path))
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.draft")
    _drafts.add(draft)
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
        _drafts.discard(draft)


def discard_drafts() -> None:
    """Delete every draft that is being written, before the process ends without unwinding."""
    for draft in list(_drafts):
        draft.unlink(missing_ok=True)


def last_use_file(entry: Path) -> Path:
    """The twin of a cache entry that holds its time of last use, as JAX names it."""
    return entry.with_name(entry.name.removesuffix("-cache") + "-atime")
