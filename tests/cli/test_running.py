"""Ctrl-C, the compilation cache, and what a command imports."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from jaxgreeks._base import programs
from jaxgreeks.cli import cache, main

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"

# The main thread is half-way through a file, and then in compiled code that never returns.
STUCK = """
import pathlib, sys, jax
from jaxgreeks._base.files import replacing
from jaxgreeks.cli import main
from jaxgreeks.cli.commands import demo

def command():
    spin = jax.jit(lambda x: jax.lax.while_loop(lambda y: y < 2, jax.numpy.cos, x))
    spin(3.0)
    with replacing(pathlib.Path(sys.argv[1])) as draft:
        draft.write_text("new")
        print("started", flush=True)
        spin(1.0).block_until_ready()

demo.command = command
main(["demo"])
"""


def test_ctrl_c_ends_compiled_code_and_leaves_files_as_they_were(tmp_path):
    (out := tmp_path / "result.csv").write_text("old")
    hear = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    command = [sys.executable, "-c", hear + STUCK, out]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline() == b"started\n"
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.3)
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, b"")
        finally:
            process.kill()
    assert out.read_text() == "old" and list(tmp_path.iterdir()) == [out]


def test_the_caller_gets_its_signal_handler_back(capsys):
    before = signal.getsignal(signal.SIGINT)
    with pytest.raises(SystemExit):
        main(["--version"])
    assert signal.getsignal(signal.SIGINT) is before


def test_a_damaged_cache_entry_is_replaced_in_silence(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    script = (
        "import jax; from jaxgreeks.cli import main; from jaxgreeks.cli.commands import demo\n"
        "def command():\n"
        "    jax.config.update('jax_persistent_cache_min_compile_time_secs', 0)\n"
        "    print(jax.jit(lambda x: 2 * x)(21.0))\n"
        "demo.command = command; main(['demo'])"
    )

    def run():
        done = subprocess.run(
            [sys.executable, "-c", script],
            env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
            capture_output=True,
        )
        assert (done.stdout, done.stderr) == (b"42.0\n", b"")

    run()
    (entry,) = (tmp_path / "jaxgreeks").iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    run()
    assert len(entry.read_bytes()) > 100


@pytest.mark.slow
def test_a_kept_program_gives_the_same_answer_and_is_replaced_when_damaged(tmp_path):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    command = [sys.executable, "-m", "jaxgreeks", "greeks", "banks.csv", "--holdings", "loans.csv"]
    command += ["--correlation", "correlation.csv", "--format", "json"]

    def run(*more):
        done = subprocess.run(
            [*command, *more],
            env=environment | {"XDG_CACHE_HOME": str(tmp_path)},
            cwd=EXAMPLES,
            capture_output=True,
        )
        (said,) = done.stderr.splitlines()
        assert done.returncode == 0 and said.startswith(b"read: ")
        (entry,) = tmp_path.glob("jaxgreeks/program-*-cache")
        return done.stdout, entry.stat().st_mtime_ns, entry

    first = output, _, entry = run()
    assert run() == first
    assert run("--rate", "0.02")[0] != output  # other numbers, but the same program
    entry.write_bytes(damaged := entry.read_bytes()[:-9] + bytes(9))
    assert run()[0] == output and entry.read_bytes() != damaged


def test_a_program_that_cannot_be_saved_still_runs(tmp_path, monkeypatch):
    def refuse(_):
        raise jax.errors.JaxRuntimeError("UNIMPLEMENTED: not serializable")

    monkeypatch.setattr(programs, "folder", tmp_path)
    monkeypatch.setattr(programs.serialize_executable, "serialize", refuse)
    assert programs.run("double", jax.jit(lambda x: 2 * x), (), (1.5,)) == 3
    assert not list(tmp_path.iterdir())


def test_the_cache_keeps_what_was_used_last(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "MOST_BYTES", 250)
    (folder := tmp_path / "jaxgreeks").mkdir()
    for name, used, written in (("a", 9, 1), ("b", 2, 2), ("c", 3, 3), ("d", 4, 4)):
        (folder / f"{name}-cache").write_bytes(bytes(100))
        os.utime(folder / f"{name}-cache", (used, written))
    cache.trim()
    assert len(list(folder.iterdir())) == 4  # it is not the cache in use
    monkeypatch.setattr(cache, "_folder", lambda: str(folder))
    cache.trim()
    assert sorted(path.name for path in folder.iterdir()) == ["a-cache", "d-cache"]


def test_a_sweep_says_that_it_made_a_folder(tmp_path, capsys):
    config = Path(EXAMPLES / "sweep.toml").read_text().replace("= 20", "= 2").replace("256", "128")
    (tmp_path / "sweep.toml").write_text(config, encoding="utf-8-sig")
    for notices in (1, 0):
        with pytest.raises(SystemExit, match="0"):
            main(["sweep", f"{tmp_path}/sweep.toml", "--out", f"{tmp_path}/new/a/table.parquet"])
        assert capsys.readouterr().err.count("did not exist, so it was created") == notices


def test_reading_and_printing_load_no_library_that_they_do_not_need():
    script = (
        "import sys, jaxgreeks as jg, jaxgreeks.report.views.cross_greeks\n"
        "sheets = jg.io.BalanceSheets('banks.csv', 'loans.csv')\n"
        "sheets.network(), sheets.market(correlation='correlation.csv'), jg.total_greeks\n"
        "print(*sys.modules)"
    )
    loaded = subprocess.check_output(
        [sys.executable, "-c", script], cwd=EXAMPLES, text=True
    ).split()
    slow = {"matplotlib", "openpyxl", "optax", "scipy.sparse", "scipy.special", "jaxgreeks.hedging"}
    assert not slow & set(loaded)
