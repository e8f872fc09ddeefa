"""One command's output is the next one's input, and they all mean the same system."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from tests.cli.test_analysis_commands import QUICK, SYSTEM, document, run  # noqa: F401

# ruff: noqa: F811

TERMS = "--rate 4% --maturity 3 --correlation correlation.csv"


def said(run, line):
    return " ".join(json.loads(run(f"{line} --format json"))["warnings"])


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "json"])
def test_a_fitted_file_carries_its_terms(run, suffix):
    run(f"calibrate listed.csv {TERMS} --column cds_spread= --out fitted.{suffix}")
    market = jg.io.BalanceSheets(f"fitted.{suffix}").market()
    assert (market.rate, market.maturity) == (0.04, 3)
    np.testing.assert_allclose(market.correlation, pd.read_csv("correlation.csv", index_col=0))
    listed = pd.read_csv("listed.csv")
    equity = jg.analytic.merton(listed["debt"].to_numpy(), market).price.equity
    np.testing.assert_allclose(equity, listed["market_cap"])


def test_overrides_get_a_notice_and_older_fitted_files_open(run):
    run(f"calibrate listed.csv {TERMS} --column cds_spread= --out fitted.csv")
    assert said(run, "clear fitted.csv") == said(run, "clear fitted.csv --rate 4%") == ""
    assert "fitted with the rate 0.04" in said(run, "clear fitted.csv --rate 0")
    assert "fitted with no default costs" in said(run, "clear fitted.csv --recovery 0.5")
    assert "fitted with no holdings" in said(run, "clear fitted.csv --holdings loans.csv")
    fitted = pd.read_csv("fitted.csv")
    assert "present value, 88.69% of face" in " ".join(run("clear fitted.csv").split())

    fitted.iloc[[3, 0, 2]].to_csv("some.csv", index=False)
    sheets, matrix = jg.io.BalanceSheets("some.csv"), pd.read_csv("correlation.csv", index_col=0)
    np.testing.assert_allclose(sheets.correlation(None), matrix.iloc[[3, 0, 2], [3, 0, 2]])
    with pytest.warns(UserWarning, match="fitted with a correlation matrix"):
        assert sheets.correlation(0.2) == 0.2
    fitted.loc[:, :"volatility_stderr"].to_csv("old.csv", index=False)
    assert "does not state the terms" in said(run, "clear old.csv")


def test_a_stress_test_takes_the_default_costs_of_the_fit(run):
    run("calibrate listed.csv --recovery 0.6 --column cds_spread= --paths 256 --out fitted.csv")
    line = "stress fitted.csv --shock 9% --no-greeks"
    parsed = json.loads(run(f"{line} --format json"))
    assert (parsed["model"], parsed["warnings"]) == ("rogers_veraart", [])
    assert "has no recovery" in said(run, f"{line} --model eisenberg_noe")


def test_firms_that_were_not_fitted_are_left_out(run):
    Path("listed.csv").write_text(Path("listed.csv").read_text().replace("59.65", ""))
    run("calibrate listed.csv --partial --column cds_spread= --out fitted.csv")
    parsed, firms = document(run("clear fitted.csv --format json"))
    assert len(firms) == 4 and "not fitted: 'Birch'" in " ".join(parsed["warnings"])


def test_sound_firms_do_not_default_without_a_shock(run, shared):
    firms = shared / "data" / "us2006" / "firms.csv"
    run(f"calibrate {firms} --rate 0.0489 --maturity 5 --jump-mean -0.35 --out fitted.csv")
    for line in ("stress fitted.csv --shock 0% --no-greeks", "clear fitted.csv"):
        assert run(line).startswith("0 of 20 firms default")


@pytest.mark.slow
def test_each_output_goes_into_every_command_that_takes_it(run):
    """With a rate, ranks, default costs and jumps, all given to ``calibrate`` alone."""
    rng = np.random.default_rng(7)
    size, names = rng.uniform(80, 300, 5), ["Alder", "Birch", "Cedar", "Damson", "Elm"]
    lent = size * rng.uniform(0.04, 0.06, 5)
    columns = {"debt_1": 0.8 * size, "debt_2": 0.2 * size, "market_cap": 0.12 * size}
    columns |= {"interbank_assets": lent, "interbank_liabilities": lent[::-1]}
    firms = pd.DataFrame(columns | {"equity_volatility": rng.uniform(0.25, 0.35, 5)}, names)
    firms.rename_axis("name").to_csv("firms.csv")
    run("reconstruct firms.csv --out found.csv")
    jumps = "--jump-intensity 0.05 --jump-mean -0.1 --jump-deviation 0.03"
    terms = f"--rate 4% --maturity 3 --correlation 0.4 --recovery 0.9 --loan-rank 2 {jumps}"
    run(f"calibrate firms.csv --holdings found.csv {terms} --paths 1024 --out fitted.csv")

    def result(line):
        parsed = json.loads(run(f"{line} fitted.csv --holdings found.csv --format json"))
        caveats = [x for x in parsed["warnings"] if "carries a caveat" in x]
        assert any("the loans were estimated" in x for x in caveats)
        others = [x for x in parsed["warnings"] if x not in caveats]
        notices = [x for x in others if "fitted" in x or "replaces" in x]
        assert bool(notices) == ("--jump" in line)
        return parsed, pd.DataFrame(parsed.get("firms", []), names[: 5 * ("firms" in parsed)])

    priced, prices = result("greeks --paths 1024")
    np.testing.assert_allclose(prices["equity"], firms["market_cap"], rtol=3e-3)
    assert (priced["assumptions"]["rate"], priced["assumptions"]["maturity"]) == ("0.04", "3")
    cleared = result("clear")[1]
    np.testing.assert_allclose(cleared["debt"], size * np.exp(-0.12))
    stressed, losses = result("stress --shock 0 --model rogers_veraart --paths 1024")
    np.testing.assert_allclose(losses["net_worth"], cleared["equity"])
    np.testing.assert_allclose(losses["after_equity"], prices["equity"])
    assert stressed["system"]["defaults"] == 0 and stressed["assumptions"] == priced["assumptions"]
    deep = result("stress --shock 16% --no-greeks")[1]
    assert deep["defaulted"].any()
    assert deep["defaulted"].equals(~result("clear --shock 16%")[1]["solvent"])
    counted = result("measures --show defaults --paths 1024")[0]
    mean = sum(x["defaults"] * x["probability"] for x in counted["defaults"])
    error = sum(x["defaults"] * x["probability_stderr"] for x in counted["defaults"])
    assert abs(mean - priced["system"]["defaults"]) < 4 * error
    assert counted["assumptions"] == priced["assumptions"]
    curves = result("term-structure --no-greeks --monitor 1y --barrier 0 --paths 1024")[1]
    for name in ("equity", "debt", "default_probability"):
        error = np.hypot(curves[f"{name}_stderr"], prices[f"{name}_stderr"])
        assert (abs(curves[name] - prices[name]) < 4 * error).all()
    Path("mine.csv").write_text("name,kind,fraction\nElm,equity,1\n")
    hedged = result("hedge --positions mine.csv --paths 1024")[0]
    assert hedged["value"] == pytest.approx(prices["equity"]["Elm"], rel=3e-3)
    run("report fitted.csv --holdings found.csv --shock 16% --paths 1024")
    page = Path("report.html").read_text(encoding="utf-8")
    assert f"{deep['defaulted'].sum()} of 5 firms default at once" in page and "88.69%" in page
    system = "fitted.csv --holdings found.csv --firm Elm"
    assert "cannot honour jumps" in run(f"reverse-stress {system}", status=2)
    found, firms = result("reverse-stress --firm Elm --jump-intensity 0")
    at_maturity = pd.read_csv("fitted.csv").assign(external_assets=firms["assets"].to_numpy())
    at_maturity.to_csv("fitted.csv", index=False)
    failed = json.loads(run("clear fitted.csv --holdings found.csv --rate 0 --format json"))
    assert {x["name"] for x in failed["firms"] if not x["solvent"]} == set(found["order"])
