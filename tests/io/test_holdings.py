"""Holdings, ranks and correlations are matched to the firms by name."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.io import BalanceSheets

FIRMS = pd.DataFrame(
    {"name": list("ABC"), "external_assets": [9, 8, 7], "external_liabilities": [6, 5, 4]}
)
LOANS = np.array([[0, 1, 2], [0, 0, 4], [3, 0, 0]])
LIST = "lender,borrower,amount\nC,A,3\nA,B,1\nA,C,2\nB,C,4\n"


@pytest.fixture
def sheets(tmp_path):
    def read(*contents, firms=FIRMS, **options):
        paths = [tmp_path / f"loans{i}.csv" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_text(content)
        return BalanceSheets(firms, paths, **{"rows": "lenders"} | options)

    return read


def assert_loans(sheets):
    network = sheets.network()
    np.testing.assert_allclose(network.debt, [9, 6, 10])
    np.testing.assert_allclose(np.multiply(network.debt_holdings, network.debt), LOANS)
    np.testing.assert_allclose(sheets.external_assets, [9, 8, 7])


@pytest.mark.parametrize(
    "content",
    [
        LIST,
        "0,1,2\n0,0,4\n3,0,0",
        "Exposures\n\n0;1,0;2\n0;0;4\n3;0;0",
        ",C,A,B\nB,4,0,\nC,0,3,0\nA,2,0,1",
        "Title\nlender \\ borrower,C,A,B\nB,4,0,0\nC,0,3,0\nA,2,0,1",
        "C,A,B\n0,3,0\n2,0,1\n4,0,0",
        "C,0,3,0\nA,2,0,1\nB,4,0,0",
        f"holder,issuer,kind,fraction\nC,A,debt,{1 / 3}\nA,B,Debt,{1 / 6}"
        "\nA,C,debt,20%\nB,C,debt,0.4",
    ],
)
def test_lists_and_matrices_agree(sheets, content):
    assert_loans(sheets(content))


def test_dataframes_and_arrays():
    labelled = jg.io.matrix_frame(LOANS, "ABC").iloc[::-1, [1, 2, 0]]
    for holdings in (labelled, pd.DataFrame(LOANS), jg.io.loans_frame(LOANS, "ABC")):
        assert_loans(BalanceSheets(FIRMS, holdings, rows="lenders"))
    assert_loans(BalanceSheets(FIRMS).with_loans(LOANS))


def test_names_that_are_numbers(sheets):
    firms = FIRMS.assign(name=[3, 2, 1])
    assert_loans(sheets("0,1,2\n0,0,4\n3,0,0", firms=firms))
    assert_loans(sheets(",1,2,3\n1,0,0,3\n2,4,0,0\n3,2,1,0", firms=firms))


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (LIST.replace("B,C,4", "B,C,1\nB,C,3"), "summed repeated holdings"),
        (LIST + "Total,,10", "totals row"),
        (",A,B,C,Total\nA,0,1,2,3\nB,0,0,4,4\nC,3,0,0,3\nTotal,3,1,6,10", "skipped the totals"),
    ],
)
def test_notices(sheets, content, notice):
    with pytest.warns(UserWarning, match=notice):
        assert_loans(sheets(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LIST + "A,b,1", r"loans0.csv, row 6, column 'borrower': unknown firm 'b'.*mean 'B'"),
        (LIST + "A,A,1", "row 6.*self-holdings"),
        (LIST + "B,A,", "row 6, column 'amount': the cell is empty"),
        (LIST + ",A,1", "row 6, column 'lender': the cell is empty"),
        ("holder,issuer,kind,fraction\nA,B,equity,20", "more than 1"),
        ("holder,issuer,kind,fraction\nA,B,stock,0.2", "must be 'debt' or 'equity'"),
        ("holder,issuer,fraction\nA,B,0.2", "no column 'kind'"),
        ("holder,issuer,kind,amount\nA,B,equity,2", "needs a column 'fraction'"),
        ("holder,issuer,kind,fraction\nA,B,debt,1", "hold 100% of it"),
        ("lender,borrower,amount,rank\nA,B,1,2", "'2' is not a rank"),
        ("0,1\n1,0", "3 rows and columns of numbers; found 2 rows"),
        (",A,B,X\nA,0,1,2\nB,0,0,4", "row 1, column 4: unknown firm 'X'"),
        (",A,B,C\nA,0,n/a,2", r"row 2, column 3 \('B'\): 'n/a' is not a finite number"),
    ],
)
def test_bad_holdings(sheets, content, message):
    with pytest.raises(ValueError, match=message):
        sheets(content).network()


def test_loans_beyond_the_stated_debt(sheets):
    with pytest.raises(ValueError, match="'C' has debt of 4, but other firms hold 6"):
        sheets(LIST, firms=FIRMS.rename(columns={"external_liabilities": "debt"})).network()


def test_equity_as_a_list_and_as_a_matrix(sheets):
    for stake in ("holder,issuer,kind,fraction\nB,C,equity,25%", "equity_holdings,C\nB,0.25"):
        network = sheets(LIST, stake).network()
        np.testing.assert_array_equal(network.equity_holdings, [[0] * 3, [0, 0, 0.25], [0] * 3])


def test_ranks_and_recoveries(sheets):
    firms = FIRMS.rename(columns={"external_liabilities": "External liabilities 1"})
    firms = firms.assign(external_liabilities_2=1, recovery=0.5, recovery_interbank="80%")
    loans = "lender,borrower,amount,rank\nA,B,5,1\nA,C,3,"
    network = sheets(loans, firms=firms, loan_rank=2).network()
    np.testing.assert_array_equal(network.debt, [[6, 10, 4], [1, 1, 4]])
    np.testing.assert_array_equal(
        np.array(network.debt_holdings)[:, 0], [[0, 0.5, 0], [0, 0, 0.75]]
    )
    np.testing.assert_array_equal(network.recovery_external, [0.5] * 3)
    np.testing.assert_array_equal(network.recovery_interbank, [0.8] * 3)
    with pytest.raises(ValueError, match="--loan-rank"):
        sheets(loans, firms=firms).network()


def test_published_balance_sheets(sheets):
    firms = FIRMS[["name"]].assign(total_assets=[12, 12, 10], equity=[3, 6, 0])
    assert_loans(sheets(LIST, firms=firms))
    with pytest.raises(ValueError, match="'interbank_assets': '2' is less than the 3"):
        sheets(LIST, firms=firms.assign(interbank_assets=[2, 4, 3])).market(volatility=0.1)


def test_the_eba_balance_sheets_give_the_derived_firms(shared):
    folder = shared / "data/eba2020"
    raw, derived = (
        BalanceSheets(folder / name, folder / "exposures.csv")
        for name in ("balance_sheets.csv", "firms.csv")
    )
    assert raw.names == derived.names and len(raw.names) == 121
    np.testing.assert_allclose(raw.external_assets, derived.external_assets, rtol=1e-7)
    np.testing.assert_allclose(raw.network().debt, derived.network().debt, rtol=1e-7)


def test_values_for_each_firm_are_matched_by_name():
    sheets = BalanceSheets(FIRMS.assign(shock=["50%", "2", "0"]))
    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    shuffled = jg.io.matrix_frame(matrix, "ABC").iloc[::-1, [1, 2, 0]]
    market = sheets.market(volatility=pd.Series({"C": 3, "A": 1, "B": 2}), correlation=shuffled)
    np.testing.assert_array_equal(market.correlation, matrix)
    np.testing.assert_array_equal(market.volatility, [1, 2, 3])
    np.testing.assert_array_equal(sheets.column("shock"), [4.5, 2, 0])
    with pytest.raises(ValueError, match="no value for 'B'"):
        sheets.market(volatility=pd.Series({"C": 3, "A": 1}))
    with pytest.raises(ValueError, match="no row for 'A'"):
        sheets.correlation(shuffled.iloc[:2])


def test_a_large_network_stays_sparse(sheets):
    n = 30_000  # dense holdings would take 7 GB
    firms = pd.DataFrame({"name": [f"f{i}" for i in range(n)], "external_assets": 2, "debt": 4})
    ring = "".join(f"f{i},f{(i + 1) % n},1\n" for i in range(n))
    held = sheets("lender,borrower,amount\n" + ring, firms=firms).network().debt_holdings
    assert isinstance(held, jg.SparseMatrix)
    np.testing.assert_array_equal(held.data, np.full(n, 0.25))


@pytest.mark.parametrize(
    "content",
    [LIST.replace("amount", "amount (EUR bn)"), "(EUR bn),A,B,C\nA,0,1,2\nB,0,0,4\nC,3,0,0"],
)
def test_loans_in_another_unit_get_a_notice(sheets, content):
    firms = FIRMS.rename(columns={"external_assets": "external_assets (EUR m)"})
    with pytest.warns(UserWarning, match="differ in unit"):
        assert_loans(sheets(content, firms=firms))
    with warnings.catch_warnings(action="error"):
        assert_loans(sheets(content.replace("bn", "M"), firms=firms))


def test_a_matrix_in_percent_is_scaled(sheets):
    network = sheets("equity_holdings (%),A,B\nA,0,0.5\nB,20%,0").network()
    np.testing.assert_allclose(network.equity_holdings[:2, :2], [[0, 0.005], [0.2, 0]])
    with pytest.raises(ValueError, match="is a percentage"):
        sheets("Exposures (%),A,B\nA,0,1\nB,2,0").network()


def test_one_workbook_holds_firms_holdings_and_positions(tmp_path):
    stakes = {"holder": ["A"], "issuer": ["B"], "kind": ["equity"], "fraction": [0.3]}
    positions = {"name": ["C"], "kind": ["debt"], "fraction": [0.1]}
    book = tmp_path / "book.xlsx"
    with pd.ExcelWriter(book) as writer:
        for title, table in {"firms": FIRMS, "stakes": stakes, "positions": positions}.items():
            pd.DataFrame(table).to_excel(writer, sheet_name=title, index=False)
    with pytest.warns(UserWarning, match="read the sheet"):
        network = BalanceSheets(book, book).network()
        portfolio = jg.io.read_portfolio(book, network)
    np.testing.assert_allclose(network.equity_holdings[0, 1], 0.3)
    np.testing.assert_allclose(portfolio.debt, [0, 0, 0.1])


@pytest.mark.parametrize(
    ("row", "notice", "held"),
    [(("B", "debt", -10), "row 2.*-1,000%", -10), (("Total", "", 0.1), "skipped a totals row", 0)],
)
def test_doubtful_positions_get_a_notice(row, notice, held):
    positions = pd.DataFrame([("A", "debt", 0.1), row], columns=["name", "kind", "fraction"])
    with pytest.warns(UserWarning, match=notice):
        portfolio = jg.io.read_portfolio(positions, BalanceSheets(FIRMS).network())
    np.testing.assert_allclose(portfolio.debt, [0.1, held, 0])
