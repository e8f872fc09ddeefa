"""The same system, saved in the ways that people save it, and files that must be refused."""

import json

import numpy as np
import openpyxl
import pandas as pd
import pytest

from jaxgreeks.io import BalanceSheets, write_table
from jaxgreeks.io.cells import grid

NAMES = ("Crédit A", "NA", "001")
CLEAN = """name,external_assets,debt,volatility
Crédit A,1200.5,1100,0.05
NA,2300,2100.25,0.04
001,500,450,0.125
"""
GERMAN = """Bilanzen, Stand 31.12.

Name;External Assets (EUR m);DEBT (EUR m);Volatility;Notes
Crédit A;1.200,5;1.100;5 %;a, b
;;;;
NA;2\xa0300;2.100,25;4%;
001;500;450;12,5%;
"""


@pytest.fixture
def save(tmp_path):
    def save(content, name="firms.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def read(*sources, **options):
    sheets = BalanceSheets(*sources, **options)
    return sheets.network(), sheets.market()


def assert_clean(source, **options):
    network, market = read(source, **options)
    assert network.names == NAMES
    np.testing.assert_array_equal(network.debt, [1100, 2100.25, 450])
    np.testing.assert_array_equal(market.spot, [1200.5, 2300, 500])
    np.testing.assert_allclose(market.volatility, [0.05, 0.04, 0.125], rtol=1e-15)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",\r\n"),
        "sep=|\n" + CLEAN.replace(",", "|"),
        "Report\nExported,today\n\n" + CLEAN + ",,,\n",
        CLEAN.replace("1200.5,1100", '"1,200.5","1,100"').replace("é", "e\u0301"),
        CLEAN.replace("1200.5", "1'200.50").replace("2300", "2.3E+03"),
        CLEAN.replace("volatility", "Volatility (%)").replace("0.0", "").replace("0.125", "12.5"),
    ],
)
def test_other_ways_to_save_give_the_same_system(save, content):
    assert_clean(save(content))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252, which gives 'Crédit'"),
        (CLEAN + "Total,4000.5,3650.25,\n", "row 5: skipped a totals row"),
        (CLEAN + ",4000.5,3650.25,0.215\n", "totals row"),
        (
            CLEAN.replace("001", "Total north,3500.5,3200.25,\n001")
            + "Subtotal,500,450,\nTotal,4000.5,3650.25,",
            "totals row",
        ),
        (CLEAN + "Banking system,4001,3650,\n", "totals row"),
        (CLEAN.replace("Cr", "SUM:,4000.5,3650.25,\nCr"), "row 2: skipped a totals row"),
    ],
)
def test_what_is_assumed_gets_a_notice(save, content, notice):
    with pytest.warns(UserWarning, match=notice):
        assert_clean(save(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("2300", ""),
            r"firms.csv, row 3, column 'external_assets': the cell is empty",
        ),
        (CLEAN.replace("450", "NaN"), r"row 4, column 'debt': 'NaN' is not a finite number"),
        (CLEAN.replace("450", "1e999"), "not a finite number"),
        (CLEAN.replace("450", "-450"), "'-450' is negative"),
        (CLEAN.replace("450", "45%"), "needs an amount"),
        (CLEAN.replace("450", '"4,5"'), "'4,5' does not fit the decimal point"),
        (CLEAN.replace("2300", "2,300"), "row 3: the row has more fields"),
        (CLEAN.replace("NA", '"NA'), "row 3: a quotation mark is not closed"),
        (CLEAN.replace("NA", "001"), "row 4, column 'name': duplicate name '001'"),
        (CLEAN.replace("NA", ""), "row 3, column 'name': the cell is empty"),
        (CLEAN.replace("debt", "owes"), "no column 'debt' or 'external_liabilities'"),
        (CLEAN.replace("volatility", "external_liabilities"), "has both"),
        (CLEAN.replace("volatility", "Debt"), "both mean 'debt'"),
        (CLEAN.replace("debt", "debt_2"), "without gaps"),
        (CLEAN.replace("assets,debt", "assets (m),debt (bn)"), "differ in unit"),
        (CLEAN + "Total,9,9,0.1\n", "looks like a totals row"),
        ("name;external_assets;debt\nA;1.234;900\n", "row 2.*'1.234' is ambiguous"),
        (CLEAN.replace("Crédit", "Щит").encode("cp1251"), "row 2.*--encoding"),
        (CLEAN.encode() + b"Caf\xe9,1,1,0.1\n", "row 5.*neither all UTF-8"),
        (CLEAN.splitlines()[0], "no firms"),
        ("", "is empty"),
        (b"PK\x03\x04 cut short", "not a readable Excel workbook"),
        (b"PAR1 cut short", "not a readable Parquet file"),
        ('[{"name": "A", "name": "B"}]', "appears twice"),
    ],
)
def test_a_bad_file_gets_its_place_and_cause(save, content, message):
    with pytest.raises(ValueError, match=message):
        read(save(content))


