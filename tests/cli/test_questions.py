"""An analyst's first questions: who fails, by which group, and what about my bank."""

import json
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from jaxgreeks._base import library
from jaxgreeks.cli import app, main
from jaxgreeks.cli.commands import demo
from jaxgreeks.report.views import clearing
from tests.cli.test_analysis_commands import QUICK, SYSTEM, document, run  # noqa: F401

# ruff: noqa: F811

COUNTRIES = ["IT", "DE", "IT", "IT", "FR"]


def test_failed_firms_come_first_with_their_causes(run):
    Path("firms.csv").write_text(
        "name,external_assets,debt,shock\nSafe,200,100,0\nHit,100,90,60\nLender,60,98,0\n"
        "Holder,100,97,0\nMixed,90,93,0\nDead,10,20,0"
    )
    Path("lent.csv").write_text("lender,borrower,amount\nLender,Hit,40\nMixed,Hit,9\nSafe,Hit,40")
    Path("held.csv").write_text("name,Bonds\nHit,40\nHolder,50\nMixed,10\nSafe,0\nLender,0\nDead,0")
    Path("depth.csv").write_text("market,coefficient\nBonds,0.001")
    line = "stress firms.csv --holdings lent.csv --securities held.csv --markets depth.csv"
    line += " --impact linear"
    firms = document(run(f"{line} --format json"))[1]
    expected = ["none", "shock", "contagion", "fire sales", "both", "insolvent before"]
    assert list(firms["cause"].fillna("none")) == expected
    finding, table = run(line).split("\n\n")[:2]
    assert "Fire sales bring down Holder." in " ".join(finding.split())
    assert table.splitlines()[-1].startswith("Safe")


def test_a_market_is_shocked_with_or_without_fire_sales(run):
    held, line = pd.read_csv("securities.csv"), f"stress {SYSTEM} --securities securities.csv"
    expected = 0.2 * held["Covered"] + 0.1 * held["Corporate"] + [5.2, 3.1, 1.4, 0.95, 0.6]
    shocks = "--shock Covered=20% --shock 1% --shock Corporate=0.1 --no-greeks --format json"
    for sales in ("", "--markets markets.csv"):
        firms = document(run(f"{line} {shocks} {sales}"))[1]
        np.testing.assert_allclose(firms["first_round_loss"], expected)
        assert ("fire_sale_loss" in firms) == bool(sales)
    written_off = f"{line} --markets markets.csv --shock Covered=1 --shock 5% --no-greeks"
    firms = document(run(f"{written_off} --format json"))[1]
    assert firms["sold_Government"].any() and not firms["sold_Covered"].any()
    assert "5% of external assets and 100% on Covered" in " ".join(run(written_off).split())
    one = "--securities securities.csv --shock Covered=20% --format json"
    banks = pd.read_csv("banks.csv")
    banks.assign(external_assets=banks["external_assets"] - 0.2 * held["Covered"]).to_csv(
        "poorer.csv", index=False
    )
    for command in ("clear", f"greeks {QUICK}"):
        direct = document(run(f"{command} poorer.csv --holdings loans.csv --format json"))[1]
        shocked = document(run(f"{command} {SYSTEM} {one}"))[1]
        np.testing.assert_allclose(shocked["equity"], direct["equity"])
    assert "needs a shock to" in run(f"clear {SYSTEM} --securities securities.csv", status=2)
    assert "'Government', 'Covered', 'Corporate'" in run(f"{line} --shock IT=20%", status=2)
    assert "needs --securities" in run(f"stress {SYSTEM} --shock IT=20%", status=2)
    assert "more than the external" in run(f"{line} --shock 1 --shock Covered=1", status=2)


def test_groups_add_up_and_their_errors_are_those_of_the_sums(run):
    pd.read_csv("banks.csv").assign(Country=COUNTRIES).to_csv("banks.csv", index=False)
    parsed, firms = document(run(f"greeks {SYSTEM} {QUICK} --by country --format json"))
    groups, sums = pd.DataFrame(parsed["groups"]).set_index("name"), firms.groupby(COUNTRIES).sum()
    assert "total_delta" not in groups and "spread" not in groups
    np.testing.assert_allclose(groups["spillover"], sums["spillover"][groups.index])
    np.testing.assert_allclose(
        groups.loc["DE", "equity_stderr"], firms.loc["Birch", "equity_stderr"]
    )

    sheets, italian = jg.io.BalanceSheets("banks.csv", "loans.csv"), np.equal(COUNTRIES, "IT")
    system = sheets.network(), sheets.market(correlation=0.3)
    runs = [jg.total_greeks(*system, key=jax.random.key(seed), paths=256) for seed in range(60)]
    scatter = np.std([np.sum(x.price.equity[italian]) for x in runs])
    assert 0.5 < groups.loc["IT", "equity_stderr"] / scatter < 2

    line = f"stress {SYSTEM} --shock 9% --no-greeks --by Country"
    parsed, firms = document(run(f"{line} --format json"))
    assert parsed["groups"][0]["defaults"] == firms["defaulted"][italian].sum() > 0
    assert "IT leads the 3 groups in first round loss" in run(f"{line} --shock 1%")
    assert run(line).startswith("By Country") and "Country" in run(
        f"clear {SYSTEM} --by x", status=2
    )


