"""Files whose meaning is open: each is read right or refused, and the advice of a message works."""

import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxgreeks as jg
from tests.cli.test_studies import EQUITY, FIRMS, MATRIX

DAYS = pd.bdate_range("2021-03-01", periods=40)


def advised(done):
    """The line of a study that a message shows."""
    return re.search(r"a study can state it, as in: (\w+ = \{.*\})", done.said)[1]


def options_in(done):
    return " ".join(re.findall(r"--column (?:'[^']*'|\w+=(?!HEADING))", done.said))


def series(values, header="date,rate", days=DAYS):
    return f"{header}\n" + "".join(
        f"{d:%Y-%m-%d},{x}\n" for d, x in zip(days, values, strict=False)
    )


def rate_by_advice(command, bills):
    done = command("clear firms.csv --rate bills.csv", firms=FIRMS, bills=bills)
    assert done.status == 2
    again = command("clear study.toml --format json", study=f'firms = "firms.csv"\n{advised(done)}')
    return -np.log(again.json["discount_factor"])


def test_rates_near_zero_in_percent_are_not_taken_for_fractions(command):
    assert rate_by_advice(command, series([0.07, 0.02, 0.05, 0.08])) == pytest.approx(0.0008)


@pytest.mark.parametrize(("words", "periods"), [("per day", 252), ("a month", 12)])
def test_a_rate_for_a_shorter_period_is_not_taken_for_a_yearly_one(command, words, periods):
    bills = series([0.02] * 9, f"Return {words} in percent\ndate,rate")
    assert rate_by_advice(command, bills) == pytest.approx(periods * np.log1p(0.0002))


def test_rates_without_a_unit_are_announced_even_as_fractions(command):
    done = command("clear firms.csv --rate bills.csv", firms=FIRMS, bills=series([0.031, 0.032]))
    assert "rate 3.2%" in done.said and 'unit = "fraction"' in advised(done)


@pytest.mark.parametrize("numbers", [range(6), [3, 4, 9, 11, 12, 20], [0, 1, 2, 0, 1, 2]])
@pytest.mark.parametrize("heading", ["Symbol", "Wer"])
def test_row_numbers_never_multiply_the_firms(command, heading, numbers):
    rows = [(name, year) for name in ("Ash", "Oak") for year in (2028, 2029, 2030)]
    panel = f",{heading},Period,Total assets,Debt\n" + "".join(
        f"{k},{name},{year}-12-31,{year},2000\n"
        for k, (name, year) in zip(numbers, rows, strict=True)
    )
    done = command("clear panel.csv --format json", panel=panel)
    if heading == "Wer":
        assert done.status == 2 and "--column name=HEADING" in done.said
        done = command("clear panel.csv --format json --column name=Wer")
    assert done.column("name") == ["Ash", "Oak"] and done.column("equity") == [30, 30]


@pytest.mark.parametrize("other", ["ASH", "Ash.", "A s h"])
@pytest.mark.parametrize("column", ["due\n{}1y\n{}3y", "date\n{}2029-12-31\n{}2030-12-31"])
def test_two_spellings_never_multiply_the_firms(command, column, other):
    firms = "name,external_assets,debt," + column.format("Ash,90,40,", f"{other},90,30,")
    done = command("clear firms.csv", firms=firms)
    assert done.status == 2 and f"'Ash', {other!r} may be one firm" in done.said
    assert len(command(f"clear firms.csv --format json {options_in(done)}").column("name")) == 2


def test_a_firm_keeps_its_report_until_its_own_next_one_is_due(command):
    quarters = pd.date_range("2028-03-31", periods=9, freq="QE")
    reports = {"Ash": quarters, "Elm": quarters, "Oak": quarters[1::2], "Yew": quarters[3::4]}
    reports["Fir"] = quarters[:3]
    panel = "date,name,total_assets,equity\n" + "".join(
        f"{day:%Y-%m-%d},{name},100,{day.month}\n" for name, days in reports.items() for day in days
    )
    done = command("clear panel.csv --date 2029Q3 --format json", panel=panel)
    found = dict(zip(done.column("name"), done.column("equity"), strict=True))
    assert found == {"Ash": 9, "Elm": 9, "Oak": 6, "Yew": 12}
    assert "'Oak', 'Yew' are of an earlier report" in done.said
    assert "read: 4 firms, 1 left out ('Fir')" in done.said


def test_each_firms_spreads_have_their_own_rhythm(tmp_path):
    quotes = pd.DataFrame({"Ash": "1%", "Oak": ["2%" if k % 20 == 0 else "" for k in range(60)]})
    quotes = quotes.set_axis(pd.bdate_range("2021-03-01", periods=60, name="date"))
    firms = pd.DataFrame({"name": ["Ash", "Oak"], "debt": 1, "market_cap": 1})
    sheets = jg.io.BalanceSheets(firms, cds=quotes, date=quotes.index[55].date())
    np.testing.assert_allclose(sheets.column("cds_spread"), [0.01, 0.02])


