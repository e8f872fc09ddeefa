"""Kinds of file seen in public bank data: each is read right, pointed out, or refused.

The cases restate those of ``shared/reference/inputs``, which are synthetic, and vary them.
"""

import io
import json
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgreeks as jg
from jaxgreeks.cli import main
from jaxgreeks.io import BalanceSheets

HEADER, ROWS = "name,external_assets,debt,volatility\n", "Ash,520,410,0.025\nOak,310,275,0.018\n"
IN_PERCENT = "Ash,520,410,2.5\nOak,310,275,1.8\n"
THREE = "name,external_assets,external_liabilities\nAsh,5200,4100\nOak,3100,2750\nYew,1400,1350\n"
LOANS = np.array([[0, 10, 0], [5, 0, 7], [0, 3, 0]])
CELLS = "Ash,Oak,Yew\nAsh,0,10,0\nOak,5,0,7\nYew,0,3,0\n"


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def save(content, name="firms.csv"):
    Path(name).write_text(content, encoding="utf-8")
    return name


def read(firms, holdings=None, **options):
    sheets = BalanceSheets(save(firms), holdings and save(holdings, "loans.csv"), **options)
    return sheets.network(), sheets.market(volatility=None if "volatility" in sheets else 0.1)


def amounts(holdings, firms=THREE, **options):
    network, _ = read(firms, holdings, **options)
    return np.multiply(network.debt_holdings, network.debt[None])


def assert_plain(firms, **options):
    network, market = read(firms, **options)
    assert network.names == ("Ash", "Oak")
    found = [market.spot, network.debt, market.volatility]
    assert_allclose(found, [[520, 310], [410, 275], [0.025, 0.018]], rtol=1e-15)


def run(capsys, line, status=0):
    with pytest.raises(SystemExit) as stop:
        main([*line.split(), "--format", "json"])
    out, err = capsys.readouterr()
    assert stop.value.code == status, err
    return (pd.DataFrame(json.loads(out)["firms"]).set_index("name") if out else None), err


@pytest.mark.parametrize(
    "firms",
    [
        HEADER + ",EUR m,EUR m,%\n" + IN_PERCENT,
        HEADER + "Unit,€ millions,(mn),in per cent\n" + IN_PERCENT,
        ",EUR m,EUR m,%\n" + HEADER + IN_PERCENT,
        ",,,%\n\n" + HEADER + IN_PERCENT,
        HEADER + ",$000,USD thousands,%\n" + IN_PERCENT,
        "Amounts in EUR m, volatility in %\n" + HEADER + IN_PERCENT,
        HEADER + IN_PERCENT + "Note: volatilities in percent\n",
        "Volatility of assets in %\n" + HEADER + IN_PERCENT,
        "The top 1000 banks, of 12 000\n" + HEADER.replace("debt", "debt (EUR)") + ROWS,
        "Table B: a 5% rise in volatility, banks above EUR 30 billion\n" + HEADER + ROWS,
        "name,External,Total,volatility\n,assets,liabilities,\n" + ROWS,
        ",External,Total,\nname,assets,liabilities,volatility\n" + ROWS,
        "name,External,,volatility\n,assets,liabilities,\n" + ROWS,
        HEADER + ROWS + "\nSource: supervisory returns\n",
        HEADER + ROWS + "* provisional\n1) restated, in part\nSource: ECB, 2020\n",
        HEADER + "Ash,€520,410 €,0.025\nOak,EUR 310,€ 275,0.018\n",
        HEADER + "Ash,520¹,410*,0.025\nOak,310 (a),275[2],1.8%†\n",
        HEADER.replace("debt", "Debt¹ (book value 31 Dec 2020)").replace("ty", "ty (p.a.)") + ROWS,
        HEADER + ROWS.replace("\n", ",\n"),
        "Banks\nname,Ash,Oak\nexternal_assets,520,310\ndebt,410,275\nvolatility (%),2.5,1.8\n",
        (HEADER + ROWS).replace(",", "  "),
        HEADER.replace("\n", ",Volatility (equity)\n") + ROWS.replace("\n", ",0.3\n"),
    ],
)
def test_ordinary_tables_are_read(firms):
    assert_plain(firms)


@pytest.mark.parametrize(
    ("firms", "notice"),
    [
        (HEADER[:-1] + ",LGD\n" + ROWS.replace("\n", ",0.45\n"), "'LGD' is not used.*'recovery'"),
        (HEADER.replace("debt", "debt (adjusted)") + ROWS, r"the file says 'debt \(adjusted\)'"),
        ("Daily volatility of banks\n" + HEADER + ROWS, "the file says 'Daily volatility"),
        ("Debt in % of GDP\n" + HEADER + ROWS, "'debt' is read as it stands"),
        ("In percent\n" + HEADER + ROWS, "'volatility' is read as it stands"),
        (HEADER + ROWS + "\nYew\n", "row 5: skipped 'Yew' as a note"),
    ],
)
def test_doubtful_words_get_a_notice(firms, notice):
    with pytest.warns(UserWarning, match=notice):
        assert_plain(firms)


