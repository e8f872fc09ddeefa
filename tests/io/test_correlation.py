"""Correlation matrices: triangles, more firms, and repair."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgreeks as jg
from jaxgreeks.cli import main
from jaxgreeks.io import BalanceSheets

MATRIX = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]


def sheets(names):
    return BalanceSheets(pd.DataFrame({"name": list(names), "external_assets": 2, "debt": 1}))


@pytest.fixture
def read(tmp_path):
    def correlation(content, **options):
        (tmp_path / "matrix.csv").write_text(content)
        return sheets("ABC").correlation(tmp_path / "matrix.csv", **options)

    return correlation


@pytest.mark.parametrize(
    "content",
    [
        ",A,B,C\nA,1,,\nB,0.1,1,\nC,0.2,0.3,1",
        ",C,B,A\nC,-,0.3,0.2\nB,,-,0.1\nA,,,-",
        ",A,B\nB,0.1\nC,0.2,0.3",
        "1\n0.1,1\n0.2,0.3,1",
        "1\n0.1 1\n0.2 0.3 1",
        "A,1\nB,0.1,1\nC,0.2,0.3,1",
        "Daily returns (%)\n,A,B,C\nA,1\nB,0.1,1\nC,0.2,0.3,1",
        "In percent\n,A,B,C\nA,100\nB,10,100\nC,20,30,100",
        ",W,X,C,Y,B,A,Z\nA,9,9,0.2,9,0.1,1,9\nX,n/a\nB,9,9,0.3,9,1,0.1,9\nC,9,9,1,9,0.3,0.2,9",
        "X,A,B,C\n1,0,0,0\n0,1,0.1,0.2\n0,0.1,1,0.3\n0,0.2,0.3,1",
    ],
)
def test_triangles_and_other_firms(read, content):
    assert_allclose(read(content), MATRIX, rtol=1e-15)


def test_a_triangle_of_zeros_is_mirrored(read):
    with pytest.warns(UserWarning, match="mirrored"):
        assert_allclose(read("1,0,0\n0.1,1,0\n0.2,0.3,1"), MATRIX)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",A,B,C\nA,1,,\nB,0.1,1,\nC,0.2,,1", "no entry for 'B' and 'C'"),
        (",A,B\nA,1,0\nB,0,1", "no row for 'C'"),
        ("1,0.5,0\n0.1,1,0\n0,0,1", "mirror image.*--nearest-correlation"),
        ("0.04,0,0\n0,0.09,0\n0,0,0.01", "diagonal"),
        ("1\n0.9,1\n-0.9,0.9,1", "eigenvalue is -0.8.*--nearest-correlation"),
    ],
)
def test_larger_defects_are_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("digits", [2, 3, 4])
def test_a_rounded_matrix_of_low_rank_is_repaired(digits):
    names = [f"f{i}" for i in range(40)]
    rounded = np.corrcoef(np.random.default_rng(digits).standard_normal((40, 12))).round(digits)
    assert np.linalg.eigvalsh(rounded)[0] < -1e-6
    with pytest.warns(UserWarning, match="largest change") as notices:
        valid = sheets(names).correlation(pd.DataFrame(rounded, names, names))
    change = np.abs(valid - rounded).max()
    assert change < 10.0**-digits and f"is {change:.2g}," in str(notices[0].message)
    assert_allclose(jg.Market(1.0, 0.2, correlation=valid).correlation, valid)


def test_the_nearest_matrix_is_the_known_one(read, tmp_path, capsys):
    with pytest.warns(UserWarning, match="largest change is 0.24"):
        valid = read("1,1,0\n1,1,1\n0,1,1", nearest=True)
    # Minimise 2 (a - 1)^2 + b^2 on the singular matrices b = 2 a^2 - 1: 4 a^3 - a - 1 = 0.
    a = np.roots([4, 0, -1, -1]).real.max()
    assert_allclose([valid[0, 1], valid[0, 2]], [a, 2 * a**2 - 1], rtol=1e-7)
    (firms := tmp_path / "firms.csv").write_text("name,market_cap,debt\nA,1,9\nB,1,9\nC,1,9")
    line = f"calibrate {firms} --equity-volatility 0.3 --correlation {tmp_path}/matrix.csv"
    for flag, status in (("", "2"), (" --nearest-correlation", "0")):
        with pytest.raises(SystemExit, match=status):
            main((line + flag).split())
    assert "largest change is 0.24" in capsys.readouterr().err
