import numpy as np
import pytest

from jaxgreeks.report import text
from jaxgreeks.report.formats import terminal


def test_tables_fit_and_keep_every_cell():
    columns = {f"Column {k}": text.amounts([k * 1e7, 1e-2]) for k in range(1, 12)}
    table = terminal.table(["x" * 200, "\x1b[31m银行"], columns)
    assert max(map(len, table.splitlines())) <= 80 and "\x1b" not in table
    assert all(column[0] in table for column in columns.values())
    assert table.count("<1") == 11 and table.count("x") >= 200


@pytest.mark.parametrize(
    ("values", "errors", "options", "cells"),
    [
        ([-28.054, -6e-17], [0.034, 1e-16], {}, ["-28.054 ±0.034", "0.000"]),
        ([-8e-16, 3e-15], [2e-16, 0], {"size": 500}, ["0", "0"]),
        ([1.0, 1.0474], [8e-12, 7e-5], {"decimals": 4}, ["1.0000", "1.0474 ±0.0001"]),
        ([9, 1e-4, -1e-4, 1e-4], [0, 0, 0, 1e-4], {"decimals": 1}, ["9.0", "<0.1", ">-0.1", "0.0"]),
        ([54.566, 1.541], [2.514, 0.264], {}, ["54.6 ±2.5", "1.5 ±0.3"]),
        ([3e-9], [1e-10], {"size": 1}, ["3.0000e-09 ±1e-10"]),
        ([0], [0.0244], {}, ["0.000 ±0.024"]),
        ([np.nan, np.inf, 2], [np.nan, np.nan, 0], {}, ["-", "inf", "2.0000"]),
        ([], [], {}, []),
    ],
)
def test_rounding_noise_is_zero_and_small_figures_are_not(values, errors, options, cells):
    assert [cell.rstrip() for cell in text.estimates(values, errors, **options)] == cells


def test_a_shortened_table_counts_what_it_hides_and_keeps_names_apart():
    long = "Bank " * 30
    labels, column = [f"{long}A", f"{long}B", f"Other {long}", "D", "E"], {"N": list("12345")}
    table = terminal.table(labels, column, 3)
    assert "more" not in terminal.table(labels, column)
    assert "Bank A" in table and "Bank B" in table and table.count("…") == 1
    assert table.endswith("(2 more; --all shows every row)") and "\nD" not in table
    assert "\nE" in terminal.table(labels, column)
