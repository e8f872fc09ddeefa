import json

import numpy as np
import pandas as pd
import pytest

from jaxgreeks.cli import main

SALES = "--securities securities.csv --markets markets.csv"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """The example with two equilibria of the R package syslosseval (Martin Summer)."""
    (tmp_path / "firms.csv").write_text(
        "name,external_assets,debt\nA,1315,1287\nB,1680,1600\nC,1490,1425\n"
    )
    (tmp_path / "securities.csv").write_text("name,Bonds\nA,145\nB,435\nC,300\n")
    (tmp_path / "markets.csv").write_text("market,coefficient\nBonds,0.00469041575982343\n")
    monkeypatch.chdir(tmp_path)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return run


def test_both_equilibria_and_who_sold(run):
    stress = f"stress firms.csv --shock 0 {SALES} --max-leverage 44"
    for equilibrium, discount in (("best", 0.056480084985771756), ("worst", 0.1391402170474087)):
        code, text, error = run(f"{stress} --equilibrium {equilibrium} --format json")
        result = json.loads(text)
        assert code == 0 and "several equilibria" in error and result["equilibria_differ"]
        assert result["markets"][0]["discount"] == pytest.approx(discount, abs=1e-10)
        assert result["system"]["fire_sale_loss"] == pytest.approx(880 * discount)
    assert [firm["sold_Bonds"] for firm in result["firms"]] == [145, 435, 300]
    assert "1 of 3 firms sell" in run(stress)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (f"{SALES} --impact linear --impact-constant 9", "market 'Bonds' reaches 100%"),
        ("--securities securities.csv", "fire sales need --markets"),
        ("--max-leverage 20", "need --securities and --markets"),
        (f"{SALES} --out markets.csv", "one of the input files"),
    ],
)
def test_bad_options(run, options, message):
    code, text, error = run(f"stress firms.csv --shock 0 {options}")
    assert (code, text) == (2, "") and message in error


def test_the_eba_banks(run, shared):
    data = shared / "data" / "eba2020"
    _, text, _ = run(
        f"stress {data}/firms.csv --holdings {data}/exposures.csv --shock 3% --format json "
        f"--securities {data}/sovereign_bonds.csv --markets {data}/bond_markets.csv"
    )
    result = json.loads(text)
    firms, markets = pd.DataFrame(result["firms"]), pd.DataFrame(result["markets"])
    depth = pd.read_csv(data / "bond_markets.csv")
    expected = depth["daily_volatility"] * np.sqrt(markets["sold"] / depth["daily_volume"])
    np.testing.assert_allclose(markets["discount"], expected)
    held = pd.read_csv(data / "sovereign_bonds.csv", index_col=0).loc[firms["name"]]
    np.testing.assert_allclose(firms["fire_sale_loss"], held.to_numpy() @ expected)


@pytest.mark.slow
def test_the_report_has_a_section(run, tmp_path):
    options = f"{SALES} --max-leverage 44 --shock 0 --volatility 0.03 --paths 256"
    assert run(f"report firms.csv {options}")[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert "<h2>Fire sales</h2>" in page and "5.648" in page and "several equilibria" in page
