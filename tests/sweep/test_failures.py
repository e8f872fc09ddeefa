"""Real processes, killed midway."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack

import pyarrow.parquet as pq
import pytest

from jaxgreeks import sweep

pytestmark = pytest.mark.slow

CONFIG = """
networks = 30
paths = 128
[network]
firms = 60
degree = [0.5, 1, 2, 3, 4, 5]
weight = 0.6
[market]
spot = [0.7, 1.0]
volatility = 0.4
"""


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    path = tmp_path_factory.mktemp("config") / "sweep.toml"
    path.write_text(CONFIG)
    return path


@pytest.fixture(scope="module")
def local(config):
    return sweep.run(config)


@pytest.fixture
def start(tmp_path):
    """Start ``python -m ...``; whatever still runs is killed when the test ends."""
    with ExitStack() as stack:
        log = stack.enter_context(open(tmp_path / "log", "w"))

        def start(*arguments, **environment):
            command = [sys.executable, "-m", *map(str, arguments)]
            process = subprocess.Popen(command, stderr=log, env=os.environ | environment)
            stack.enter_context(process)
            stack.callback(process.kill)
            return process

        yield start


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def finished(out):
    paths = out.with_suffix(".cells").glob("[0-9a-f]*.json")
    return {path: path.stat().st_mtime_ns for path in paths}


def test_a_killed_sweep_resumes_to_the_same_table(config, local, start, tmp_path):
    out = tmp_path / "table.parquet"
    command = ("jaxgreeks", "sweep", config, "--out", out)
    process = start(*command)
    wait_until(lambda: len(finished(out)) >= 2)
    process.kill()
    process.wait()
    kept = finished(out)
    assert len(kept) < len(local) and not out.exists()

    assert start(*command).wait(180) == 0
    assert pq.read_table(out).equals(local)
    assert kept.items() <= finished(out).items()


def test_a_cluster_that_loses_a_worker_gives_the_local_table(config, local, start, tmp_path):
    distributed = pytest.importorskip("distributed")
    out, scheduler_file = tmp_path / "table.parquet", tmp_path / "scheduler.json"
    here = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    here += ("--scheduler-file", scheduler_file)
    start("distributed.cli.dask_scheduler", *here, "--port", 0)
    # The workers start in float32, and must follow the caller into float64.
    alone = ("--no-nanny", "--nthreads", 1, "--local-directory", tmp_path)
    workers = {
        name: start(
            "distributed.cli.dask_worker", *here, *alone, "--name", name, JAX_ENABLE_X64="0"
        )
        for name in ("doomed", "spared")
    }
    wait_until(scheduler_file.exists)
    with distributed.Client(scheduler_file=str(scheduler_file), set_as_default=False) as client:
        client.wait_for_workers(2, timeout=120)
        names = {info["name"]: at for at, info in client.scheduler_info()["workers"].items()}
        process = start(
            "jaxgreeks", "sweep", config, "--out", out, "--scheduler", client.scheduler.address
        )
        wait_until(
            lambda: client.has_what()[names["doomed"]] and client.processing()[names["doomed"]]
        )
        workers["doomed"].kill()
        assert len(finished(out)) < len(local)
        assert process.wait(180) == 0
        assert list(client.nthreads()) == [names["spared"]]
    assert pq.read_table(out).equals(local)
