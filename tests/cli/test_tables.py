"""Tables open with the answer, fit a screen and explain themselves; files keep their rows."""

import io
import json
import re
from html import unescape
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.cli.test_analysis_commands import QUICK, SYSTEM, document, run  # noqa: F401

# ruff: noqa: F811

BANKS = ["Alder", "Birch", "Cedar", "Damson", "Elm"]
NOISE = re.compile(r"\de-\d|(?<![\d.])-0(\.0+)?(?![\d.])|\bnan\b")


def first_rows(table):
    return [line.split()[0] for line in table.split("---\n")[1].split("\n\n")[0].splitlines()]


@pytest.mark.parametrize(
    "line",
    [
        f"clear {SYSTEM} --recovery 0.5",
        f"greeks {SYSTEM} {QUICK}",
        f"stress {SYSTEM} {QUICK} --shock 5%",
        f"stress {SYSTEM} --shock 4% --no-greeks --securities securities.csv --markets markets.csv",
        "reconstruct balance_sheets.csv",
        f"reconstruct balance_sheets.csv --ensemble 2 --volatility 0.08 {QUICK}",
        *(
            pytest.param(line, marks=pytest.mark.slow)
            for line in (
                f"greeks {SYSTEM} {QUICK} --full",
                "greeks banks.csv --paths 256",
                f"reverse-stress {SYSTEM} --correlation 0.3 --firm Elm",
                f"hedge {SYSTEM} {QUICK} --positions positions.csv",
                "calibrate listed.csv --rate 2% --maturity 5 --paths 256",
                *(
                    f"measures {SYSTEM} {QUICK} --level 0.9 --show {show}"
                    for show in ("firms", "links", "portfolios", "defaults", "pairs", "shortfall")
                ),
            )
        ),
    ],
)
def test_the_answer_comes_first_and_every_column_is_explained(run, line):
    table = run(f"{line} --top 2")
    blocks = table.split("\n\n")
    assert blocks[0].endswith(".") and "---" not in blocks[0]
    assert not NOISE.search(table) and max(map(len, table.splitlines())) <= 80
    explained = " ".join(re.findall(r"^([A-Z][^:\n]*): [a-zA-Z]", table, re.MULTILINE)).lower()
    for block in (block for block in blocks if "---\n" in block):
        head = block.split("\n---")[0].splitlines()
        titles = " ".join([*head[:-1], *re.split(r"\s{2,}", head[-1])[1:]]).lower().split()
        known = {*explained.replace(",", "").split(), "before", "after", "equity", "debt"}
        assert [word for word in titles if word not in known and not word.isdigit()] == []
    assert "±" not in table or "± is one standard error" in " ".join(table.split())
    assert "more; --all" in table and "more; --all" not in run(f"{line} --all")


def test_firms_are_ranked_by_money_unless_another_order_is_asked_for(run):
    line = f"greeks {SYSTEM} {QUICK}"
    _, firms = document(run(f"{line} --format json"))
    assets = pd.read_csv("banks.csv", index_col=0)["external_assets"]
    assert list(firms.index) == BANKS and list(firms)[-2:] == ["spillover", "spillover_stderr"]
    np.testing.assert_allclose(firms["spillover"], assets / 100 * (firms["total_delta"] - 1))
    assert run(line).startswith("Alder passes on") and first_rows(run(line))[0] == "Alder"
    for field in ("spillover", "total_delta", "default_probability"):
        expected = list(firms[field].nlargest(5).index)
        assert first_rows(run(f"{line} --sort {field}")) == expected
        listed = pd.read_csv(io.StringIO(run(f"{line} --sort {field} --format csv")))
        assert list(listed["name"]) == expected
    assert firms["total_delta"].idxmax() == "Cedar"


def test_stress_tells_defaults_at_once_from_those_by_maturity(run):
    line = f"stress {SYSTEM} {QUICK} --shock 5%"
    parsed, firms = document(run(f"{line} --format json"))
    answer = " ".join(run(line).split("\n\n")[0].split())
    assert answer.startswith("1 of 5 firms default at once") and list(firms.index) == BANKS
    assert re.search(rf"By maturity.* {parsed['after']['defaults']:.2f}", answer)
    old = [name for name in firms if "spillover" not in name and name != "capital_lost"]
    assert list(firms)[: len(old)] == old
    expected = list(firms["after_total_delta"].nlargest(5).index)
    assert first_rows(run(f"{line} --sort total_delta")) == expected


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"clear {SYSTEM} --top 2 --all", "not both"),
        (f"clear {SYSTEM} --top 2 --out rows.csv", "csv holds every row"),
        (f"clear {SYSTEM} --top 0", "--top"),
        (f"greeks {SYSTEM} --sort size", "--sort"),
        (f"stress {SYSTEM} --shock 5% --no-greeks --sort spillover", "give --greeks"),
    ],
)
def test_options_that_cannot_be_honoured_are_refused(run, line, message):
    assert message in run(line, status=2) and not Path("rows.csv").exists()


@pytest.mark.slow
def test_sorted_json_has_its_matrices_in_the_same_order(run):
    parsed, firms = document(
        run(f"greeks {SYSTEM} {QUICK} --full --sort total_delta --format json")
    )
    delta = np.add(parsed["delta"]["equity"], parsed["delta"]["debt"])
    np.testing.assert_allclose(delta.sum(axis=0), firms["total_delta"], rtol=1e-9)
    assert firms.index[0] == "Cedar" and (np.diagonal(delta) > 0.9).all()


@pytest.mark.slow
def test_the_eba_banks(run, shared):
    data = shared / "data" / "eba2020"
    system = f"{data}/firms.csv --holdings {data}/exposures.csv --volatility 3% --correlation 0.5"
    for line in (f"greeks {system}", f"stress {system} --shock 5%", f"measures {system}"):
        table = run(line)
        assert len(table.splitlines()) <= 60 and not NOISE.search(table)
        if line.startswith("stress"):  # more firms fail than the table has rows
            assert "\nKommuninvest" in table  # which has the least capital for its assets
            assert len(re.findall(" (shock|contagion)\n", table)) == 10
        else:
            assert "\nBNP Paribas" in table and "\nHSBC" in table and "Kommuninvest" not in table
    assert not NOISE.search(run(f"greeks {system} --all"))

    stress = json.loads(run(f"stress {system} --shock 5% --format json"))
    run(f"report {system}")
    page = unescape(re.sub(r"<[^>]*>", " ", Path("report.html").read_text(encoding="utf-8")))
    page = " ".join(page.split())
    assert f"{stress['system']['defaults']} of 121 firms default at once" in page
    assert f"By maturity, as assets go on moving, {stress['after']['defaults']:.2f}" in page
    assert "Recovery 1 (no default costs)" in page and "expected shortfall" in page
    assert not NOISE.search(page)
