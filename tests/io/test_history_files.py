"""Histories of market values, as people and vendors write them."""

import numpy as np
import pandas as pd
import pytest

from jaxgreeks.io import read_history

NAMES = ["Ash", "Oak"]
DATES = pd.to_datetime(["2006-01-02", "2006-02-03", "2006-03-24"])
VALUES = [[1.5, 20], [2.5, np.nan], [3.5, 40]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "history.csv").write_text(content, encoding="utf-8")
        return read_history(path, NAMES, **options)

    return read


def table(dates):
    rows = zip(dates, ("1.5,20", "2.5,", "3.5,40"), strict=True)
    return "Date,Ash,Oak\n" + "".join(f'"{date}",{row}\n' for date, row in rows)


def check(frame):
    assert list(frame.index) == list(DATES) and list(frame) == NAMES
    np.testing.assert_array_equal(frame, VALUES)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d",
        "%Y/%m/%d",
        "%Y%m%d",
        "%d/%m/%Y",
        "%m/%d/%Y",
        "%m/%d/%y",
        "%d.%m.%Y",
        "%d-%b-%y",
        "%B %d, %Y",
        "%a, %d %B %Y",
        "%Y-%m-%d 16:00:00",
        "%Y-%m-%dT00:00:00-05:00",
        "%m/%d/%Y 4:00 PM",
        "%Y年%m月%d日",
    ],
)
def test_forms_of_dates(read, form):
    check(read(table(DATES.strftime(form))))


@pytest.mark.parametrize(
    "content",
    [
        table(["38719", "38751", "38800"]),
        table(["2. Januar 2006", "3rd Feb 2006", "24. März 2006"]),
        "Oak,Index,Day,Ash\n40,7,2006-03-24,3.5\n#N/A,7,2006-02-03,2.5\n20,7,2006-01-02,1.5\n",
        "Values\n\n;Ash;Oak\n;EUR m;EUR m\n02.01.06;1,5;20\n03.02.06;2,5;-\n24.03.06;3,5;40\n"
        "Source: invented\n",
        "name,2006-01-02,2006-02-03,2006-03-24\nAsh,1.5,2.5,3.5\nOak,20,NA,40\n",
        "date,firm,value\n2006-01-02,Ash,1.5\n2006-01-02,Oak,20\n2006-02-03,Ash,2.5\n"
        "2006-02-03,Elm,9\n2006-03-24,Oak,40\n2006-03-24,Ash,3.5\n",
    ],
)
def test_layouts(read, content):
    check(read(content))


def test_workbooks_and_frames(tmp_path):
    frame = pd.DataFrame(VALUES, DATES, NAMES)
    frame.to_excel(tmp_path / "history.xlsx")
    frame.to_parquet(tmp_path / "history.parquet")
    for source in (frame, tmp_path / "history.xlsx", tmp_path / "history.parquet"):
        check(read_history(source, NAMES))