@pytest.mark.parametrize(
    ("firms", "message"),
    [
        (HEADER.replace("ty", "ty (daily)") + ROWS, "is daily, but 'volatility' is annual"),
        (HEADER + ",,,% per month\n" + ROWS, "is monthly"),
        (HEADER.replace("ty", "ty (equity)") + ROWS, "the word 'equity'"),
        ("name,Total assets (risk-weighted),Debt\nAsh,520,490\n", "the word 'weighted'"),
        (HEADER.replace("debt", "debt [long-term]") + ROWS, "the word 'long'"),
        (",EUR m,EUR bn,%\n" + HEADER + IN_PERCENT, "differ in unit"),
        ("In millions\n" + HEADER.replace("debt", "debt (TEUR)") + ROWS, "differ in unit"),
        ('Unit:,"x 1,000"\n' + HEADER.replace("debt", "debt (m)") + ROWS, "differ in unit"),
        ("Assets in EUR m, debt in EUR bn\n" + HEADER + ROWS, "differ in unit"),
        (HEADER + "Ash,€520,€410,0.1\nOak,$310,$275,0.1\n", "EUR and USD differ in unit"),
        (HEADER + "Ash,€520m,410,0.1\n", "not a finite number"),
        (HEADER + "Ash,10³,410,0.1\n", "not a finite number"),
        (HEADER + "Ash,520,-,0.1\n", "not a finite number"),
        (HEADER + ROWS + "Yew\n", "row 4.*the cell is empty"),
        ("name,external_assets,debt,notes\nAsh,1,520,410,\nOak,310,275,ok\n", "row 2.*more fields"),
        ("name,external_assets,debt,notes\nAsh,1,520,410,\n", "row 2.*more fields"),
        ("Institution,Bilanzsumme,Eigenkapital\nAsh,520,30\n", "--column name=HEADING"),
        (HEADER.replace("debt", "Schulden") + ROWS, "--column debt=HEADING"),
    ],
)
def test_what_would_be_misread_is_refused(firms, message):
    with pytest.raises(ValueError, match=message):
        read(firms)


def test_a_column_with_another_meaning_stops_only_what_needs_it():
    sheets = BalanceSheets(save(HEADER.replace("ty", "ty (daily)") + ROWS))
    assert_allclose(sheets.network().debt, [410, 275])
    sheets = BalanceSheets(save(",,,Equity\n" + HEADER + ROWS))
    assert "equity_volatility" in sheets and "volatility" not in sheets


@pytest.mark.parametrize(
    ("firms", "debt"),
    [
        ("name,total_assets,equity\nAsh,520,(12)\nOak,310,25\n", [532, 285]),
        ("name,total_assets,equity\nAsh,£520,£(12)\nOak,310,(£1.5)\n", [532, 311.5]),
        ("name,total_assets,equity\nAsh,$1000,$1000\nOak,310,20\n", [0, 290]),
        ("name,Total assets (EUR m),Equity (CET1)\nAsh,520,40\nOak,310,20\n", [480, 290]),
        ("name,total_assets,equity,debt\nAsh,520,31,490\nOak,310,20,290\n", [490, 290]),
    ],
)
def test_equity_gives_the_debt_or_agrees_with_it(firms, debt):
    assert_allclose(read(firms)[0].debt, debt)


def test_redundant_figures_are_checked():
    vendor = "name,total_assets,equity,total_debt\nAsh,520,25,90\nOak,310,15,295\n"
    with pytest.raises(ValueError, match=r"for 'Ash' \(430 against 25\)\."):
        read(vendor)
    assert_allclose(read(vendor, columns={"debt": ""})[0].debt, [495, 295])
    with pytest.warns(UserWarning, match=r"for 'Ash' \(40 against 25\);"):
        read(vendor.replace("90", "480"))
    with pytest.warns(UserWarning, match=r"total assets for 'Ash' \(510 against 520\)"):
        read(
            "name,total_assets,external_assets,debt\nAsh,520,500,9\nOak,310,310,20\n",
            "lender,borrower,amount\nAsh,Oak,10",
        )
    with pytest.warns(UserWarning, match="includes equity"):
        assert_allclose(read(vendor.replace("90", "520").replace("295", "310"))[0].debt, [495, 295])