@pytest.mark.slow
def test_one_firm_depends_on_others_as_a_fall_in_their_assets_shows(run):
    line = f"greeks {SYSTEM} {QUICK} --format json"
    parsed, firms = document(run(f"{line} --firm Birch"))
    banks = pd.read_csv("banks.csv", dtype={"external_assets": float})
    banks.loc[0, "external_assets"] *= 1 - 1e-5
    banks.to_csv("banks.csv", index=False)
    fall = (firms - document(run(line))[1]).loc["Birch", ["equity", "debt"]].sum()
    first = parsed["firm"]["depends_on"][0]
    assert first["name"] == "Alder" and first["loss_caused"] == pytest.approx(1e3 * fall, rel=0.02)
    lent = pd.read_csv("loans.csv", index_col=["lender", "borrower"])["amount"]
    assert {(x["holder"], x["issuer"]): x["loan"] for x in parsed["links"]}[
        "Birch", "Alder"
    ] == pytest.approx(lent["Birch", "Alder"])
    assert all("Birch" in (x["holder"], x["issuer"]) for x in parsed["links"])
    finding = json.loads(run(f"{line} --firm Birch --unit EURm"))["finding"]
    assert finding.count("EURm") == 2
    assert "did you mean 'Birch'" in run(f"{line} --firm Brich", status=2)


def test_the_unit_labels_amounts_and_stays_text(run):
    assert "equity 83.000 EURm" in " ".join(run(f"clear {SYSTEM} --unit EURm").split())
    assert run(f"clear {SYSTEM} --unit =A1 --format csv").splitlines()[1].endswith(",'=A1")
    fields = json.loads(run(f"clear {SYSTEM} --unit EURm --format json"))["fields"]
    assert (fields["equity"]["unit"], fields["solvent"]["unit"]) == ("EURm", None)


def test_warnings_reach_json_and_name_their_scenario(run, monkeypatch):
    def doubtful(network, assets, *rest, clear=clearing.clear):
        if assets[0] < 500:
            warnings.warn("the errors are unreliable", RuntimeWarning, stacklevel=1)
        return clear(network, assets)

    monkeypatch.setattr(clearing, "clear", doubtful)
    Path("table.csv").write_text("scenario,shock\ncalm,0\nstorm,9%")
    (warning,) = json.loads(run(f"clear {SYSTEM} --scenarios table.csv --format json"))["warnings"]
    assert warning.endswith("(scenario 'storm'): the errors are unreliable")


def test_a_terminal_gets_a_few_warnings_of_each_kind_and_json_all(run, monkeypatch, capsys):
    def doubtful(network, assets, clear=clearing.clear):
        advice = "use more paths before you rely on the small entries"
        warnings.warn(f"{assets[0]} is unreliable; {advice}", RuntimeWarning, stacklevel=1)
        warnings.warn("a doubt of another kind", RuntimeWarning, stacklevel=1)
        return clear(network, assets)

    monkeypatch.setattr(clearing, "clear", doubtful)
    Path("table.csv").write_text("scenario,shock\n" + "".join(f"s{k},{k}%\n" for k in range(9)))
    for option, lines in (("", 6), ("--all", 11)):
        with pytest.raises(SystemExit):
            main(f"clear {SYSTEM} --scenarios table.csv --format json {option}".split())
        printed = capsys.readouterr()
        assert len(json.loads(printed.out)["warnings"]) == 10 and "another kind" in printed.err
        assert len(printed.err.splitlines()) == lines
        assert ("and 6 more like those" in printed.err) != bool(option)


@pytest.mark.parametrize(("reason", "notes"), [("it was not built", 1), ("JAXGREEKS_SOLVER is", 0)])
def test_a_long_run_without_the_kernel_says_why(monkeypatch, capsys, reason, notes):
    monkeypatch.setattr(app, "_SLOW_SECONDS", 0.01)
    monkeypatch.setattr(library, "load", lambda: reason)
    monkeypatch.setattr(demo, "command", lambda: time.sleep(0.5))
    with pytest.raises(SystemExit):
        main(["demo"])
    assert capsys.readouterr().err.count("slower JAX solver") == notes
