"""Jumps, loadings, drifts and spreads from the columns of the firms."""

import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg

FIRMS = pd.DataFrame({"name": ["Ash", "Oak"], "external_assets": 12, "debt": 10, "volatility": 0.1})
JUMPS = {"jump_intensity": [0.1, 0], "jump_mean": ["-30%", ""], "jump_deviation": [0.1, None]}
CRASH = {"crash_intensity": 0.02, "crash_mean": [-0.1, -0.4], "crash_deviation": 0}


def sheets(**columns):
    return jg.io.BalanceSheets(FIRMS.assign(**columns))


def test_jumps_and_a_crash():
    own, crash = sheets(**JUMPS, **CRASH).market().jumps
    np.testing.assert_allclose([own.intensity, own.mean], [[0.1, 0], [-0.3, 0]])
    assert crash.common and not own.common and crash.intensity == 0.02 and crash.mean[1] == -0.4
    assert sheets(**JUMPS).market(jumps=[]).jumps is None
    assert sheets(jump_intensity=0).market().jumps is None
    with pytest.warns(UserWarning, match="size of a crash is not used"):
        sheets(crash_mean=-0.1).market()


def test_loadings_from_columns_or_a_table_of_their_own():
    columns = {"Loading: banks": [0.5, None], "US loading (%)": [-20, 70], "loading_1_stderr": 9}
    expected = [[0.5, -0.2], [0, 0.7]]
    np.testing.assert_allclose(sheets(**columns).market().correlation.loadings, expected)
    table = pd.DataFrame({"name": ["Ash", "Oak"], **columns})[::-1]
    np.testing.assert_allclose(sheets().correlation(table).loadings, expected)
    with pytest.raises(ValueError, match="no row for 'Ash'"):
        sheets().correlation(table[:1])
    with pytest.warns(UserWarning, match="the correlation replaces the loadings"):
        assert sheets(**columns).market(correlation=0.3).correlation == 0.3


@pytest.mark.parametrize("heading", ["cds_spread (bp)", "CDS spread, bps", "cds_bp"])
def test_spreads_in_basis_points(heading):
    np.testing.assert_allclose(sheets(**{heading: [9, 120]}).column("cds_spread"), [9e-4, 0.012])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (JUMPS | {"jump_intensity": [0.1, -1]}, "firm 'Oak'.*is negative"),
        (JUMPS | {"jump_intensity": 0.1}, "'jump_mean' .firm 'Oak'.*is empty"),
        (JUMPS | {"jump_mean": -30}, "jump_mean of firm 'Ash' is -30.*percent"),
        (JUMPS | {"jump_intensity": [99, 0]}, "firm 'Ash' is 99 a year"),
        ({"jump_intensity": 0.1}, "no column 'jump_mean'.*--jump-mean"),
        (CRASH | {"crash_intensity": [0.1, 0.2]}, "firm 'Oak' is 0.2; a crash has one clock"),
        ({"loading_a": 0.8, "loading_b": [0, 0.8]}, "loadings of firm 'Oak' sum to 1.28"),
        ({"jump_intensity (daily)": 0.1}, "is daily"),
    ],
)
def test_bad_parameters_name_the_firm(columns, message):
    with pytest.raises(ValueError, match=message):
        sheets(**columns).market()


def test_spreads_and_probabilities_in_other_units_are_refused():
    with pytest.raises(ValueError, match=r"firm 'Ash'.*basis points"):
        sheets(cds_spread=[9, 120]).column("cds_spread")
    with pytest.raises(ValueError, match="the word 'annual'"):
        sheets(**{"Default probability (annual)": 0.01}).column("default_probability")


@pytest.mark.parametrize(
    ("rows", "wrong"),
    [
        ("Ash,,1,1\nOak,2,,2\nTotal,2,1,3", []),
        ("Ash,,1.3,1.32\nOak,2,,2\nTotal,2,1.32,", []),
        (
            "Ash,,1,4\nOak,2,,2\nTotal,2,1,3",
            ["row 2, column 4: the total 4 is not the sum of its row"],
        ),
        (
            "Ash,,1,1\nOak,2,,2\nTotal,5,1,3",
            ["row 4, column 2: the total 5 is not the sum of its col"],
        ),
    ],
)
def test_the_margins_of_a_matrix_are_checked(tmp_path, rows, wrong):
    (path := tmp_path / "loans.csv").write_text(f"lender,Ash,Oak,Total\n{rows}\n")
    with pytest.warns(UserWarning) as caught:
        jg.io.BalanceSheets(FIRMS, path).network()
    found = [str(x.message) for x in caught if "not the sum" in str(x.message)]
    assert len(found) == len(wrong) and all(x in y for x, y in zip(wrong, found, strict=True))
