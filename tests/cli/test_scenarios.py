"""Tables of scenarios and of dates: each run equals the command that gives it alone."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_analysis_commands import QUICK, SYSTEM, document, run  # noqa: F401

# ruff: noqa: F811


def records(text):
    parsed = json.loads(text)
    return parsed, pd.DataFrame(parsed["firms"])


def test_a_batch_equals_its_single_runs_and_the_worst_leads(run):
    rng = np.random.default_rng(0)
    columns = {"shock": 0.06, "volatility": 0.2, "correlation": 0.6, "rate": 0.02, "maturity": 2}
    table = pd.DataFrame({name: rng.uniform(0.2, 1, 11) * top for name, top in columns.items()})
    table.set_axis([f"s{k}" for k in table.index]).rename_axis("scenario").to_csv("table.csv")
    line = f"greeks {SYSTEM} --paths 256 --format json"
    parsed, firms = records(run(f"{line} --scenarios table.csv"))
    assert list(firms)[:2] == ["scenario", "name"] and len(firms) == 55
    for k in (0, 10):
        given = " ".join(f"--{name} {value!r}" for name, value in table.loc[k].to_dict().items())
        alone, ours = document(run(f"{line} {given}"))[1], firms[firms["scenario"] == f"s{k}"]
        np.testing.assert_allclose(ours[list(alone)], alone, rtol=1e-6, atol=1e-9)
    expected = firms.groupby("scenario")["default_probability"].sum().sort_values(ascending=False)
    assert [x["scenario"] for x in parsed["scenarios"]] == list(expected.index)
    shown = run(f"greeks {SYSTEM} --paths 256 --scenarios table.csv")
    assert shown.startswith(f"The worst of 11 scenarios is {expected.index[0]}, with")


@pytest.mark.parametrize(("given", "paths"), [("", 1024), ("--paths 4096", 4096)])
def test_a_long_table_has_fewer_paths_unless_they_are_given(run, given, paths):
    Path("table.csv").write_text("scenario,shock\n" + "".join(f"s{k},1%\n" for k in range(51)))
    parsed = json.loads(run(f"greeks {SYSTEM} --scenarios table.csv {given} --format json"))
    assert {x["paths"] for x in parsed["scenarios"]} == {paths}


def test_a_row_with_a_name_is_for_that_firm(run):
    Path("table.csv").write_text(
        "scenario;name;shock;recovery\n=one;Birch;20%;0,5\n=one;;0,01;\nbonds;;Covered=50%;\nbase;;;"
    )
    line = f"stress {SYSTEM} --no-greeks --model rogers_veraart --securities securities.csv"
    written = run(f"{line} --shock 2% --scenarios table.csv --format csv")
    firms = pd.read_csv(io.StringIO(written), index_col=["scenario", "name"])
    assets, lost = np.array([520, 310, 140, 95, 60]), firms["first_round_loss"]
    np.testing.assert_allclose(lost["'=one"], assets * [0.01, 0.2, 0.01, 0.01, 0.01])
    np.testing.assert_allclose(lost["base"], 0.02 * assets)
    np.testing.assert_allclose(lost["bonds"], pd.read_csv("securities.csv")["Covered"] / 2)
    banks = pd.read_csv("banks.csv").assign(shock=lost["'=one"].to_numpy())
    banks.assign(recovery=[1, 0.5, 1, 1, 1]).to_csv("banks.csv", index=False)
    alone = document(run(f"{line.partition('--sec')[0]} --format json"))[1]
    np.testing.assert_allclose(firms.loc["'=one", "net_worth"], alone["net_worth"])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("scenario,shock\na,1%\nb,5", "row 3"),
        ("scenario,shock\na,1%\nb,much", "row 3 (scenario 'b')"),
        ("scenario,correlation\na,0.1\nb,-0.9", "row 3 (scenario 'b')"),
        ("scenario,maturity\na,0", "row 2 (scenario 'a')"),
        ("scenario,shock\na,1%\na,2%", "repeats an earlier row"),
        ("scenario,shock\n,1%", "needs the name"),
        ("scenario,name,shock\na,Birk,1%", "Birk"),
        ("scenario,name,rate\na,Elm,1%\na,Birch,2%", "one for all firms"),
        ("scenario,shock,jump_mean\na,1%,-0.3", "cannot set 'jump_mean'"),
        ("shock,rate\n1%,1%", "needs a column 'scenario'"),
    ],
)
def test_a_bad_row_is_named_before_anything_runs(run, monkeypatch, rows, message):
    monkeypatch.setattr("jaxgreeks.report.views.greeks.price_all", pytest.fail)
    Path("table.csv").write_text(rows)
    assert message in run(f"greeks {SYSTEM} --scenarios table.csv", status=2)


@pytest.mark.parametrize("flag", ["--securities", "--markets", "--scenarios", "--correlation"])
def test_a_repeated_file_is_refused(run, flag):
    line = f"stress {SYSTEM} --shock 1% {flag}=securities.csv {flag} markets.csv"
    assert f"{flag} is given more than once" in run(line, status=2)


@pytest.fixture
def panel(run):
    banks = pd.read_csv("banks.csv")
    dates = {"2020-03-31": 1.0, "2020-06-30": 0.9, "2020-09-30": 0.95}
    quarters = [
        banks.assign(date=x, external_assets=banks["external_assets"] * k) for x, k in dates.items()
    ]
    pd.concat(quarters).to_csv("panel.csv", index=False)
    Path("rates.csv").write_text("date,rate\n2020-03-31,0.01\n2020-06-30,0.02\n2020-09-30,0.03")
    return "panel.csv --holdings loans.csv --rate rates.csv"


def test_each_date_has_its_own_figures_and_rate(run, panel):
    parsed, firms = records(run(f"clear {panel} --date all --format json"))
    assert list(firms)[:2] == ["date", "name"] and len(firms) == 15
    discounts = [x["discount_factor"] for x in parsed["dates"]]
    np.testing.assert_allclose(discounts, np.exp([-0.01, -0.02, -0.03]))
    alone = document(run(f"clear {panel} --date 2020Q2 --format json"))[1]
    assert "date" not in alone
    np.testing.assert_allclose(firms[firms["date"] == "2020-06-30"]["equity"], alone["equity"])
    assert "2020-09-30" in " ".join(json.loads(run(f"clear {panel} --format json"))["warnings"])
    assert run(f"clear {panel} --date all").startswith("The worst of 3 dates is 2020-06-30")


def test_a_firm_that_leaves_is_followed_while_it_is_there(run, panel):
    pd.read_csv("panel.csv")[:-1].to_csv("panel.csv", index=False)
    parsed = json.loads(run("reverse-stress panel.csv --date all --firm Elm --format json"))
    assert [x["date"] for x in parsed["dates"]] == ["2020-03-31", "2020-06-30"]
    assert "'Elm' has no figures at 1 of the dates" in " ".join(parsed["warnings"])


@pytest.mark.slow
def test_the_report_settles_a_scenario_with_its_default_costs(run):
    Path("table.csv").write_text("scenario,shock,recovery\nfree,9%,\ncostly,9%,0.5")
    line = f"{SYSTEM} {QUICK} --scenarios table.csv"
    finding = json.loads(run(f"stress {line} --model rogers_veraart --format json"))["finding"]
    run(f"report {line}")
    assert "is costly" in finding and finding in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_report_plots_risk_through_time(run, panel):
    run(f"report {panel} --date all {QUICK}")
    first, rest = Path("report.html").read_text(encoding="utf-8").split("</header>")
    assert "expected defaults through time" in first and "2020-06-30" in first
    assert "Default of the leading firms" in rest and "Spillover of the leading firms" in rest
