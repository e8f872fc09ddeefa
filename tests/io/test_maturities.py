"""The column ``due``."""

import numpy as np
import pytest

from jaxgreeks.io import BalanceSheets
from tests.io.test_dates import frame

LOANS = "lender,borrower,amount,due\nAsh,Oak,10,6m\nAsh,Oak,8,\nOak,Ash,5,2\n"


def read(firms, loans=LOANS, date=None, **options):
    return BalanceSheets(frame(firms), loans and frame(loans), date=date).schedule(**options)


def test_a_loan_with_a_date_leaves_the_rest_of_the_debt():
    network, schedule = read(
        "name,external_assets,debt,due\nAsh,99,50,\nOak,99,90,1.5\n", monitor="1y"
    )
    assert schedule.dates == (0.5, 1, 1.5, 2) and schedule.due == (0.5, 1.5, 2)
    assert schedule.rank == (0, 0, 0)
    np.testing.assert_allclose(network.debt, [[0, 10], [0, 80], [50, 0]])
    np.testing.assert_allclose(network.debt_holdings[:, 0, 1], [1, 0.1, 0])
    np.testing.assert_allclose(network.debt_holdings[:, 1, 0], [0, 0, 0.1])


@pytest.mark.parametrize(
    ("column", "debt", "held"),
    [
        ("debt", [30, 60], [12, 6]),
        ("external_liabilities", [10 + 98 / 3, 196 / 3], [38 / 3, 16 / 3]),
    ],
)
def test_a_firm_has_a_row_for_each_due_date(column, debt, held):
    firms = f"name,external_assets,{column},due (months)\nAsh,99,50,24\nOak,99,30,6\nOak,,60,24\n"
    network, schedule = read(firms)
    assert schedule.dates == schedule.due == (0.5, 2)
    np.testing.assert_allclose(network.debt[:, 1], debt)
    np.testing.assert_allclose(network.debt_holdings[:, 0, 1] * network.debt[:, 1], held)
    with pytest.warns(UserWarning, match="only the term structure reads 'due'"):
        whole = BalanceSheets(frame(firms), frame(LOANS)).network()
    np.testing.assert_allclose(whole.debt, network.debt.sum(axis=0))


def test_ranks_have_their_own_dates():
    firms = "name,external_assets,debt_1,debt_2,due_1,due_2\nAsh,99,50,7,2024-12-31,3\n"
    network, schedule = read(firms, None, "2023-12-31", maturity=4)
    assert schedule.due == pytest.approx((366 / 365.25, 3)) and schedule.dates[-1] == 4
    assert schedule.rank == (0, 1) and network.debt.tolist() == [[50], [7]]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("Oak,99,90,soon", {}, "row 3, column 'due': the due date is 'soon'"),
        ("Oak,99,90,-1", {}, "positive number of years"),
        ("Oak,99,90,2030-06-30", {}, "is a date; give --date"),
        ("Oak,99,90,2020-06-30", {"date": "2024Q1"}, "is not after 2024-03-31"),
        ("Oak,99,90,3", {"maturity": 2.0}, "due in 3 years, after the maturity of 2"),
        ("Oak,99,45,1\nOak,98,45,2", {}, "differs from the firm's first row"),
        ("Oak,99,45,1\nOak,99,45,1", {}, "given twice"),
        ("Oak,99,45,1\nOak,99,45,2", {}, "less debt due in 0.5 years than its loans of 10"),
    ],
)
def test_bad_dates_name_the_cause(rows, options, message):
    with pytest.raises(ValueError, match=message):
        read(f"name,external_assets,debt,due\nAsh,99,50,\n{rows}\n", **options)
