import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.cli import main

SYSTEM = "firms.csv --holdings loans.csv --recovery 0.5"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    (tmp_path / "firms.csv").write_text(
        "name,external_assets,debt,volatility\nAlder,150,100,0.2\nBirch,200,100,0.1\n"
        "Cedar,53,100,0.015\n"
    )
    (tmp_path / "loans.csv").write_text("lender,borrower,amount\nCedar,Alder,50\n")
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(["reverse-stress", *line.split()])
        return stop.value.code, *capsys.readouterr()

    return run


def test_every_format_gives_the_way_through_the_debtor(run):
    distance = np.log(1.5) / 0.2 - 0.1
    text = run(f"{SYSTEM} --firm Cedar")[1]
    assert text.startswith(f"The likeliest scenario in which Cedar defaults is {distance:.2f} ")
    assert "Other ways" in text and "risk-neutral" in text
    result = json.loads(run(f"{SYSTEM} --firm Cedar --format json")[1])
    assert result["distance"] == pytest.approx(distance) and result["order"] == ["Alder", "Cedar"]
    assert [firm["order"] for firm in result["firms"]] == [1, None, 2]
    assert [other["order"] for other in result["alternatives"]] == [["Cedar"]]
    frame = pd.read_csv(io.StringIO(run(f"{SYSTEM} --firm Cedar --format csv")[1]), index_col=0)
    assert frame.loc["Alder", "move"] == pytest.approx(-1 / 3)
    assert frame.loc["Cedar", "alternative_1_assets"] == pytest.approx(50)


def test_a_share_of_all_debt_under_a_drift(run):
    result = json.loads(run(f"{SYSTEM} --loss 10% --drift 4% --format json")[1])
    assert result["event"]["loss"] == pytest.approx(30) and result["measure"] == "real-world"
    assert result["distance"] == pytest.approx((np.log(1.5) + 0.04) / 0.2 - 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "either --firm"),
        ("--firm cedar", "did you mean 'Cedar'"),
        ("--loss -1", "must be positive"),
        ("--loss much", "not a number"),
        ("--loss 200%", "cannot happen"),
        ("--firm Cedar --jump-intensity 1 --jump-mean -0.1 --jump-deviation 0", "honour jumps"),
        ("--firm Cedar --out loans.csv", "one of the input files"),
    ],
)
def test_bad_options(run, options, message):
    code, text, error = run(f"{SYSTEM} {options}")
    assert (code, text) == (2, "") and message in error


@pytest.mark.slow
def test_the_eba_banks(run, shared):
    files = [shared / "data" / "eba2020" / name for name in ("firms.csv", "exposures.csv")]
    line = "{} --holdings {} --volatility 0.02 --correlation 0.5 --recovery 0.6".format(*files)
    assert len(run(f"{line} --loss 5%")[1].splitlines()) < 45
    result = json.loads(run(f"{line} --loss 5% --format json")[1])
    network = jg.io.BalanceSheets(*files).network(recovery_external=0.6, recovery_interbank=0.6)
    cleared = jg.clear(network, [firm["assets"] for firm in result["firms"]])
    assert 1 - cleared.debt.sum() / network.debt.sum() >= 0.05
    assert len(result["order"]) == (~cleared.solvent).sum()
