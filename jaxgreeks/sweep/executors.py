"""Where cells run: in this process, or on a Dask cluster. Both yield cells as they finish."""

from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError

from jaxgreeks._base.messages import notice
from jaxgreeks.sweep.ensemble import CellTask, run_cell

Finished = Generator[tuple[CellTask, dict[str, float]], None, None]


def in_process(tasks: Sequence[CellTask]) -> Finished:
    """One cell at a time."""
    for task in tasks:
        yield task, run_cell(task)


def on_cluster(tasks: Sequence[CellTask], address: str) -> Finished:
    """One Dask task for each cell. The scheduler gives the cells of a lost worker to the others."""
    try:
        import distributed
    except ImportError:
        raise ImportError("a scheduler needs Dask: pip install 'jaxgreeks[dask]'") from None
    try:
        client = distributed.Client(address, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            notice(f"the scheduler at {address} has no workers yet; waiting")
        futures = client.map(run_cell, tasks, pure=False)
        task_of = dict(zip(futures, tasks, strict=True))
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                row = future.result()
            except (distributed.KilledWorker, CancelledError) as error:
                raise RuntimeError(
                    f"the cluster lost a cell; run the sweep again to resume. {error}"
                ) from None
            yield task_of[future], row
