"""Run a sweep from its configuration to its table."""

import os
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

import pyarrow as pa

from jaxgreeks._base.arrays import float_type
from jaxgreeks._base.types import Progress
from jaxgreeks.sweep.config import Config, read_config
from jaxgreeks.sweep.ensemble import CellTask, draw_network, make_market
from jaxgreeks.sweep.executors import in_process, on_cluster
from jaxgreeks.sweep.store import CellResult, Store, with_header
from jaxgreeks.version import __version__


def run(
    config: Config | str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> pa.Table:
    """One row for each cell: its parameters, and a typical firm's measures with standard errors.

    Cells are computed in the precision JAX is set to, on Dask workers too.

    Args:
        config: The sweep, or the path of its TOML file.
        out: A ``.parquet`` file for the table. Finished cells are kept in a folder beside it, and
            the same sweep resumes from them, also in a later release. Results from other settings
            there are refused.
        scheduler: The address of a Dask scheduler. By default the cells run in this process.
        progress: Called with the number of cells done and the number in all.
    """
    config = config if isinstance(config, Config) else read_config(config)
    common = {
        "networks": config.networks,
        "paths": config.paths,
        "seed": config.seed,
        "sampling": config.sampling,
        "precision": float_type().name,
        "release": __version__,
    }
    tasks = [CellTask(cell, **common) for cell in config.cells()]  # type: ignore[arg-type]
    _check_cells(config, tasks)
    settings = {**common, **config.network, **config.market}
    store = None if out is None else Store(Path(out), settings)
    report = progress or (lambda *_: None)
    if store and (table := store.only_table()) is not None:
        report(len(tasks), len(tasks))
        return table
    rows = {task.name: row for task in tasks if store and (row := store.load(task.name))}
    if store:
        store.begin()

    report(len(rows), len(tasks))
    if missing := [task for task in tasks if task.name not in rows]:
        cells = in_process(missing) if scheduler is None else on_cluster(missing, scheduler)
        with closing(cells):
            for task, measures in cells:
                rows[task.name] = CellResult(measures, task.release)
                if store:
                    store.save(task.name, task.cell, rows[task.name])
                report(len(rows), len(tasks))

    records = [_parameters(task) | rows[task.name].row for task in tasks]
    releases = [rows[task.name].release for task in tasks]
    table = with_header(pa.Table.from_pylist(records), settings, releases)
    if store:
        store.finish(table)
    return table


def _parameters(task: CellTask) -> dict[str, object]:
    """The columns that describe a cell. ``debt`` is left free for the price of debt."""
    cell = {"nominal_debt" if name == "debt" else name: value for name, value in task.cell.items()}
    return cell | {"networks": task.networks, "paths": task.paths}


def _check_cells(config: Config, tasks: Sequence[CellTask]) -> None:
    """Find a bad value now, and not hours into the sweep or after files are written."""
    for task in {
        tuple(task.cell[name] for name in config.network): task for task in tasks
    }.values():
        draw_network(task.cell, task.generator(0))
    market = ("firms", *config.market)
    for task in {tuple(task.cell[name] for name in market): task for task in tasks}.values():
        make_market(task.cell)
