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