def test_a_file_for_each_firm_is_known_by_its_name_or_stated(tmp_path):
    for name, level in (("ash_prices", 10), ("second", 20)):
        closes = [f"{level},{level + k / 100}" for k in range(40)]
        (tmp_path / f"{name}.csv").write_text(series(closes, "Date,Open,Close"))
    with pytest.warns(UserWarning) as said:
        found = jg.io.read_history(tmp_path / "ash_prices.csv", ["Ash"])
    assert found["Ash"].iloc[-1] == 10.39 and "values of 'Ash'" in str(said[0].message)
    with pytest.raises(ValueError, match=r'history = .*firm = "Oak"') as error:
        jg.io.read_history(tmp_path / "second.csv", ["Oak"])
    line = (
        str(error.value).rpartition("as in: ")[2].replace(" }", ', columns = { value = "Open" } }')
    )
    (tmp_path / "firms.csv").write_text("name,debt,market_cap\nOak,1,1\n")
    (tmp_path / "s.toml").write_text(f'version = 1\nfirms = "firms.csv"\n{line}')
    assert set(jg.io.BalanceSheets(tmp_path / "s.toml").history()["Oak"]) == {20}


@pytest.mark.parametrize("fields", [["Price"], ["Wert"], ["Open", "Close"]])
@pytest.mark.filterwarnings("ignore:.*read the field")
def test_names_over_dates_with_one_heading_over_all_prices(fields):
    header = [x for name in ("Ash", "Oak") for x in (name, *fields)]
    rows = [
        [x for level in (10, 20) for x in (f"{day:%Y-%m-%d}", *[level + k] * len(fields))]
        for k, day in enumerate(DAYS[:12])
    ]
    found = jg.io.read_history(pd.DataFrame([header, *rows]), ["Ash", "Oak"])
    assert found.iloc[-1].tolist() == [21, 31]


def test_the_tenor_of_spreads_is_chosen_as_advised(command):
    firms, curves = "name,debt,market_cap,equity_volatility\nAsh,900,180,0.2\n", "date,name,1Y,5Y\n"
    line = "calibrate firms.csv --cds curves.csv --maturity 5 --format json"
    done = command(line, firms=firms, curves=curves + "2030-06-28,Ash,90,210\n")
    assert done.status == 2 and "--column cds=HEADING" in done.said
    alone = command(line, curves="date,name,spread\n2030-06-28,Ash,210\n").column("jump_intensity")
    chosen = command(f"{line} --column cds=5Y", curves=curves + "2030-06-28,Ash,90,210\n")
    assert chosen.column("jump_intensity") == alone


@pytest.mark.parametrize("title", ["Total liabilities (EUR m)\n", ""])
def test_a_table_of_one_item_by_date(command, title):
    Path("debts.csv").write_text(f"{title}Date,Ash,Oak\n2029-12-31,70,40\n2030-12-31,75,45\n")
    if title:
        with pytest.warns(UserWarning, match="every figure is read as 'debt'"):
            sheets = jg.io.BalanceSheets("debts.csv", date="2029")
    else:
        command("clear study.toml", study=advised(command("clear debts.csv")))
        sheets = jg.io.BalanceSheets("study.toml", date="2029")
    assert sheets.names == ("Ash", "Oak") and sheets.network().debt.tolist() == [70, 40]


def test_a_matrix_beside_the_figures_is_pointed_out_and_can_be_used(command):
    rows = zip(FIRMS.splitlines(), MATRIX.splitlines(), strict=True)
    both = "".join(f"{figures},{loans.partition(',')[2]}\n" for figures, loans in rows)
    assert "give the same file as --holdings too" in command("clear both.csv", both=both).said
    done = command("clear both.csv --holdings both.csv --rows lenders --format json")
    assert done.column("equity") == EQUITY and "warning" not in done.said


@pytest.mark.parametrize(
    ("caption", "equity"),
    [
        ("Each row shows a bank's exposures to borrowers", EQUITY),
        ("Each row owes the column", [15, 60, 5]),
        ("Columns owe rows", EQUITY),
        ("Rows give the liabilities to creditors", [15, 60, 5]),
        ("Amounts owed to lenders in columns", [15, 60, 5]),
    ],
)
def test_a_caption_is_a_guess_that_is_announced_and_overruled(command, caption, equity):
    line = "clear firms.csv --holdings loans.csv --format json"
    done = command(line, firms=FIRMS, loans=f"{caption}\n{MATRIX}")
    assert done.column("equity") == equity and "by its caption" in done.said
    assert command(f"{line} --rows lenders").column("equity") == EQUITY
    assert command(f"{line} --rows borrowers").column("equity") == [15, 60, 5]