def test_own_headings(capsys):
    firms = "Institution,Bilanzsumme (Mio. EUR),Eigenkapital,equity\nAsh,520,30,1\nOak,310,20,1\n"
    columns = {"name": "Institution", "total_assets": "bilanzsumme", "equity": "Eigenkapital"}
    columns |= {"lender": "von", "borrower": "an", "amount": "Betrag"}
    network, market = read(firms, "an,von,Betrag\nOak,Ash,10\n", columns=columns)
    assert_allclose([network.debt, market.spot], [[490, 290], [510, 310]])
    flags = " ".join(f"--column {ours}={theirs}" for ours, theirs in columns.items())
    table, err = run(capsys, f"clear firms.csv --holdings loans.csv {flags}")
    assert list(table["equity"]) == [30, 20] and "warning" not in err
    assert_plain(
        HEADER.replace("volatility", "vol_pct") + IN_PERCENT, columns={"volatility": "vol_pct"}
    )
    assert_plain(HEADER.replace("debt", "Debt (long-term)") + ROWS, columns={"debt": "Debt"})
    for wrong, message in (
        ({"Institution": "name"}, "name first"),
        ({"recovery": "Quote"}, "no heading 'Quote'"),
    ):
        with pytest.raises(ValueError, match=message):
            read(HEADER + ROWS, columns=wrong)


@pytest.mark.parametrize(
    "holdings",
    [
        "Sum of amount,Column Labels,,,\nRow Labels,Ash,Oak,Yew,Grand Total\nAsh,,10,,10\n"
        "Oak,5,,7,12\nYew,,3,,3\nGrand Total,5,13,7,25\n",
        ",Ash,Oak,Yew\nAsh,-,10,0\nOak,5,-,7\nYew,\u2013,3,-\n\nSource: returns\n",
        "0.0e+00 1.0e+01 0.0e+00\n5.0e+00 0.0e+00 7.0e+00\n0.0e+00 3.0e+00 0.0e+00\n",
        "Interbank loans, at the end of 2020\n  0  10  0\n  5   0  7\n  0   3  0\n",
        "# Yew Oak Ash\n0 3 0\n7 0 5\n0 10 0\n",
        pd.DataFrame(LOANS, *[["Ash", "Oak", "Yew"]] * 2).to_string(),
        CELLS,
        ",10,\n5,,7\n,3,\n",
    ],
)
def test_ordinary_matrices_are_read_with_the_assumed_direction(holdings):
    with pytest.warns(UserWarning) as notices:
        assert_allclose(amounts(holdings), LOANS)
    *others, last = (str(notice.message) for notice in notices)
    assert "'Ash' lends 10 to 'Oak'" in last and all("totals" in other for other in others)


@pytest.mark.parametrize(
    ("start", "rows"),
    [
        ("liabilities,", "borrowers"),
        ("Interbank liabilities (EUR m),", "borrowers"),
        ("debtor \\ creditor,", "borrowers"),
        ("columns: lenders,", "borrowers"),
        ("lender / borrower,", "lenders"),
        ("Exposures,", "lenders"),
        ("liabilities held by lender,", "lenders"),
    ],
)
def test_a_stated_direction_is_honoured(start, rows):
    expected = LOANS if rows == "lenders" else LOANS.T
    assert_allclose(amounts(start + CELLS), expected)
    assert_allclose(amounts("," + CELLS, rows=rows), expected)
    other = {"lenders": "borrowers", "borrowers": "lenders"}[rows]
    with pytest.warns(UserWarning, match=f"its rows are {rows}; they are read as {other}"):
        assert_allclose(amounts(start + CELLS, rows=other), expected.T)


def test_a_pivot_table_of_pandas_names_its_own_direction():
    loans = jg.io.loans_frame(LOANS, ["Ash", "Oak", "Yew"])
    for rows, columns in (("lender", "borrower"), ("borrower", "lender")):
        pivot = loans.pivot(index=rows, columns=columns, values="amount")
        assert_allclose(amounts(pivot.to_csv()), LOANS)
        for frame in (pivot, pivot.rename_axis(index=None)):
            network = BalanceSheets("firms.csv", frame).network()
            assert_allclose(network.debt, [4105, 2763, 1357])


