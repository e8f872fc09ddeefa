"""Files and labelled DataFrames, in and out."""

from jaxgreeks.io.balance_sheets import BalanceSheets
from jaxgreeks.io.frames import loans_frame, matrix_frame, to_frame
from jaxgreeks.io.history import read_history
from jaxgreeks.io.positions import read_portfolio
from jaxgreeks.io.securities import read_fire_sales
from jaxgreeks.io.writing import write_table

__all__ = [
    "BalanceSheets",
    "loans_frame",
    "matrix_frame",
    "read_fire_sales",
    "read_history",
    "read_portfolio",
    "to_frame",
    "write_table",
]
