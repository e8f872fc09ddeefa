"""``jaxgreeks sweep``: a grid of parameters over ensembles of random networks."""

from pathlib import Path
from typing import Annotated

import typer

from jaxgreeks._base.messages import notice
from jaxgreeks.cli import cache, output

Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run the cells on this Dask scheduler.")
]


def command(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The sweep, as a TOML file.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The Parquet table; by default named after CONFIG."),
    ] = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a grid of parameters over ensembles of random networks.

    Finished cells are kept beside the table, so the same command resumes an interrupted sweep.
    """
    from jaxgreeks import sweep

    out = out or config.with_suffix(".parquet")
    missing = [folder for folder in out.parents if not folder.exists()]
    output.check_destination(missing[-1] if missing else out)
    cache.compile_fully()
    with output.progress_bar("cells") as progress:
        table = sweep.run(config, out, scheduler=scheduler, progress=progress)
    if missing:
        notice(f"the folder {out.parent} did not exist, so it was created")
    print(f"Wrote {len(table):,} {'row' if len(table) == 1 else 'rows'} to {out}")
