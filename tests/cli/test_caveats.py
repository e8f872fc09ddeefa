"""Commands agree with each other, and what one warns of reaches the next."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgreeks as jg
from tests.cli.test_studies import FIRMS, MATRIX

LISTED = "name,debt,market_cap,equity_volatility,cds_spread\nAsh,90,15,0.9,0.0001\n"
TOTALS = "name,total_assets,equity,interbank_assets,interbank_liabilities\n"
TOTALS += "Ash,100,9,10,12\nOak,80,7,12,8\nYew,60,5,6,8\n"


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "json"])
def test_the_warnings_of_a_fit_reach_every_later_file(command, suffix):
    command(f"calibrate listed.csv --out fit.{suffix}", listed=LISTED)
    done = command(f"clear fit.{suffix} --out cleared.csv")
    assert f"fit.{suffix} carries a caveat: no jumps for" in done.said
    assert "no jumps for" in pd.read_csv("cleared.csv")["caveats"][0]


def test_a_clean_run_has_no_caveats(command):
    assert "caveats" not in command("clear firms.csv --format csv", firms=FIRMS).out


@pytest.mark.slow
def test_the_report_shows_that_loans_were_estimated_and_records_its_run(command):
    command("reconstruct totals.csv --out loans.csv", totals=TOTALS)
    command("report totals.csv --holdings loans.csv --volatility 5% --paths 512")
    first_screen, rest = Path("report.html").read_text(encoding="utf-8").split("</header>")
    assert "the loans were estimated from totals, by maximum entropy" in first_screen
    assert all(
        x in rest for x in ("SHA-256 of loans.csv", "jaxgreeks report totals.csv", "6 loans")
    )


@pytest.mark.parametrize(
    "rows",
    [
        "Ash,90,15,0.6,6m,1\nOak,90,15,0.6,5,2",
        "Ash,30,15,0.6,6m,1\nAsh,60,15,0.6,5,1\nOak,90,15,0.6,2031-06-30,2",
    ],
)
def test_a_fitted_file_keeps_due_dates_and_groups(command, rows):
    listed = f"name,debt,market_cap,equity_volatility,due,region\n{rows}"
    command("calibrate listed.csv --maturity 5 --date 2030-06-30 --out fit.csv", listed=listed)
    network, schedule = jg.io.BalanceSheets("listed.csv", date="2030-06-30").schedule(maturity=5)
    with pytest.warns(UserWarning, match="carries a caveat"):
        fitted = jg.io.BalanceSheets("fit.csv")
    np.testing.assert_allclose(fitted.schedule()[0].debt, network.debt)
    np.testing.assert_allclose(fitted.schedule()[1].due, schedule.due)
    assert fitted.labels("region").tolist() == ["1", "2"]


def test_a_recovery_is_used_by_the_usual_stress_model(command):
    line = "stress firms.csv --holdings loans.csv --rows lenders --no-greeks --format json"
    cases = "scenario,shock,recovery\nslump,40%,0.5\n"
    usual = command(f"{line} --scenarios cases.csv", firms=FIRMS, loans=MATRIX, cases=cases)
    named = command(f"{line} --shock 40% --recovery 0.5 --model rogers_veraart")
    assert usual.json["model"] == "rogers_veraart"
    assert usual.column("network_loss") == named.column("network_loss") != [0, 0, 0]


def test_a_recovery_that_options_override_is_pointed_out(command):
    line = "clear firms.csv --scenarios cases.csv --recovery-external 0.9 --recovery-interbank 0.9"
    done = command(line, firms=FIRMS, cases="scenario,recovery\nlow,0.5\n")
    assert "the scenarios' recovery plays no part" in done.said


def test_the_loss_of_a_shock_is_net_of_what_happens_without_it(command):
    files = {
        "firms": "name,external_assets,debt,volatility\nAsh,100,98,0.02\nOak,100,90,0.02\n",
        "held": "name,IT,DE\nAsh,20,20\nOak,10,30\n",
        "markets": "market,daily_volatility,daily_volume\nIT,1%,100\nDE,1%,100\n",
    }
    line = "stress firms.csv --securities held.csv --markets markets.csv --paths 64 --format json"
    calm, shocked = (command(f"{line} --shock IT={x}", **files).json for x in ("0%", "5%"))
    assert calm["system"]["shock_loss"] == 0 < calm["system"]["fire_sale_loss"]
    system = shocked["system"]
    assert system["loss_without_shock"] == calm["system"]["fire_sale_loss"]
    extra = system["fire_sale_loss"] - calm["system"]["fire_sale_loss"]
    assert system["shock_loss"] == pytest.approx(1.5 + extra)
    assert "Even without a shock" in shocked["finding"]
    assert "Leaving fire sales out, by maturity" in shocked["finding"]


def test_a_tie_is_called_a_tie(command):
    loans = "lender,borrower,amount\nAsh,Oak,30\nOak,Ash,30\n"
    line = "greeks firms.csv --holdings loans.csv --volatility 20% --paths 256 --format json"
    firms = "name,external_assets,debt\nAsh,70,90\nOak,{},90\n"
    assert (
        "a tie, within the errors"
        in command(line, firms=firms.format(70), loans=loans).json["finding"]
    )
    assert "a tie" not in command(line, firms=firms.format(100)).json["finding"]


@pytest.mark.slow
@pytest.mark.parametrize("line", ["clear", "stress --shock 3% --paths 256", "greeks --paths 256"])
def test_a_panel_that_loses_firms_compiles_no_more_than_one_that_keeps_them(command, line):
    rng, quarters = np.random.default_rng(0), pd.date_range("2028-03-31", periods=7, freq="QE")
    rows = [
        (day, f"F{k}", rng.uniform(100, 112), 100)
        for gone, day in enumerate(quarters)
        for k in range(20 - gone)
    ]
    pd.DataFrame(rows, columns=["date", "name", "total_assets", "debt"]).to_csv(
        "panel.csv", index=False
    )
    loans = "lender,borrower,amount\n" + "".join(f"F{k},F{(k + 1) % 9},20\n" for k in range(9))
    line += " panel.csv --holdings loans.csv --format json"
    line += "" if line.startswith("clear") else " --volatility 5% --correlation 0.3"
    command(f"{line} --date 2028Q1:2028Q4", loans=loans)
    traced = []

    def note(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            traced.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        every = command(f"{line} --date 2028Q1,2029Q1:").json
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert traced == []

    alone = pd.DataFrame(command(f"{line} --date 2029Q3").json["firms"]).select_dtypes("number")
    ours = pd.DataFrame(every["firms"]).tail(14).reset_index()
    for name in alone.columns[~alone.columns.str.endswith("_stderr")]:
        error = np.hypot(*(x.get(f"{name}_stderr", 0) for x in (alone, ours)))
        np.testing.assert_array_less(abs(ours[name] - alone[name]), 5 * error + 1e-9)
