"""Panels of firms, loans by period, dated rates and spreads, and figures that cannot be right."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxgreeks.io import BalanceSheets
from jaxgreeks.io.securities import read_securities

MARCH, JUNE, SEPTEMBER = date(2024, 3, 31), date(2024, 6, 30), date(2024, 9, 30)


def frame(text):
    return pd.DataFrame([line.split(",") for line in text.splitlines()])


PANEL = """Quarter,Firm,Total assets,Equity
Q1 2024,Ash,100,10
Q1 2024,Oak,200,20
Q2 2024,Ash,110,11
Q2 2024,Oak,210,21
Q2 2024,Yew,50,5
Q3 2024,Ash,120,12
Q3 2024,Yew,60,6
"""
LOANS = "period,lender,borrower,amount\n2024Q1,Ash,Oak,18\n2024Q2,Ash,Oak,63\n2024Q3,Ash,Yew,27\n"
FIRMS = "name,debt (EUR m),total_assets\nAsh,90,100\nOak,180,200\nYew,45,50\n"


def test_firms_enter_and_leave_and_loans_are_not_added_up():
    found = BalanceSheets.by_date(frame(PANEL), frame(LOANS), date="all")
    assert list(found) == [MARCH, JUNE, SEPTEMBER]
    assert [x.names for x in found.values()] == [
        ("Ash", "Oak"),
        ("Ash", "Oak", "Yew"),
        ("Ash", "Yew"),
    ]
    shares = [x.network().debt_holdings[0, 1] for x in found.values()]
    np.testing.assert_allclose(shares, [18 / 180, 63 / 189, 27 / 54])


@pytest.mark.parametrize(
    ("wanted", "dates"),
    [
        ("2024-06-30", [JUNE]),
        ("June 30, 2024", [JUNE]),
        (pd.Timestamp(JUNE), [JUNE]),
        ("2024Q2", [JUNE]),
        ("2024", [SEPTEMBER]),
        ("2024Q2:", [JUNE, SEPTEMBER]),
        ("2023:2024-06", [MARCH, JUNE]),
        ("2024Q3,2024Q1", [MARCH, SEPTEMBER]),
    ],
)
def test_dates_are_chosen(wanted, dates):
    assert list(BalanceSheets.by_date(frame(PANEL), date=wanted)) == dates


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        ("2023Q4", "nothing up to 2023-12-31"),
        ("2030", "over a year before"),
        ("2020:2021", "no date in '2020:2021'.*run from 2024-03-31"),
        ("soon", "'soon' is not a date"),
        ("all", "use BalanceSheets.by_date"),
    ],
)
def test_dates_that_cannot_be_had_are_refused(wanted, message):
    with pytest.raises(ValueError, match=message):
        BalanceSheets(frame(PANEL), date=wanted)


def test_only_what_was_known_is_used():
    with pytest.warns(UserWarning, match="on 2024-08-15, the last figures are of 2024-06-30"):
        sheets = BalanceSheets(frame(PANEL), date="2024-08-15")
    assert sheets.external_assets.tolist() == [110, 210, 50]
    values = pd.DataFrame(
        dict.fromkeys(sheets.names, (9.0, 10, 11)), pd.date_range("2024-08-14", periods=3)
    )
    assert sheets.history(values).index[-1] == pd.Timestamp("2024-08-15")


@pytest.mark.parametrize(
    "content",
    [
        "CERT,NAME,WHEN,total_assets,equity\n1,Ash,20240331,99,9\n1,Ash,20240630,110,11\n"
        "2,Oak,20240331,99,9\n2,Oak,20240630,210,21\n",
        "name,year,quarter,total_assets,equity\nAsh,2023,4,99,9\nAsh,2024,2,110,11\n"
        "Oak,2023,4,99,9\nOak,2024,2,210,21\n",
        "name,date,total_assets,equity\nAsh,2024-03-31,99,9\nAsh,2024-06-30,110,11\n"
        "Oak,2024-02-29,99,9\nOak,2024-05-31,210,21\n",
        "Bank,Period,Item,Amount\nAsh,202312,Total assets,99\nAsh,202312,Equity,1\n"
        "Ash,202406,Total assets,110\nAsh,202406,Staff,7\nAsh,202406,Equity,11\n"
        "Oak,202406,Equity,21\nOak,202406,Total assets,210\n",
        "Bank,Item,2024Q1,2024Q2\nAsh,Total assets,99,110\nAsh,Equity,1,11\n"
        "Oak,Total assets,99,210\nOak,Equity,1,21\n",
        "name,fyearq,fqtr,total_assets,equity\nAsh,2023,4,99,9\n,2024,2,110,11\n"
        "Oak,2023,4,99,9\n,2024,2,210,21\n",
        "quarter,name,total_assets,equity\n20241,Ash,99,9\n,Oak,99,9\n20242,Ash,110,11\n,Oak,210,21\n",
        "timestamp,date,name,total_assets,equity\n2025-01-04,2024Q1,Ash,99,9\n"
        "2025-01-03,2024Q1,Oak,99,9\ntimestamp,date,name,total_assets,equity\n"
        "2025-01-02,2024Q2,Ash,110,11\n2025-01-01,2024Q2,Oak,210,21\n",
        "Bank,Item,2024Q1,2024Q2\nAsh,Total assets,99,110\n,Equity,9,11\n"
        "Oak,Total assets,99,210\n,Equity,9,21\n",
        "Date,Item,Ash,Oak\n2024Q1,Total assets,99,99\n2024Q1,Equity,9,9\n"
        "2024Q2,Total assets,110,210\n2024Q2,Equity,11,21\n",
        ",Total assets,,Equity,\nBank,2024Q1,2024Q2,2024Q1,2024Q2\n"
        "Ash,99,110,9,11\nOak,99,210,9,21\n",
        ",2024Q1,,2024Q2,\n,Total assets,Equity,Total assets,Equity\n"
        "Ash,99,9,110,11\nOak,99,9,210,21\n",
        ",Total assets,,Equity,\nDate,Ash,Oak,Ash,Oak\n2024Q1,99,99,9,9\n2024Q2,110,210,11,21\n",
        ",Ash,,Oak,\nDate,Total assets,Equity,Total assets,Equity\n2024Q1,99,9,99,9\n"
        "2024Q2,110,11,210,21\n",
    ],
)
def test_the_latest_date_is_the_default(content):
    with pytest.warns(UserWarning, match="the latest is used, 2024-06-30"):
        sheets = BalanceSheets(frame(content))
    assert sheets.names == ("Ash", "Oak") and sheets.network().debt.tolist() == [99, 189]


def test_files_for_different_periods_are_not_added_up():
    loans = frame(LOANS)
    with pytest.warns(UserWarning, match="has nothing of 2024-06-30"):
        sheets = BalanceSheets(frame(FIRMS), [loans[:2], loans.iloc[[0, 2]]], date=JUNE)
    assert sheets.external_assets.tolist() == [37, 200, 50]


@pytest.mark.parametrize(
    ("heading", "unit", "notice"),
    [("rate", "0.0", "fractions"), ("DGS1 (%)", "", None), ("y", "", "percent")],
)
def test_rates_are_matched_to_each_date(heading, unit, notice, recwarn):
    rates = frame(f"DATE,{heading}\n2024-03-28,{unit}3\n2024-06-28,{unit}4\n2024-07-01,{unit}5\n")
    found = BalanceSheets.by_date(frame(PANEL), rates=rates, date=":2024Q2")
    assert [float(x.market(volatility=0.1).rate) for x in found.values()] == pytest.approx(
        [0.03, 0.04]
    )
    assert [notice in str(x.message) for x in recwarn] == [True] * bool(notice)


def test_spreads_are_matched_to_each_date_and_firm():
    cds = frame("Date,Yew,Ash,Oak\n2024-03-29,10,20,30\n2024-06-28,0,50,60\n")
    with pytest.warns(UserWarning, match="read as basis points"):
        found = BalanceSheets.by_date(frame(PANEL), cds=cds, date="all")
    np.testing.assert_allclose(found[JUNE].column("cds_spread"), [0.005, 0.006, np.nan])
    with pytest.raises(ValueError, match="no spreads on or shortly before 2024-09-30"):
        found[SEPTEMBER].column("cds_spread")
    with pytest.raises(ValueError, match="unit of values up to 2 is unclear"):
        BalanceSheets(frame(FIRMS), cds=frame("Date,Ash,Oak,Yew\n2024-03-29,1,2,1.5\n"))


def test_a_history_that_stands_for_all_equity_is_compared_with_the_books():
    sheets, values = BalanceSheets(frame(FIRMS)), "date,Ash,Oak,Yew\n2024-01-02,0.01,0.02,0.005\n"
    with pytest.raises(ValueError, match=r"share prices.*'market_cap'"):
        sheets.history(frame(values))
    with pytest.warns(UserWarning, match="is converted"):
        assert sheets.history(frame("In EUR bn,,,\n" + values)).iloc[0].tolist() == [10, 20, 5]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (",total_assets,equity\n2023,9,1\n2024,9,1\n", "one firm over time"),
        ("name,Total Assets,Total Debt,Stockholders Equity\nAsh,100,10,8\n", "deposits"),
        ("name,total_assets,Equity,Equity\nAsh,9,1,2\n", "columns 3 and 4 have the same heading"),
        ("name,item,value\nAsh,debt,1\nAsh,total assets,2\nAsh,debt,3\n", "'debt' twice"),
        (PANEL + "Q3 2024,Yew,1,1\n", "duplicate name 'Yew'"),
    ],
)
def test_implausible_tables_name_the_cause(content, message):
    with pytest.raises(ValueError, match=message):
        BalanceSheets(frame(content), date="2024Q3").network()


def test_a_list_of_owners_is_one_of_shares():
    firms = frame("name,external_assets,debt\nAsh,9,5\nOak,9,5\n")
    network = BalanceSheets(firms, frame("owner,company,percent\nAsh,Oak,8.5\n")).network()
    assert network.debt_holdings is None and network.equity_holdings[0, 1] == pytest.approx(0.085)


def test_padding_in_a_number_format_is_no_percent_sign(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["name", "external_assets", "debt"])
    book.active.append(["Ash", 7420.5, 5])
    book.active["B2"].number_format = "#,##0.0_%"
    book.save(tmp_path / "firms.xlsx")
    assert BalanceSheets(tmp_path / "firms.xlsx").external_assets.tolist() == [7420.5]


def test_other_columns_label_the_firms():
    sheets = BalanceSheets(frame("name,Country,date,debt\nAsh,IT,2024Q1,1\nOak,,2024Q1,2\n"))
    assert sheets.labels("country").to_dict() == {"Ash": "IT", "Oak": "(blank)"}
    assert list(sheets._carried(1)) == ["Country"]
    with pytest.raises(ValueError, match="no column 'sector'; the header has 'name', 'Country'"):
        sheets.labels("sector")


@pytest.mark.parametrize(
    "content",
    [
        "Bonds,,,\nname,IT,DE,Total\nOak,3,4,7\nAsh,1,,1\nYew,0,0,0\n",
        "name,market,amount\nOak,IT,3\nOak,DE,4\nAsh,IT,1\nYew,IT,0\n",
    ],
)
def test_securities_name_their_own_markets(content):
    found = read_securities(frame(content), BalanceSheets(frame(FIRMS)))
    assert list(found) == ["IT", "DE"] and found.to_numpy().tolist() == [[1, 0], [3, 4], [0, 0]]


def test_a_change_of_unit_between_reports_is_pointed_out():
    with pytest.warns(UserWarning, match="'Oak' moves by a factor of 1,050 on 2024-06-30"):
        BalanceSheets(frame(PANEL.replace("210,21", "210000,21000")), date="2024Q2")
