"""Files and labelled DataFrames, in and out."""

from jaxgreeks.io.balance_sheets import BalanceSheets
from jaxgreeks.io.frames import loans_frame, matrix_frame, to_frame
from jaxgreeks.io.writing import write_table

__all__ = ["BalanceSheets", "loans_frame", "matrix_frame", "to_frame", "write_table"]
