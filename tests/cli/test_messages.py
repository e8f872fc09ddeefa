"""Paths and columns that cannot be used give one plain message."""

import os

import pytest

from jaxgreeks.cli import main, output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep absent.toml", "absent.toml: No such file or directory"),
        (
            "clear firms.csv --out a.xls",
            "cannot write a.xls: the name of a workbook must end in .xlsx",
        ),
        ("calibrate firms.csv", "firms.csv: there is no column 'market_cap' or 'equity' to fit"),
    ],
)
def test_plain_message(tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "firms.csv").write_text("name,external_assets,debt\nA,2,1\n")
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    assert (stop.value.code, *capsys.readouterr()) == (2, "", f"error: {message}\n")


def test_a_file_in_a_locked_folder_is_refused_before_the_work(tmp_path, monkeypatch):
    (tmp_path / "old.csv").touch()
    monkeypatch.setattr(os, "access", lambda path, _: not path.is_dir())  # root can write anywhere
    with pytest.raises(ValueError, match="permission denied"):
        output.check_destination(tmp_path / "old.csv")
