"""Jumps, factors, drift and their calibration on the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from tests.cli.test_analysis_commands import SYSTEM, document, run  # noqa: F401

# ruff: noqa: F811

CRASH = "--crash-intensity 0.005 --crash-mean -0.2 --crash-deviation 0.1"
LISTED = "listed.csv --rate 2% --maturity 5 --paths 256"


@pytest.mark.slow
def test_fitted_jumps_and_factors_reach_the_other_commands(run):
    run(f"calibrate {LISTED} --history market_values.csv --factors 1 {CRASH} --out fitted.csv")
    line = "greeks fitted.csv --rate 2% --maturity 5 --paths 256 --drift 4%"
    parsed, firms = document(run(f"{line} --format json"))
    fitted, listed = (pd.read_csv(name, index_col=0) for name in ("fitted.csv", "listed.csv"))
    np.testing.assert_allclose(firms["equity"], listed["market_cap"], rtol=1e-6)
    matched = fitted["default_fitted"]
    implied = -np.expm1(-listed["cds_spread (bp)"] / 1e4 * 5 / 0.6)
    np.testing.assert_allclose(firms["default_probability"][matched], implied[matched], rtol=1e-5)
    assert matched.sum() >= 3 and "1 factor" in parsed["assumptions"]["correlation"]
    assert {"jumps", "crashes", "real-world drift"} <= parsed["assumptions"].keys()

    with pytest.warns(UserWarning, match="carries a caveat"):
        sheets = jg.io.BalanceSheets("fitted.csv")
    with pytest.warns(UserWarning, match="fitted with the rate 0.02"):
        growing = sheets.market(rate=0.04, maturity=5)
    expected = jg.analytic.merton(listed["debt"], growing).default_probability
    np.testing.assert_allclose(firms["real_world_default_probability"], expected, rtol=1e-6)
    assert list(parsed["measures"].values()) == ["risk-neutral", "real-world"]
    table = run(line)
    assert "Real-world default %" in table and max(map(len, table.splitlines())) <= 80


def test_an_estimated_matrix_is_written_for_the_other_commands(run):
    line = f"calibrate {LISTED} --history market_values.csv --correlation-out matrix.csv"
    parsed, _ = document(run(f"{line} --format json"))
    read = jg.io.BalanceSheets("listed.csv").correlation("matrix.csv")
    returns = np.log(pd.read_csv("market_values.csv", index_col=0)).diff()
    returns = returns.mask((returns == 0) | (returns.shift() == 0))  # a repeated value is a gap
    np.testing.assert_allclose(read, parsed["correlation"], atol=1e-12)
    np.testing.assert_allclose(read, returns.corr(), atol=1e-9)
    assert "From the history" in run(line)


@pytest.mark.slow
def test_the_number_of_defaults_under_a_drift(run):
    Path("one.csv").write_text("name,external_assets,debt,volatility,drift\nAsh,11,10,0.1,5%\n")
    parsed = json.loads(run("measures one.csv --show defaults --format json"))
    expected = jg.analytic.merton(10.0, jg.Market(11.0, 0.1, 0.05)).default_probability
    row = parsed["defaults"][1]
    assert abs(row["probability"] - expected) < 4 * row["probability_stderr"] + 1e-6
    assert parsed["measure"] == row["measure"] == "real-world"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"greeks {SYSTEM} --jump-mean -0.3", "not how often"),
        (f"greeks {SYSTEM} --crash-intensity 0.1", "--crash-mean"),
        (f"greeks {SYSTEM} --jump-intensity -1", "jump_intensity is -1"),
        (f"stress {SYSTEM} --shock 5% --model exante_merton {CRASH}", "cannot honour jumps"),
        (f"stress {SYSTEM} --shock 5% --no-greeks --drift 5%", "--drift cannot be used here"),
        (f"measures {SYSTEM} --drift 5%", "--drift cannot be used here"),
        (f"reconstruct balance_sheets.csv {CRASH}", "--crash-intensity cannot be used here"),
        (f"calibrate {LISTED} --drift 5%", "only to fit a column 'default_probability'"),
        (f"calibrate {LISTED} --jump-intensity 1", "is fitted to the column"),
        (f"calibrate {LISTED} --factors 2", "give --history"),
        (
            f"calibrate {LISTED} --history market_values.csv --correlation-out market_values.csv",
            "one of the input files",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused(run, line, message):
    assert message in run(line, status=2)
