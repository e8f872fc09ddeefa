"""``jaxgreeks reproduce``: the figures of the paper."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from jaxgreeks.cli import cache, output
from jaxgreeks.cli.commands.sweep import Scheduler


def command(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for figures and data.")],
    figure: Annotated[
        list[int] | None,
        typer.Option(metavar="N", min=1, max=7, help="Draw only this figure. Repeatable."),
    ] = None,
    full: Annotated[
        bool, typer.Option("--full", help="Use the paper's sample sizes; this takes hours.")
    ] = False,
    networks: Annotated[
        int | None, typer.Option(metavar="N", help="Random networks for each point.")
    ] = None,
    paths: Annotated[int | None, typer.Option(metavar="N", help="Paths for each network.")] = None,
    scheduler: Scheduler = None,
) -> None:
    """Draw the seven figures of "Systemic Greeks" and save their data.

    Figures 5 to 7 take a few minutes, and resume if they are interrupted.
    """
    from jaxgreeks.report import paper

    config = paper.random_network_config(full=full)
    config = replace(
        config,
        networks=config.networks if networks is None else networks,
        paths=config.paths if paths is None else paths,
    )
    cache.compile_fully()
    with output.progress_bar("cells") as progress:
        written = paper.reproduce(
            out, figures=figure or None, config=config, scheduler=scheduler, progress=progress
        )
    print(*written, sep="\n")
