"""Run a command in this process, on files that a test writes."""

import json
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxgreeks.cli import main


class Done(NamedTuple):
    status: int
    out: str
    said: str

    @property
    def json(self):
        assert self.status == 0, self.said
        return json.loads(self.out)

    def column(self, name):
        return [row[name] for row in self.json["firms"]]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """``command(line, name=text)`` writes each ``name.csv``, or ``study.toml``, and runs it."""
    monkeypatch.chdir(tmp_path)

    def run(line, **files):
        for name, text in files.items():
            study = name.startswith("study")
            path = Path(f"{name}.toml" if study else f"{name}.csv")
            path.write_text(f"version = 1\n{text}" if study else text, encoding="utf-8")
        with pytest.raises(SystemExit) as stop:
            main(shlex.split(line))
        return Done(stop.value.code, *capsys.readouterr())

    return run
