"""The commands that work on an analyst's files, run in this process on the docs' examples."""

import base64
import io
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks.cli import main

EXAMPLES = Path(__file__).parents[2] / "docs" / "examples"
SYSTEM = "banks.csv --holdings loans.csv"
QUICK = "--paths 256 --correlation 0.3"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    shutil.copytree(EXAMPLES, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        printed = capsys.readouterr()
        assert stop.value.code == status, printed.err
        return printed.err if status else printed.out

    return run


def document(text):
    parsed = json.loads(text, parse_constant=pytest.fail)
    assert parsed["format_version"] == 1
    return parsed, pd.DataFrame(parsed["firms"]).set_index("name")


def rename(old, new):
    for path in map(Path, ("banks.csv", "loans.csv")):
        path.write_text(path.read_text().replace(old, new), encoding="utf-8")


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from jaxgreeks.cli import main\n"
        "try: main(['greeks', '--help'])\n"
        "finally: assert not {'jax', 'pandas', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "--target-error" in done.stdout


def test_clear_in_every_format(run):
    Path("two.csv").write_text("name,external_assets,debt\nA,6,10\nB,8,9\n")
    Path("loan.csv").write_text("lender,borrower,amount\nB,A,5\n")
    line = "clear two.csv --holdings loan.csv --recovery 50%"
    parsed, firms = document(run(f"{line} --format json"))
    assert firms[["equity", "debt", "solvent"]].values.tolist() == [[0, 3, False], [0.5, 9, True]]
    assert parsed["system"]["deadweight_loss"] == 3
    assert pd.read_csv(io.StringIO(run(f"{line} --format csv")), index_col=0).equals(firms)
    assert run(f"{line} --out result.xlsx") == ""
    assert pd.read_excel("result.xlsx")["debt"].tolist() == [3, 9]
    assert "1 of 2 firms default" in run(line)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("clear absent.csv", "cannot read absent.csv"),
        ("clear loans.csv", "found no header"),
        (f"clear {SYSTEM} --recovery 60", "--recovery is 60"),
        (f"greeks {SYSTEM} --correlation 0,5", "neither a number"),
        (f"greeks {SYSTEM} --correlation 2", "correlation is 2"),
        (f"stress {SYSTEM}", "no column 'shock'"),
        (f"stress {SYSTEM} --shock 5", "--shock is 5"),
        (f"stress {SYSTEM} --shock 5% --model other", "unknown model"),
        ("reconstruct banks.csv", "no column 'interbank_assets'"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_the_output(run, line, message):
    Path("kept.csv").write_text("kept")
    error = run(f"{line} --out kept.csv", status=2)
    assert message in error and error.count("\n") == 1
    assert Path("kept.csv").read_text() == "kept"


def test_an_input_is_never_overwritten(run):
    assert "one of the input files" in run(f"clear {SYSTEM} --out loans.csv", status=2)


def test_greeks_agree_with_the_w_formula_and_the_table_is_ranked(run):
    name = "[bold]A very long name that cannot fit in one line beside all of its numbers"
    rename("Birch", name)
    _, firms = document(run(f"greeks {SYSTEM} {QUICK} --format json"))
    sheets = jg.io.BalanceSheets("banks.csv", "loans.csv")
    normals = np.random.default_rng(0).normal(size=(1000, 5))
    other = jg.analytic.greeks(sheets.network(), sheets.market(correlation=0.3), normals=normals)
    for field, get in {
        "equity": lambda g: g.price.equity,
        "debt": lambda g: g.price.debt,
        "default_probability": lambda g: g.default_probability,
        "spread": lambda g: g.spread,
        "total_delta": lambda g: np.sum(g.delta.value, axis=0),
        "total_vega": lambda g: np.sum(g.vega.value, axis=0),
    }.items():
        bound = 4 * (firms[f"{field}_stderr"] + np.asarray(get(other.stderr)))
        assert (abs(firms[field] - np.asarray(get(other))) <= bound).all(), field
    table = run(f"greeks {SYSTEM} {QUICK}")
    assert max(map(len, table.splitlines())) <= 80
    places = [table.index(f"\n{firm[:12]}", 1) for firm in firms["spillover"].nlargest(5).index]
    assert places == sorted(places)


def test_stress_shows_losses_and_the_greeks_before_and_after(run):
    line = f"stress {SYSTEM} --shock 5% --model furfine {QUICK}"
    parsed, firms = document(run(f"{line} --format json"))
    assert firms["defaulted"].all() and parsed["system"]["first_round_defaults"] == 1
    np.testing.assert_allclose(firms["network_loss"], [45, 55, 52, 37, 27])
    assert (firms["after_default_probability"] > firms["before_default_probability"]).all()
    assert "contagion" in run(line)


def test_reconstructed_loans_are_holdings_for_the_same_balance_sheets(run):
    for options in ("--out found.json", "--method minimum_density --seed 3 --out found.csv"):
        run(f"reconstruct balance_sheets.csv {options}")
        with pytest.warns(UserWarning, match="the loans were estimated"):
            sheets = jg.io.BalanceSheets("balance_sheets.csv", options.split()[-1])
        np.testing.assert_allclose(sheets.external_assets, [520, 310, 140, 95, 60])


def test_an_ensemble_summarises_the_greeks_of_its_networks(run):
    line = f"reconstruct balance_sheets.csv --ensemble 6 --volatility 0.08 {QUICK}"
    _, firms = document(run(f"{line} --format json"))
    sheets, each = jg.io.BalanceSheets("balance_sheets.csv"), []
    for seed in range(6):
        one = sheets.with_loans(jg.networks.minimum_density(*sheets.interbank_totals(), seed=seed))
        market = one.market(volatility=0.08, correlation=0.3)
        each.append(jg.total_greeks(one.network(), market, key=jax.random.key(0), paths=256))
    deltas = np.array([result.delta.value for result in each])
    np.testing.assert_allclose(firms["total_delta_mean"], deltas.mean(axis=0))
    np.testing.assert_allclose(firms["total_delta_max"], deltas.max(axis=0))
    assert firms["total_delta_std"].max() > 0
    assert "Even" in run(line)


def test_bayesian_draws_meet_the_totals_and_are_the_networks_of_the_ensemble(run):
    line = "reconstruct balance_sheets.csv --method bayesian --density 0.6"
    run(f"{line} --draws 6 --out draws.csv")
    loans, banks = pd.read_csv("draws.csv"), pd.read_csv("balance_sheets.csv", index_col="name")
    lent = loans.pivot_table("amount", "draw", "lender", "sum")[banks.index]
    np.testing.assert_allclose(lent, [banks["interbank_assets"]] * 6)
    assert "one draw" in run("clear balance_sheets.csv --holdings draws.csv", status=2)
    assert run(f"{line} --draws 6").startswith("Drew 6 networks")
    assert "--density" in run(line.partition(" --density")[0], status=2)

    market, each = f"--volatility 0.08 {QUICK} --format json", []
    for _, one in loans.groupby("draw"):
        one.to_csv("one.csv", index=False)
        priced = run(f"greeks balance_sheets.csv --holdings one.csv {market}")
        each.append(document(priced)[1]["spillover"])
    parsed, firms = document(run(f"{line} --ensemble 6 {market}"))
    for end in ("mean", "min", "max"):
        np.testing.assert_allclose(
            firms[f"spillover_{end}"], pd.DataFrame(each).agg(end), atol=1e-9
        )
    assert parsed["leaders"][0] == "Alder" and firms["leading_share"].sum() == 2


@pytest.mark.slow
def test_calibrated_firms_reproduce_the_observed_equity(run):
    run(f"calibrate balance_sheets.csv --holdings loans.csv {QUICK} --out fitted.csv")
    line = f"greeks fitted.csv --holdings loans.csv {QUICK} --full"
    parsed, firms = document(run(f"{line} --format json"))
    np.testing.assert_allclose(firms["equity"], [40, 23, 13, 12, 5], rtol=2e-3)
    delta = np.add(parsed["delta"]["equity"], parsed["delta"]["debt"])
    np.testing.assert_allclose(delta.sum(axis=0), firms["total_delta"], rtol=1e-9)
    wide = pd.read_csv(io.StringIO(run(f"{line} --format csv")))
    assert wide["equity_delta[Birch]"][0] == pytest.approx(parsed["delta"]["equity"][0][1])
    assert max(map(len, run(line).splitlines())) <= 80


@pytest.mark.slow
def test_ranks_and_default_costs(run):
    line = "greeks ranked_banks.csv --holdings loans.csv --loan-rank 2 --sampling plain"
    _, firms = document(run(f"{line} --format json"))
    assert (firms["spread_1"] < firms["spread"]).all() and (
        firms["spread"] < firms["spread_2"]
    ).all()
    np.testing.assert_allclose(firms["debt"], [525, 342, 189, 120, 82] * np.exp(-firms["spread"]))
    assert (firms["deadweight_loss"] > 0).all()
    assert "Rank 2 spread" in run(line)


@pytest.mark.slow
def test_demo(run):
    parsed, firms = document(run("demo --format json"))
    assert len(firms) == 8 and max(parsed["w_formula_difference"].values()) < 1e-9


@pytest.mark.slow
def test_the_report_is_self_contained_and_names_stay_text(run):
    rename("Birch", r"<script>$\x$ 银行")
    run(f"report {SYSTEM} {QUICK}")
    page = Path("report.html").read_text(encoding="utf-8")
    assert (
        "<script" not in page
        and r"&lt;script&gt;$\x$ 银行" in page
        and "http" not in re.sub(r'base64,[^"]*', "", page)
    )
    images = [base64.b64decode(data) for data in re.findall(r'base64,([^"]*)', page)]
    drawn = ["".join(ElementTree.fromstring(image).itertext()) for image in images]
    assert len(drawn) == 6 and all(r"<script>$\x$ 银行" in text for text in drawn[:4])


def test_srisk_is_that_of_the_library(command):
    firms = "name,external_assets,debt,volatility\nAsh,1.2,1,0.2\nBirch,3,2,0.2\n"
    line = "measures firms.csv --correlation 0.3 --show srisk --fall 50% --capital-ratio 0.1"
    found = command(f"{line} --format json", firms=firms).json
    network, market = jg.Network([1.0, 2.0]), jg.Market([1.2, 3.0], 0.2, correlation=0.3)
    wanted = jg.risk.srisk(network, market, key=jax.random.key(0), fall=0.5, capital_ratio=0.1)
    for name in ("srisk", "equity_loss"):
        np.testing.assert_allclose([row[name] for row in found["srisk"]], getattr(wanted, name))
    assert found["system"]["srisk"] == pytest.approx(float(wanted.srisk.clip(min=0).sum()))
    assert "A crisis, in which all equity falls by more than 50%" in command(line).out
