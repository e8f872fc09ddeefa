"""Send a command's result to standard output or a file, and its progress to standard error.

Nothing here imports JAX or pandas until it is called, so that ``--help`` stays quick.
"""

import json
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxgreeks.cli.options import Destination

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
_QUIET_SECONDS = 20  # between lines of progress when standard error is not a terminal


def check_destination(out: Path | None, *inputs: Path | str | None) -> None:
    """Refuse an ``--out`` that cannot be written, or is an input, before the work starts."""
    if out is None:
        return
    if out.is_dir():
        raise ValueError(f"cannot write {out}: it is a folder")
    if not out.parent.is_dir():
        raise ValueError(f"cannot write {out}: the folder {out.parent} does not exist")
    if out.suffix.lower() in (".xls", ".xlsm", ".ods"):
        raise ValueError(f"cannot write {out}: the name of a workbook must end in .xlsx")
    needed = [out] if out.exists() else []
    if out.is_file() or not out.exists():  # a draft is written beside it
        needed.append(Path(os.path.realpath(out)).parent)
    if not all(os.access(path, os.W_OK) for path in needed):
        raise ValueError(f"cannot write {out}: permission denied")
    for source in filter(None, inputs):
        for path in (Path(source), Path(str(source).rpartition("#")[0])):
            if out.is_file() and path.is_file() and out.samefile(path):
                raise ValueError(f"--out {out} is one of the input files; choose another name")


def _plain(value: Any) -> Any:
    """Lists, dicts and scalars, with ``None`` for what JSON has no number for."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _plain(value.tolist()) if hasattr(value, "tolist") else value


def write(text: str, out: Path | None) -> None:
    """Print ``text``, or replace the file ``out`` with it in one step."""
    if out is not None:
        from jaxgreeks.io.writing import write_atomically

        write_atomically(out, text.encode())
        return
    try:
        sys.stdout.write(text)
    except UnicodeEncodeError:  # the locale lacks a letter of some name
        sys.stdout.buffer.write(text.encode())
    sys.stdout.flush()


def emit(
    to: Destination,
    frame: "pd.DataFrame",
    table: Callable[[], str],
    *,
    records: str = "firms",
    fields: dict[str, Any] | None = None,
) -> None:
    """Write a result in the chosen format.

    Args:
        frame: The rows of CSV, Excel and Parquet output. A named index is the first column.
        table: Makes the text for people to read, with ``to.rows`` as the limit; see
            ``jaxgreeks.report.text``.
        records: The JSON field that lists the rows of ``frame``.
        fields: The other JSON fields. They may hold arrays.
    """
    from jaxgreeks.io import writing

    chosen, out = to.format, to.out
    if chosen == "csv":
        write(writing.to_csv(frame), out)
    elif out is not None and chosen in ("tsv", "xlsx", "parquet"):
        writing.write_table(frame, out)
    elif chosen == "json":
        rows = writing.flat(frame).to_dict("records")
        document = _plain({"format_version": FORMAT_VERSION, records: rows, **(fields or {})})
        write(json.dumps(document, indent=1, allow_nan=False) + "\n", out)
    else:
        from jaxgreeks.report import text

        with text.limited(to.rows):
            write(table().rstrip("\n") + "\n", out)


@contextmanager
def progress_bar(unit: str = "paths") -> Iterator[Callable[[int, int], None]]:
    """A callback ``(done, planned)`` that draws a bar, or logs a line now and then if piped."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def log(done: int, planned: int) -> None:
            nonlocal last
            if done < planned and time.monotonic() - last > _QUIET_SECONDS:
                last = time.monotonic()
                print(f"{done:,} of {planned:,} {unit}", file=sys.stderr)

        yield log
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn("{task.description}"), progress.BarColumn())
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), console=Console(stderr=True), transient=True
    ) as bar:
        task = bar.add_task("Compiling", total=None)
        yield lambda done, planned: bar.update(
            task, completed=done, total=planned, description=f"{done:,} of {planned:,} {unit}"
        )
