"""Send a command's result to standard output or a file, and its progress to standard error.

Nothing here imports JAX or pandas until it is called, so that ``--help`` stays quick.
"""

import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxgreeks.cli import record
from jaxgreeks.cli.options import Destination

if TYPE_CHECKING:
    from rich.progress import Progress

    from jaxgreeks.report.view import View

_BAR: "ContextVar[Progress | None]" = ContextVar("bar", default=None)
_DRAWING = threading.Lock()  # held by the outermost bar, so that those within it keep quiet
_QUIET_SECONDS = 20  # between lines of progress when standard error is not a terminal


def check_destination(out: Path | None, *inputs: Path | str | None, option: str = "--out") -> None:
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
                raise ValueError(f"{option} {out} is one of the input files; choose another name")


def check_destinations(arguments: dict[str, Any]) -> dict[str, Path]:
    """The files that a command will write, by their option, each checked against all others."""
    outputs = {
        f"--{name.replace('_', '-')}": x
        for name, x in arguments.items()
        if name.endswith(("out", "save_study")) and x is not None
    }
    values = [x for name, x in arguments.items() if not name.endswith(("out", "save_study"))]
    values += [item for x in values if isinstance(x, list | tuple) for item in x]
    inputs = [os.fspath(x) for x in values if isinstance(x, os.PathLike)]
    for option, out in outputs.items():
        check_destination(out, *inputs, arguments.get("correlation"), option=option)
    if (study := outputs.get("--save-study")) is not None:
        if study.suffix.lower() != ".toml":
            raise ValueError(f"--save-study {study}: the name of a study must end in .toml")
        if "-" in (*inputs, arguments.get("correlation")):
            raise ValueError("--save-study needs files, and cannot record standard input")
        if [out.resolve() for out in outputs.values()].count(study.resolve()) > 1:
            raise ValueError("--save-study and --out must be different files")
    return outputs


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


def emit(to: Destination, view: "View") -> None:
    """Write a result in the chosen format."""
    from jaxgreeks.io import writing
    from jaxgreeks.report import text
    from jaxgreeks.report.formats import data, terminal

    run = record.current()
    # What later commands will read carries the notices too, since they cannot see its sources.
    caveats = [*(view.caveats or ()), *run.caveats(notices_too=view.caveats is not None)]
    with text.limited(to.rows):
        if to.format == "table":
            write(terminal.render(view, to.details or to.all_rows), to.out)
        elif to.format == "json":
            write(data.as_json(view, run.warnings, caveats, run.entries()), to.out)
        elif to.format == "csv" or to.out is None:
            write(writing.to_csv(data.table(view, caveats)), to.out)
        else:
            writing.write_table(data.table(view, caveats), to.out)


@contextmanager
def working() -> Iterator[None]:
    """On a terminal, a bar with the time so far. A :func:`progress_bar` within it fills it."""
    if not sys.stderr.isatty() or _BAR.get() is not None:
        yield
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn("{task.description}"), progress.BarColumn())
    console = Console(stderr=True)
    with progress.Progress(
        *columns, progress.TimeElapsedColumn(), console=console, transient=True
    ) as bar:
        bar.add_task("Working", total=None)
        token = _BAR.set(bar)
        try:
            yield
        finally:
            _BAR.reset(token)


@contextmanager
def progress_bar(unit: str = "paths") -> Iterator[Callable[[int, int], None]]:
    """A callback ``(done, planned)`` that draws a bar, or logs a line now and then if piped."""
    if not sys.stderr.isatty() or _DRAWING.locked():
        last = time.monotonic()

        def log(done: int, planned: int) -> None:
            nonlocal last
            if (
                not _DRAWING.locked()
                and done < planned
                and time.monotonic() - last > _QUIET_SECONDS
            ):
                last = time.monotonic()
                print(f"{done:,} of {planned:,} {unit}", file=sys.stderr)

        yield log
        return
    with _DRAWING, working():
        bar = _BAR.get()
        assert bar is not None
        (task,) = bar.task_ids
        bar.update(task, description="Compiling")
        yield lambda done, planned: bar.update(
            task, completed=done, total=planned, description=f"{done:,} of {planned:,} {unit}"
        )
        bar.remove_task(task)  # more work may follow, of unknown length
        bar.add_task("Working", total=None)
