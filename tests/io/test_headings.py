"""What a heading or a label says about the numbers is followed, or pointed out."""

import numpy as np
import pytest

from jaxgreeks.io import BalanceSheets


@pytest.fixture
def read(tmp_path):
    def sheets(header, rows="A,100,90,2\nB,200,190,3"):
        (tmp_path / "firms.csv").write_text(f"name,{header}\n{rows}")
        return BalanceSheets(tmp_path / "firms.csv")

    return sheets


@pytest.mark.parametrize(
    ("unit", "scale"),
    [("(annual) (%)", 100), ("(annual) %", 100), ("(basis points)", 1e4), ("[in bps]", 1e4)],
)
def test_shares_are_scaled(read, unit, scale):
    sheets = read(f"external_assets (GBP) [1],debt (GBP),volatility {unit}")
    np.testing.assert_allclose(sheets.column("volatility"), np.array([2, 3]) / scale)
    np.testing.assert_allclose(sheets.external_assets, [100, 200])


def test_every_bracket_counts_as_the_unit(read):
    with pytest.raises(ValueError, match="differ in unit"):
        read("external_assets (EUR) (m),debt (EUR) (bn),shock")


def test_a_shock_in_another_unit_gets_a_notice(read):
    with pytest.warns(UserWarning, match="differ in unit"):
        read("external_assets (m),debt (m),shock (bn)").column("shock")


def test_an_unused_recovery_gets_a_notice(read):
    with pytest.warns(UserWarning, match="'Recovery rate' is not used; did you mean 'recovery'"):
        read("external_assets,debt,Recovery rate")


def test_liabilities_that_include_equity_get_a_notice(read):
    with pytest.warns(UserWarning, match="if it includes equity"):
        read("total_assets,total_liabilities,equity", "A,100,100,9\nB,200,200,8").network()


def test_a_row_of_averages_gets_a_notice(read):
    with pytest.warns(UserWarning, match="row 4.*'Average' is read as a firm"):
        read("external_assets,debt", "A,100,90\nB,200,190\nAverage,150,140")


def test_unused_columns_that_change_the_meaning_are_pointed_out(read, tmp_path):
    with pytest.warns(UserWarning, match="'Maturity' is not used"):
        read("external_assets,debt,Maturity")
    with pytest.raises(ValueError, match="several currencies"):
        read("external_assets,debt,Currency", "A,100,90,EUR\nB,200,190,USD")
    assert read("external_assets,debt,Currency", "A,100,90,EUR\nB,200,190,eur").names == ("A", "B")
    (tmp_path / "loans.csv").write_text("lender,borrower,amount,type\nA,B,10,Equity")
    with pytest.raises(ValueError, match="'type' marks equity"):
        BalanceSheets(tmp_path / "firms.csv", tmp_path / "loans.csv").network()
