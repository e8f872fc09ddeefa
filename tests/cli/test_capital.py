"""Losses and needs in terms of capital."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from jaxgreeks.report.charts.lines import plot_lines
from jaxgreeks.report.fields import Field

FIRMS = """name,external_assets,debt,volatility,country,shock
Giant,1000,500,0.2,A,20
Small,10,9,0.2,B,0.5
Tiny,2,1.9,0.2,B,0
"""


def test_stress_leads_with_the_firm_that_loses_most_of_its_capital(command):
    line = "stress firms.csv --no-greeks"
    assert command(f"{line} --format json", firms=FIRMS).column("capital_lost") == pytest.approx(
        [0.04, 0.5, 0]
    )
    shown = " ".join(command(line).out.split())
    assert "The hardest hit is Small, which loses 50.0% of its capital." in shown
    assert shown.index("Small 1.") < shown.index("Giant 500")
    groups = command(f"{line} --by country --format json").json["groups"]
    assert [row["capital_lost"] for row in groups] == pytest.approx([0.04, 0.5 / 1.1])


@pytest.mark.slow
def test_capital_is_mertons_without_holdings(command):
    found = command("capital firms.csv --target 1% --by country --format json", firms=FIRMS)
    needed = np.array([500, 9, 1.9]) * np.exp(0.02 - 0.2 * norm.ppf(0.01)) - [1000, 10, 2]
    np.testing.assert_allclose(found.column("capital"), needed.clip(min=0), rtol=0.005)
    assert found.json["groups"][1]["capital"] == pytest.approx(needed[1:].sum(), rel=0.005)
    assert "2 of 3 firms need" in " ".join(command("capital firms.csv --target 1%").out.split())
    assert "out of reach" in command("capital firms.csv --target 0").said
    assert "--target" in command("capital firms.csv").said


@pytest.mark.slow
def test_measures_add_up_by_group_and_the_report_opens_in_plain_words(command):
    found = command("measures firms.csv --by country --format json", firms=FIRMS)
    parts = found.column("shortfall_contribution")
    assert found.json["groups"][1]["shortfall_contribution"] == pytest.approx(sum(parts[1:]))
    assert "has other rows" in command("measures firms.csv --by country --show pairs").said
    assert command("report firms.csv").status == 0
    first = re.search("<header><div>(.*?)</div>", Path("report.html").read_text())[1]
    assert first.startswith("<p>After a loss of") and "hardest hit is Small" in first
    assert "--" not in first


def test_lines_are_those_that_peak_highest_and_mark_who_leaves():
    dates = ["2008-03-31", "2008-06-30", "2008-09-30", "2008-12-31"]
    rows = [(date, f"Steady {k}", 0.1) for date in dates for k in range(9)]
    rows += list(zip(dates[:3], ["Spike"] * 3, [0, 0, 0.9], strict=True))
    frame = pd.DataFrame(rows, columns=["date", "name", "chance"])
    ax = plot_lines(frame, "date", "chance", Field("Chance", "", "%"), ax=Figure().add_subplot())
    assert ax.get_legend().get_texts()[0].get_text() == " Spike (leaves)"