def test_an_unclear_order_of_day_and_month_is_asked_for(read):
    content = table(["01/02/2006", "01/03/2006", "01/04/2006"])
    with pytest.raises(ValueError, match=r"row 2: '01/02/2006' is ambiguous.*--day-first"):
        read(content)
    assert list(read(content, day_first=True).index.month) == [2, 3, 4]
    assert list(read(content, day_first=False).index.day) == [2, 3, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table(["13/01/2006", "14/01/2006", "01/15/2006"]), "row 4.*does not fit"),
        (table(["2006-01-02", "2006-02-30", "2006-03-01"]), "row 3: '2006-02-30' is not a date"),
        (table(DATES).replace("2.5", "x"), "row 3, column 'Ash': 'x' is not a finite number"),
        (table(DATES).replace("2.5", "-0.1"), "not returns"),
        ("Ash,Oak\n1,2\n3,4\n", "expected a column of dates"),
        ("Date,Ash,Ash\n2006-01-02,1,2\n", "duplicate name 'Ash'"),
    ],
)
def test_faults_are_located(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_firm_without_a_column_is_named(read):
    with pytest.warns(UserWarning, match="no values for 'Oak'"):
        assert read(table(DATES).replace("Oak", "Elm"))["Oak"].isna().all()


def lines(form):
    """A row in ``form`` for each date ``d``, with Ash's value ``a`` and Oak's ``o``."""
    rows = zip(DATES.strftime("%Y-%m-%d"), (1.5, 2.5, 3.5), (20, "", 40), strict=True)
    return "".join(form.format(d=d, a=a, o=o) + "\n" for d, a, o in rows)


@pytest.mark.filterwarnings("ignore:.*read the field")
@pytest.mark.parametrize(
    "content",
    [
        "DATE,ASH,OAK\n" + lines("{d},{a},{o}"),
        "Date,Elm,Ash,Oak\n" + lines("{d},30153,{a},{o}"),
        "Date,Ash,Date,Oak\n2006-01-02,1.5,2006-01-02,20\n2006-02-03,2.5,2006-03-24,40\n"
        "2006-03-24,3.5,,\n",
        "Ash,,,Oak,\nDate,PX_LAST,,Date,PX_LAST\n" + lines("{d},{a},,{d},{o}"),
        "Ash,,Elm,,Oak,\n" + lines("{d},{a},{d},7,{d},{o}"),
        "Price,Open,Open,Close,Close\nTicker,Ash,Oak,Ash,Oak\nDate,,,,\n"
        + lines("{d},9,9,{a},{o}"),
        "Field,Open,,Close,\nDate,Ash,Oak,Ash,Oak\n" + lines("{d},9,9,{a},{o}"),
        ",Ash,,,Oak,,\nDate,Open,Close,Adj Close,Open,Close,Adj Close\n"
        + lines("{d},9,8,{a},9,8,{o}"),
        "Date,Ash.Open,Ash.Close,Oak.Open,Oak.Close\n" + lines("{d},9,{a},9,{o}"),
        "PERMNO,date,TICKER,VOL,PRC\n" + lines("21001,{d},Ash,9,{a}\n21002,{d},Oak,9,{o}"),
        "name,date,price,market cap\n" + lines("Ash,{d},9,{a}\nOak,{d},9,{o}"),
        "date,name,field,value\n"
        + lines("{d},Ash,Open,9\n{d},Ash,Close,{a}\n{d},Oak,Open,9\n{d},Oak,Close,{o}"),
        "name,field,2006-01-02,2006-02-03,2006-03-24\nAsh,Open,9,9,9\nAsh,Close,1.5,2.5,3.5\n"
        "Oak,Open,9,9,9\nOak,Close,20,,40\n",
        lines("{d},Ash,{a}\n{d},Oak,{o}"),
    ],
)
def test_vendors_layouts(read, content):
    check(read(content))


def test_a_frame_with_fields_and_tickers():
    close = pd.DataFrame(VALUES, DATES, NAMES)
    frame = pd.concat({"Open": close + 1, "Close": close}, axis=1)
    for source in (frame, frame.swaplevel(axis=1), frame.stack(future_stack=True)):
        with pytest.warns(UserWarning, match="read the field 'Close'"):
            check(read_history(source, NAMES))


def test_unknown_fields_are_asked_for(read):
    content = "Datum,Name,Anfang,Ende\n" + lines("{d},Ash,9,{a}\n{d},Oak,9,{o}")
    with pytest.raises(ValueError, match="among 'Anfang', 'Ende'; give --column history=HEADING"):
        read(content)
    check(read(content, columns={"history": "Ende"}))


@pytest.mark.parametrize("form", ["%YM%m", "%b-%y", "%Y%m", "%m/%Y", "%B %Y", "%Y-%m"])
def test_a_month_stands_for_its_last_day(read, form):
    assert list(read(table(DATES.strftime(form))).index.day) == [31, 28, 31]


def test_days_without_a_year_are_not_taken_for_years(read):
    with pytest.raises(ValueError, match="has no year"):
        read(table(["Jan-29", "Jan-30", "Jan-31"]) + "Feb-01,4,50\nFeb-02,5,60\n")


def test_files_are_joined_and_must_agree():
    frame = pd.DataFrame(VALUES, DATES, NAMES)
    check(read_history([frame[1:], frame[:2]], NAMES))
    with pytest.raises(ValueError, match="'Ash' has two values on 2006-02-03"):
        read_history([frame[1:], frame[:2] + 1], NAMES)


@pytest.mark.parametrize(
    ("rows", "factor", "notice"),
    [
        (slice(5, 8), 0.01, "factor of 100 on 2024-01-08"),
        (slice(-2, None), 100, "factor of 100"),
        (slice(9), 1000, "factor of 1,000"),
        (slice(0, 3), -1, "bid-ask midpoint"),
    ],
)
def test_changes_of_unit_and_sign_are_undone(rows, factor, notice):
    days = pd.bdate_range("2024-01-01", periods=30)
    right = pd.DataFrame({"Ash": np.linspace(500, 560, 30)}, days)
    wrong = right.copy()
    wrong.iloc[rows] *= factor
    with pytest.warns(UserWarning, match=notice):
        found = read_history(wrong, ["Ash"])
    np.testing.assert_allclose(found, right * (100 if factor == 100 else 1))


def test_local_midnights_in_utc_are_trading_days():
    days = pd.bdate_range("2024-03-18", periods=20)
    stamps = {"Ash": days.tz_localize("Asia/Tokyo"), "Oak": days.tz_localize("Europe/London")}
    stamps["Elm"] = (days + pd.Timedelta(hours=16)).tz_localize("America/New_York")
    columns = {name: pd.Series(range(9, 29), x.tz_convert("UTC")) for name, x in stamps.items()}
    with pytest.warns(UserWarning, match="'Ash', 'Oak' are midnight in another time zone"):
        found = read_history(pd.DataFrame(columns), list(stamps))
    found = found.dropna(how="all")
    assert list(found.index) == list(days) and found.eq(np.arange(9, 29), axis=0).all(axis=None)


@pytest.mark.parametrize(
    "content",
    [
        "Ash,Date,Oak,Date\n1.5,{0},40,{2}\n2.5,{1},20,{0}\n3.5,{2},,\n",
        "date_Ash,date_Oak,Ash,Oak\n{0},{2},1.5,40\n{1},{0},2.5,20\n{2},,3.5,\n",
        "Year,Month,Day,Ash,Oak\n2006,1,2,1.5,20\n2006,2,3,2.5,\n2006,3,24,3.5,40\n",
        "Date,ASH.L,OAK US Equity\n{0},1.5,20\nDate,ASH.L,OAK US Equity\n{1},2.5,\n{2},3.5,40\n",
        "name,date,price\nAsh,{0},1.5\n,{1},2.5\n,{2},3.5\nOak,{0},20\n,{2},40\n",
        "date,name,price\n,,EUR\n{0},ASH,1.5\n{1},Ash.,2.5\n{2},Ash,3.5\n{0},Oak,20\n{2},Oak,40\n",
        "date,name,price\n{0},Ash,1.5\n,Oak,20\n{1},Ash,2.5\n,Oak,\n{2},Ash,3.5\n,Oak,40\n",
    ],
)
def test_values_keep_their_own_dates_and_names(read, content):
    check(read(content.format(*DATES.date)))


@pytest.mark.parametrize(
    "content",
    [
        "Date,ash.close,ash.adjusted,oak.adjusted\n{0},9,1.5,20\n{1},9,2.5,\n{2},9,3.5,40\n",
        "Date,Field,Ash,Oak\n{0},Open,9,9\n{0},Close,1.5,20\n{1},Close,2.5,\n{2},Close,3.5,40\n",
    ],
)
def test_the_best_field_is_found_in_any_place(read, content):
    with pytest.warns(UserWarning, match="read the field '(adjusted|Close)'"):
        check(read(content.format(*DATES.date)))


def test_a_firm_has_one_currency(read):
    with pytest.raises(ValueError, match=r"for 'Ash'.*differ in unit"):
        read("date,name,price,ccy\n2022-12-30,Ash,75,HRK\n2023-01-02,Ash,10,EUR\n")