def test_options_settle_what_is_ambiguous(save):
    path = save("name;external_assets;debt\nЩит;1.234;900\n".encode("cp1251"))
    for decimal, value in (("point", 1.234), ("comma", 1234)):
        sheets = BalanceSheets(path, encoding="cp1251", decimal=decimal)
        assert (sheets.names, sheets.external_assets[0]) == (("Щит",), value)


def test_a_firm_may_have_total_in_its_name(save):
    with pytest.warns(UserWarning, match="it is read as a firm"):
        assert BalanceSheets(save(CLEAN + "Total S.A.,70,60,0.2\n")).names[-1] == "Total S.A."


def test_numbers_survive_any_spelling(save):
    values = np.round(10 ** np.random.default_rng(0).uniform(-2, 10, 200), 2)
    for thousands, decimal in [(",", "."), (".", ","), (" ", ","), ("'", "."), ("", ",")]:
        marks = str.maketrans({",": thousands, ".": decimal})
        rows = [f"f{i};{f'{x:,.2f}'.translate(marks)};1" for i, x in enumerate(values)]
        path = save("\n".join(["name;external_assets;debt", *rows]))
        np.testing.assert_array_equal(BalanceSheets(path).external_assets, values)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx", ".parquet"])
def test_written_tables_read_back_with_names_as_text(save, tmp_path, suffix):
    frame = pd.read_csv(save(CLEAN), dtype={"name": str}, keep_default_na=False, index_col="name")
    assert_clean(frame)
    assert_clean(frame.rename_axis(None))
    path = tmp_path / f"out{suffix}"
    write_table(frame, path)
    assert_clean(path)
    write_table(frame.rename(index={"NA": "=1+1"}), path)
    assert BalanceSheets(path).names[1] == "=1+1"
    if suffix == ".xlsx":
        assert openpyxl.load_workbook(path).active["A3"].data_type == "s"
    elif suffix != ".parquet":
        assert "\n'=1+1" in path.read_text(encoding="utf-8")


def test_a_workbook_with_formats_and_several_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["notes"])
    sheet = book.create_sheet("Banks")
    rows = [["Title"], [], ["Name", "External assets", "Debt", "Volatility %"]]
    rows += [["Crédit A", 1200.5, 1100, 0.05], ["NA", "2300", 2100.25, 4], [1, 500, 450, 12.5]]
    for row in rows:
        sheet.append([None, *row])
    sheet["E4"].number_format, sheet["B6"].number_format = "0.0%", "000"
    book.save(tmp_path / "book.xlsx")
    assert_clean(f"{tmp_path}/book.xlsx#Banks")
    with pytest.warns(UserWarning, match="read the sheet 'Banks'"):
        assert_clean(tmp_path / "book.xlsx")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="has the sheets 'Sheet', 'Banks'"):
        BalanceSheets(tmp_path / "book.xlsx")


def test_the_files_of_neva(save):
    firms = save("bank_name,external_asset,external_liabilities\nA,10,9\nB,5,4\nC,3,2\n")
    banks = [
        {"name": "A", "extasset": 10, "extliab": 9, "ibasset": {"B": 1, "C": 2}, "ibliabtot": 0},
        {"name": "B", "extasset": 5, "extliab": 4, "ibasset": {"C": 0.5}, "ibliabtot": 1},
        {"name": "C", "extasset": 3, "extliab": 2, "ibliabtot": 2.5},
    ]
    matrix = save("0,1,2\n0,0,0.5\n0,0,0", "exposures.csv")
    for sources in ((firms, matrix), (save(json.dumps(banks), "banks.json"),)):
        network = BalanceSheets(*sources, rows="lenders").network()
        np.testing.assert_array_equal(network.debt, [9, 5, 4.5])
        np.testing.assert_allclose(network.debt_holdings[0], [0, 1 / 5, 2 / 4.5])
    banks[2]["ibliabtot"] = 3
    with pytest.warns(UserWarning, match="0.5 of 'interbank_liabilities'"):
        assert BalanceSheets(save(json.dumps(banks), "banks.json")).network().debt[2] == 5


def test_size_limits(save, monkeypatch):
    monkeypatch.setattr(grid, "MAX_CELLS", 10)
    with pytest.raises(ValueError, match="the limit is 10 cells"):
        read(save(CLEAN))
    monkeypatch.setattr(grid, "MAX_BYTES", 10)
    with pytest.raises(ValueError, match="the limit is 10 bytes"):
        read(save(CLEAN))


def test_a_failed_write_leaves_the_old_file(save, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = save("old")
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(OSError, match="No space left"):
        write_table(pd.DataFrame({"a": [1]}), path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]
