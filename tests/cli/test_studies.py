"""Studies: what they state is read so, and a saved run gives the same result again."""

import hashlib
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks.io.study import OPTIONS, SCHEMAS
from tests.releases import record

FIRMS = "name,external_assets,external_liabilities\nAsh,100,70\nOak,80,40\nYew,60,50\n"
MATRIX = ",Ash,Oak,Yew\nAsh,0,20,0\nOak,0,0,0\nYew,5,0,0\n"  # Ash lends 20 to Oak
EQUITY = [45, 20, 15]


def test_a_study_can_state_every_option():
    flags = {flag.split()[1] for flag in record.command_line() if flag.split()[0] in ANALYSES}
    negations = {"--month-first", "--no-greeks", "--save-study", "#1"}
    named = {flag[2:].replace("-", "_") for flag in flags - negations}
    assert named == {*OPTIONS, *SCHEMAS} - {"firms"}


ANALYSES = (
    *("calibrate", "capital", "clear", "greeks", "hedge", "measures", "reconstruct"),
    *("report", "reverse-stress", "stress", "term-structure"),
)


def test_options_come_from_the_study_unless_they_are_typed(command):
    study = 'firms = "firms.csv"\nholdings = "loans.csv"\n'
    study += '[options]\nrows = "lenders"\nshock = "10%"\nformat = "json"\nvolatility = 0.1'
    done = command("clear study.toml", firms=FIRMS, loans=MATRIX, study=study)
    np.testing.assert_allclose(done.column("equity"), [35, 12, 9])
    assert done.said == (
        "read: 3 firms, none left out; 2 loans of 25 in all; no date; rate 0%; "
        "not used by this command: volatility\n"
    )
    np.testing.assert_allclose(command("clear study.toml --shock 0").column("equity"), EQUITY)


def test_a_typed_option_overrides_what_is_stated_of_a_file(command):
    study = 'firms = "firms.csv"\nholdings = { file = "loans.csv", rows = "issuers" }'
    line = "clear study.toml --format json"
    assert command(line, firms=FIRMS, loans=MATRIX, study=study).column("equity") == [15, 60, 5]
    assert command(f"{line} --rows lenders").column("equity") == EQUITY


@pytest.mark.parametrize(
    ("study", "message"),
    [
        ('frims = "firms.csv"', "unknown key 'frims'; did you mean 'firms'?"),
        ('firms = { file = "firms.csv", unti = "bp" }', "did you mean 'unit'?"),
        ('firms = { file = "firms.csv", columns = { dept = "x" } }', "did you mean 'debt'?"),
        ('firms = "firms.csv"\noptions = { volatilty = 1 }', "did you mean 'volatility'?"),
        ('firms = "firms.csv"\nvolatility = 1', "write it under [options]"),
        ('firms = { file = "firms.csv", unit = "miles" }', "'miles' is no unit"),
        ('firms = { file = "firms.csv", per = "moon" }', "'moon' is no period"),
        ('firms = { file = "firms.csv", columns = { debt = "Owed" } }', "no heading 'Owed'"),
        ('firms = "firms.csv"\noptions = { all = "yes" }', "must be true or false"),
        ('firms = "firms.csv"\nrate = ["a.csv", "b.csv"]', "rate takes one file"),
        ("options = {}", "no table of firms"),
        ("firms = [", "not valid TOML"),
    ],
)
def test_a_bad_study_is_named(command, study, message):
    done = command("clear study.toml", firms=FIRMS, study=study)
    assert done.status == 2 and message in done.said


@pytest.mark.parametrize(("first", "message"), [("", "version = 1"), ("version = 2", "upgrade")])
def test_a_study_has_a_version(command, first, message):
    Path("other.toml").write_text(f'{first}\nfirms = "firms.csv"')
    assert message in command("clear other.toml").said


def test_a_saved_study_spells_out_its_guesses_and_gives_the_same_from_anywhere(command):
    panel = "Bank;Stichtag;Total liabilities;External assets\n"
    panel += "".join(
        f"{name};{day}.12.{year};{debt},5;{debt + 30}\n"
        for day, year in ((31, 2029), (31, 2030))
        for name, debt in (("Ash", 70), ("Oak", year - 1990), ("Yew", 50))
    )
    bills = "day,Open,Close\n2030-12-30,3.1,3.2\n2030-12-31,3.2,3.3\n"
    os.mkdir("kept")
    line = "clear panel.csv --holdings loans.csv --rate bills.csv --shock 20% --format csv"
    first = command(f"{line} --save-study kept/run.toml", panel=panel, loans=MATRIX, bills=bills)
    assert first.said.count("warning") == 4
    saved = tomllib.loads(Path("kept/run.toml").read_text())
    assert saved["options"] == {"shock": ["20%"], "format": "csv", "date": "2030-12-31"}
    assert saved["holdings"] == [{"file": "../loans.csv", "rows": "lenders"}]
    assert saved["rate"] == {
        "file": "../bills.csv",
        "columns": {"value": "Close"},
        "unit": "percent",
    }
    assert saved["firms"]["columns"] == {
        "name": "Bank",
        "debt": "Total liabilities",
        "date": "Stichtag",
    }
    os.chdir("kept")
    again = command("clear run.toml --save-study again.toml")
    assert again.out == first.out and "warning" not in again.said
    assert tomllib.loads(Path("again.toml").read_text()) == saved