@pytest.mark.parametrize(
    ("firms", "holdings", "notice"),
    [
        (
            "Amounts in EUR millions\n" + THREE,
            "Amounts in EUR thousands\nlender,borrower,amount\nAsh,Oak,35000\n",
            "thousands' seems to differ in unit from 'Amounts in EUR millions'",
        ),
        (THREE, "Exposures (risk-weighted)," + CELLS, "although the file says"),
        ("(£m)\n" + THREE, "In £'000\nlender," + CELLS, "differ in unit"),
        ("In EUR m\n" + THREE, "lender,borrower,amount\nAsh,Oak,$35\n", "USD differ in unit"),
        (THREE, "lender," + CELLS.replace("Yew,0,3,0", "Yew,0,,0"), "row 4.*is read as 0"),
        (THREE, "lender,Ash,Oak,Yew\nAsh,,10,2\nOak,5", "row 3.*is read as 0"),
        (THREE, "lender,borrower,amount,note\nAsh,Oak,1,250\nOak,Yew,3\n", "1,250 is read as two"),
        (THREE, "lender,borrower,amount\nAsh,Oak,1\nAsh,Yew,2\nAsh Total,,3\n", "totals row$"),
        (THREE, "lender,borrower,amount\nAsh,Oak,1\nTotal,,3\n", "not the sum of the other rows"),
    ],
)
def test_doubtful_holdings_get_a_notice(firms, holdings, notice):
    with pytest.warns(UserWarning, match=notice):
        read(firms, holdings)


@pytest.mark.parametrize(
    ("holdings", "message"),
    [
        ("lender,borrower,amount,comment\n0,1,1,250,\n1,2,300,\n2,0,200,secured\n", "more fields"),
        ("from_id,to_id,weight\n0,1,12.75\n1,2,3.5\n", "headings 'lender,borrower,amount'"),
        ("from_id,to_id,weight\n0,1,2\n1,2,0\n2,1,0\n", "looks like a list of loans"),
    ],
)
def test_lists_that_would_be_misread_are_refused(holdings, message):
    with pytest.raises(ValueError, match=message):
        read("name,external_assets,debt\n0,100,90\n1,100,90\n2,100,90\n", holdings)


def workbook(rows, name):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell in book.active["D"]:
        cell.number_format = "0%"
    book.save(name)
    return name


def test_the_export_of_a_database_keeps_its_formats():
    rows = [HEADER.replace("volatility\n", "shock").split(",")]
    plain = workbook([*rows, ["Ash", 1200, 1100, 0.05], ["Oak", 800, 750, 0.1]], "plain.xlsx")
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile("export.xlsx", "w") as export:
        for name in source.namelist():
            content = source.read(name).replace(b"<xf ", b'<xf applyNumFmt="1" ')
            export.writestr(name.replace("styles", "Styles"), content)
    assert_allclose(BalanceSheets("export.xlsx").column("shock"), [60, 80])


def test_unreadable_spreadsheets_get_their_cause():
    matrix = workbook([["lender", "Ash", "Oak"], ["Ash", None, "=2*5"]], "loans.xlsx")
    with pytest.raises(ValueError, match=r"row 2.*the formula '=2\*5' has no saved value"):
        BalanceSheets(save(THREE), matrix).network()
    with zipfile.ZipFile("firms.ods", "w") as archive:
        archive.writestr("content.xml", "")
    with pytest.raises(ValueError, match="OpenDocument file; save it as"):
        BalanceSheets("firms.ods")


def test_standard_input(capsys, monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO((HEADER + ROWS).encode())))
    assert list(run(capsys, "clear -")[0]["equity"]) == [110, 35]
    assert "standard input is empty" in run(capsys, "clear -", 2)[1]


@pytest.mark.parametrize("option", ["--equity-volatility 30", "--rate 2", "--volatility 3"])
def test_a_forgotten_percent_sign_gets_a_notice(capsys, option):
    line = f"{'calibrate' if 'equity' in option else 'greeks'} absent.csv {option}"
    assert re.search(f"warning: {option} is read as .*00% a year", run(capsys, line, 2)[1])
    assert "warning" not in run(capsys, line + "%", 2)[1]


def equity_of(table, debt):
    market = jg.Market(table["external_assets"].values, table["volatility"].values)
    return jg.analytic.merton(debt, market).price.equity


def test_calibration_falls_back_on_book_equity(capsys):
    save("bank_name,external_asset,external_liabilities,sigma_equity\nAsh,20,18,0.3\nOak,8,7,0.3")
    table, err = run(capsys, "calibrate firms.csv")
    assert_allclose(equity_of(table, [18, 7]), [2, 1], rtol=1e-8)
    assert "book equity" in err


@pytest.mark.parametrize("cells", ["0,0", ","])
def test_a_partial_calibration_leaves_out_a_delisted_firm(capsys, cells):
    save(f"name,market_cap,equity_volatility,debt\nAsh,2,0.3,18\nOak,{cells},7\n")
    run(capsys, "calibrate firms.csv", 2)
    table, err = run(capsys, "calibrate firms.csv --partial")
    assert_allclose(equity_of(table[:1], 18), [2], rtol=1e-8)
    assert table.loc["Oak", ["external_assets", "volatility"]].isna().all() and "'Oak'" in err
