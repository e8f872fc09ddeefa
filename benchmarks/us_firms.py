"""Twenty US financial firms from 2005 to 2010, from Tommaso Belluzzo's ``SystemicRisk``."""

import datetime
import warnings

import pandas as pd

import jaxgreeks as jg
from benchmarks.common import EBA

DATA = EBA.parent / "us2005-2010"
NO_DATA = ("US firms", "skipped: there is no folder us2005-2010 beside EBA_DATA")


def published(file: str, days: pd.DatetimeIndex) -> pd.DataFrame:
    """The last figures in ``file`` on or before each of the ``days``."""
    table = pd.read_csv(DATA / file, index_col=0, parse_dates=True)
    return table.reindex(days, method="ffill")


def debts(day: datetime.date) -> pd.Series:
    """Each firm's debt in its last balance sheet by that day."""
    with warnings.catch_warnings(action="ignore"):  # about firms that no benchmark uses
        sheets = jg.io.BalanceSheets(DATA / "balance_sheets.csv", date=day)
    return pd.Series(sheets.network().debt, sheets.names)