@pytest.mark.parametrize(
    "line",
    [
        "clear study.toml --save-study study.toml",
        "clear study.toml --out firms.csv",
        "greeks firms.csv --volatility 0.1 --scenarios cases.csv --out pairs.csv",
    ],
)
def test_no_input_is_overwritten_wherever_it_is_named(command, line):
    pairs = ",Ash,Oak,Yew\nAsh,1,0,0\nOak,0,1,0\nYew,0,0,1\n"
    files = {"firms": FIRMS, "pairs": pairs, "cases": "scenario,correlation\none,pairs.csv\n"}
    done = command(line, **files, study='firms = "firms.csv"')
    assert done.status == 2 and "is one of the input files" in done.said
    assert all(Path(f"{name}.csv").read_text() == text for name, text in files.items())


def test_json_records_the_run(command):
    line = "clear firms.csv --scenarios cases.csv --format json"
    run = command(line, firms=FIRMS, cases="scenario,shock\nmild,2%\n").json["run"]
    assert (run["version"], run["command"]) == (jg.__version__, f"jaxgreeks {line}")
    assert run["scenarios"] == [{"scenario": "mild", "shock": "0.02", "firms": {}}]
    checksum = hashlib.sha256(FIRMS.encode()).hexdigest()
    assert run["inputs"][0] == {"table": "firms", "file": "firms.csv", "sha256": checksum}
    assert run["read"].startswith("3 firms, none left out; no loans")


def test_files_of_items_and_of_firms_are_joined_in_one_unit(command):
    study = """
        firms = [
            { file = "assets.csv", item = "total_assets", unit = "EUR m" },
            { file = "ash.csv", firm = "Ash", columns = { debt = "Owed" }, unit = "EUR bn" },
            { file = "oak.csv", firm = "Oak", item = "debt", columns = { value = "Owed" } },
            { file = "kinds.csv", unit = { volatility = "percent" }, per = "month" },
        ]
        holdings = { file = "loans.csv", borrower = "Oak", unit = "EUR k" }
        options = { date = 2029-12-31, correlation = "30%", recovery = 0.9, rate = "2%" }
    """
    files = {
        "assets": "Firm,2029-12-31,2030-12-31\nAsh,100,110\nOak,80,85\n",
        "ash": "Date,Owed\n2029-12-31,0.07\n2030-12-31,0.09\n",
        "oak": "Date,Owed\n2029-12-31,40\n2030-12-31,50\n",
        "kinds": "name,volatility,country\nAsh,2,DE\nOak,3,FR\n",
        "loans": "lender,amount\nAsh,10000\n",
    }
    done = command("clear study.toml --rate 0 --by country --format json", **files, study=study)
    np.testing.assert_allclose(done.column("equity"), [30, 40])
    sheets = jg.io.BalanceSheets("study.toml")
    market, network = sheets.market(), sheets.network(recovery_interbank=0.5)
    np.testing.assert_allclose(market.spot, [90, 80])
    np.testing.assert_allclose(market.volatility, np.array([0.02, 0.03]) * 12**0.5)
    np.testing.assert_allclose([market.correlation, market.rate], [0.3, 0.02])
    assert (network.recovery_external[0], network.recovery_interbank[0]) == (0.9, 0.5)


def test_matrices_take_a_kind_a_unit_and_a_date(command):
    study = """
        firms = "firms.csv"
        holdings = [
            { file = "stakes.csv", kind = "equity", unit = "percent", rows = "issuers" },
            { file = "old.csv", date = 2029-12-31, rows = "borrowers" },
            { file = "new.csv", date = 2030-12-31, rows = "lenders" },
        ]
    """
    stakes = ",Ash,Oak\nAsh,0,0\nOak,50,0\n"
    files = {"firms": FIRMS, "stakes": stakes, "old": MATRIX, "new": MATRIX}
    done = command("clear study.toml --date all --format json", **files, study=study)
    np.testing.assert_allclose(done.column("equity"), [45, 60, 5, 55, 20, 15])


def test_python_reads_the_study_of_the_manual():
    sheets = jg.io.BalanceSheets(Path(__file__).parents[2] / "docs/examples/study.toml")
    assert sheets.network().equity_holdings is not None and sheets.market().correlation == 0.3