def test_stakes_under_other_headings_or_with_holders_in_columns(command):
    line, right = "clear firms.csv --holdings stakes.csv --format json", [50, 40, 10]
    named = "--column owner=from --column company=to --column stake=part"
    assert (
        command(f"{line} {named}", firms=FIRMS, stakes="from,to,part\nAsh,Oak,0.5").column("equity")
        == right
    )
    done = command(line, stakes="holder,issuer,fraction\nAsh,Oak,0.5")
    study = f'firms = "firms.csv"\n{advised(done)}'
    assert command("clear study.toml --format json", study=study).column("equity") == right
    matrix = "equity_holdings,Ash,Oak\nAsh,0,0\nOak,0.5,0\n"
    assert command(f"{line} --rows borrowers", stakes=matrix).column("equity") == right
    done = command(f"{line} --rows borrowers --holdings loans.csv", loans=MATRIX)
    assert "--rows is for the loans" in done.said and done.column("equity") == [15, 67.5, 5]


def test_dates_of_maturity_are_due_dates():
    firms = pd.DataFrame({"name": "Ash", "external_assets": 9, "debt": [2, 3]})
    firms["Maturity"] = ["2031-12-31", "2032-12-31"]
    with pytest.warns(UserWarning, match="read as the column 'due'"):
        network, schedule = jg.io.BalanceSheets(firms, date="2030-12-31").schedule()
    assert network.debt.ravel().tolist() == [2, 3]
    np.testing.assert_allclose(schedule.due, [1, 2], atol=0.01)


def test_headings_of_scenarios_are_given_as_advised(command):
    line = "clear firms.csv --scenarios cases.csv --format json"
    done = command(line, firms=FIRMS, cases="Case,Fall\nmild,10%\n")
    assert done.status == 2 and "--column scenario=HEADING" in done.said
    done = command(f"{line} --column scenario=Case --column shock=Fall")
    assert done.column("equity") == [20, 32, 4]
    assert "no heading 'Fal'" in command(f"{line} --column scenario=Case --column shock=Fal").said


@pytest.mark.parametrize("heading", ["Common stock equity", "Net worth", "Eigenkapital gesamt"])
def test_any_unread_equity_that_contradicts_the_debt_gets_advice_that_works(command, heading):
    firms = f"name,Total assets,Total debt,{heading},Return on equity\nAsh,500,60,40,7\n"
    done = command("clear firms.csv --format json", firms=firms)
    assert done.said.count("contradicts") == 1
    assert command(f"clear firms.csv --format json {options_in(done)}").column("equity") == [40]


def test_a_missing_column_of_groups_lists_those_that_there_are(command):
    done = command(
        "clear firms.csv --by regoin", firms="name,external_assets,debt,region\nAsh,2,1,N"
    )
    assert done.status == 2 and "did you mean 'region'" in done.said and "--column" not in done.said


def history(index):
    return pd.DataFrame({"Ash": np.linspace(10, 11, len(index))}, pd.Index(index, name="date"))


GULF = pd.bdate_range("2021-03-01", periods=20, freq="C", weekmask="Sun Mon Tue Wed Thu")


@pytest.mark.parametrize(
    ("index", "first"),
    [
        ((GULF + pd.Timedelta("15h")).tz_localize("Asia/Riyadh"), "2021-03-01"),
        (pd.date_range("2021-01-31 16:00", periods=12, freq="ME"), "2021-01-31"),
        (pd.period_range("2022Q1", periods=6, freq="Q-MAR"), "2021-06-30"),
        (pd.period_range("2022", periods=3, freq="Y-JUN"), "2022-06-30"),
        (pd.date_range("2019-12-31", periods=4, freq="YE").strftime("%d-%m-%y"), "2019-12-31"),
    ],
)
def test_dates_are_those_that_were_meant(index, first):
    assert jg.io.read_history(history(index), ["Ash"]).index[0] == pd.Timestamp(first)


def test_a_year_that_may_come_first_is_refused_until_it_is_stated(command):
    history(DAYS.strftime("%y/%m/%d")).to_csv("past.csv")
    firms = "name,debt,market_cap\nAsh,90,11\n"
    done = command("calibrate firms.csv --history past.csv", firms=firms)
    command("clear study.toml", study=f'firms = "firms.csv"\n{advised(done)}')
    assert jg.io.BalanceSheets("study.toml").history().index[0] == DAYS[0]


def test_a_workbook_may_count_its_days_from_1904(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = CALENDAR_MAC_1904
    for row in [("date", "Ash"), *(((x - CALENDAR_MAC_1904).days, 40_000) for x in DAYS)]:
        book.active.append(row)
    book.save(tmp_path / "mac.xlsx")
    found = jg.io.read_history(tmp_path / "mac.xlsx", ["Ash"])
    assert found.index[0] == DAYS[0] and set(found["Ash"]) == {40_000}


@pytest.mark.parametrize("word", ["Market", "Junior", "Decline", "Novartis", "Settled"])
def test_a_word_that_starts_like_a_month_is_none(word):
    with pytest.raises(ValueError, match="is not a date"):
        jg.io.BalanceSheets(pd.DataFrame({"name": ["Ash"], "debt": 1}), date=f"{word} 2019")
