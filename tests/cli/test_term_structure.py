import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from tests.cases import assert_within_errors
from tests.cli.test_analysis_commands import run  # noqa: F401

# ruff: noqa: F811

LINE = (
    "two.csv --holdings lent.csv --recovery 0.7 --rate 2% --monitor 6m --barrier 1.02 --paths 256"
)


@pytest.fixture(autouse=True)
def files(run):
    Path("two.csv").write_text(
        "name,external_assets,debt,volatility,due\nA,90,100,0.2,2\nB,120,100,0.2,2"
    )
    Path("lent.csv").write_text("lender,borrower,amount,due\nA,B,30,1")


def test_the_curves_are_those_of_the_network_with_its_due_dates(run):
    parsed = json.loads(run(f"term-structure {LINE} --format json"))
    held = [[[0, 1], [0, 0]], np.zeros((2, 2))]
    network = jg.Network([[0, 30], [100, 70]], held, recovery_external=0.7, recovery_interbank=0.7)
    schedule = jg.Schedule([0.5, 1, 1.5, 2], 1.02, due=[1, 2], rank=[0, 0])
    market = jg.Market([90, 120], 0.2, 0.02, 2)
    expected = jg.term_structure(network, market, schedule, key=jax.random.key(0), paths=256)
    curves = pd.read_csv(io.StringIO(run(f"term-structure {LINE} --format csv")))
    for name in ("default_probability", "cds_spread"):
        ours = curves.pivot(index="horizon", columns="name", values=name)
        np.testing.assert_allclose(ours, getattr(expected, name))
    firms = pd.DataFrame(parsed["firms"])
    np.testing.assert_allclose(firms["total_delta"], expected.delta.value)
    np.testing.assert_allclose(firms["debt"], expected.debt.sum(axis=0))
    table = run(f"term-structure {LINE} --details")
    riskiest = firms["name"][firms["default_probability"].idxmax()]
    assert table.startswith(f"{riskiest} is the likeliest") and "CDS by" in table
    assert max(map(len, table.splitlines())) <= 80 and parsed["warnings"] == []
    alone = json.loads(run("term-structure two.csv --barrier 1.02 --no-greeks --format json"))
    assert "the barrier plays no part" in alone["warnings"][0]
    assert "barrier" in run(f"term-structure {LINE} --barrier -1", status=2)


@pytest.mark.slow
def test_the_report_plots_the_curves(run):
    run(f"report {LINE} --level 0.9")
    page = Path("report.html").read_text(encoding="utf-8")
    assert 'alt="Default by horizon"' in page and 'alt="CDS by horizon"' in page


def test_a_fit_on_a_schedule_is_repriced_from_its_file_alone(command):
    firms = (
        "name,debt,market_cap,equity_volatility,cds_spread\nAsh,90,12,0.3,0.01\nOak,900,9,,0.05\n"
    )
    line = "calibrate firms.csv --rate 2% --maturity 5 --match cds"
    assert "stands for the default probability 1 - exp" in command(line, firms=firms).out
    assert command(f"{line} --monitor 6m --barrier 0.99 --out fitted.csv").status == 0
    done = command("term-structure fitted.csv --no-greeks --paths 32768 --format json")
    assert done.column("cds_quote") == [0.01, 0.05] and "far from" not in done.said
    for name, quotes in (("cds_spread", [0.01, 0.05]), ("equity", [12, 9])):
        assert_within_errors(done.column(name), quotes, done.column(f"{name}_stderr"), 1e-4)
    other = command("term-structure fitted.csv --no-greeks --paths 32768 --barrier 0")
    assert "far from the quote" in other.said
    assert all(heading in other.out for heading in ("1 year", "3 years", "5 years", "Quote"))


def test_an_uncertain_fit_is_pointed_out_by_later_commands(command):
    fitted = "name,external_assets,debt,volatility,volatility_stderr,fitted,rate,maturity\n"
    done = command("greeks fitted.csv", fitted=f"{fitted}Ash,1.2,1,0.2,0.04,True,0,1\n")
    assert "'Ash' is uncertain by up to 20% of itself" in " ".join(done.said.split())
