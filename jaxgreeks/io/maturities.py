"""The column ``due`` of firms and loans, as classes of debt with a due date and a rank."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgreeks.io.cells import dates, numbers
from jaxgreeks.io.holdings import EQUITY
from jaxgreeks.io.layouts.table import Table
from jaxgreeks.io.ledger import as_loans
from jaxgreeks.model.periods import DAYS_A_YEAR, years

_OWED = ("debt", "external_liabilities")
_UNITS = {"month": "m", "quarter": "q", "week": "w", "day": "d"}
_LONGEST = 200  # years; a larger number is a date
MOST_CLASSES = 200


def due_years(table: Table, column: str, today: np.datetime64 | None) -> np.ndarray:
    """Years, lengths such as "6m", or dates, as years from ``today``; NaN if there is none."""
    if column not in table:
        return np.full(len(table), np.nan)
    words = {word.removesuffix("s") for word in table.notes[table.columns[column]].words}
    unit = next((letter for word, letter in _UNITS.items() if word in words), "")
    cells, where = table.text(column), table.where(column)
    found = dict.fromkeys(numbers.DASHES, np.nan)
    calendar = np.zeros(len(cells), bool)
    for row in np.flatnonzero(~pd.Index(cells).duplicated()).tolist():
        cell, plain = cells[row], cells[row].replace(",", ".")
        is_number = plain.replace(".", "", 1).isdigit()
        if any(dates.readings(cell)) and not (is_number and (unit or float(plain) < _LONGEST)):
            calendar |= cells == cell
        elif cell not in found:
            found[cell] = years(plain + unit * is_number, f"{where(row)}: the due date")
    due = pd.Series(cells).map(found).to_numpy(float, copy=True)
    if calendar.any():
        if today is None:
            table.refuse(column, calendar, "is a date; give --date, or write the years from today")
        rows = np.flatnonzero(calendar)
        days = dates.read_dates(cells[rows], lambda k: where(rows[k]), table.grid, table.dialect)
        due[rows] = (days - today).astype(float) / DAYS_A_YEAR
        table.refuse(column, due <= 0, f"is not after {today}")
    return due


def without_tranches(table: Table) -> Table:
    """One row for each firm, from one for each due date. Debts add up, and the rest must agree."""
    owed = next((column for column in _OWED if column in table), None)
    if (
        "due" not in table
        or owed is None
        or not (repeated := pd.Index(table.text("name")).duplicated()).any()
    ):
        return table
    keys = pd.DataFrame({"name": table.text("name"), "due": table.text("due")})
    table.refuse("due", keys.duplicated().to_numpy(), "is given twice for this firm")
    firm, first = pd.factorize(keys["name"])[0], table.take(~repeated)
    stored = first.grid.stored.copy()
    for column in set(table.numeric) - {owed}:
        own = table.grid.cells[:, table.columns[column]]
        cause = "differs from the firm's first row; repeat that value, or leave the cell empty"
        table.refuse(column, (own != "") & (own != own[~repeated][firm]), cause)
    stored[:, table.columns[owed]] = np.bincount(firm, table.numbers(owed))
    return replace(first, grid=replace(first.grid, stored=stored))


def as_lengths(table: Table, column: str, today: np.datetime64 | None) -> np.ndarray:
    """A column of due dates as it can be read without this table's date and heading."""
    cells = table.text(column)
    dated = today is not None and any(map(_is_date, cells))
    return due_years(table, column, today) if dated or "(" in table.heading(column) else cells


def _is_date(cell: str) -> bool:
    return any(dates.readings(cell)) and "=" not in cell


def as_ladders(faces: np.ndarray, due: pd.Series) -> list[str]:
    """Each firm's shares of its debt by due date, in one cell."""
    shares = 100 * faces / np.where(faces.any(axis=0), faces.sum(axis=0), 1)
    return [
        "; ".join(f"{when:.10g}y={x:.12g}%" for when, x in zip(due, own, strict=True) if x > 0)
        for own in shares.T
    ]


def _ladders(firms: Table, today: np.datetime64 | None) -> pd.DataFrame:
    """The shares in cells such as "1y=40%; 3y=60%", as a fitted table has them."""
    steps = [
        (issuer, *(word.strip() for word in step.partition("=")[::2]))
        for issuer, cell in enumerate(firms.text("due"))
        for step in cell.split(";")
    ]
    issuer, due, written = map(np.array, zip(*steps, strict=True))
    rows = firms.take(issuer)
    rows.grid.cells[:, rows.columns["due"]] = due
    shares = pd.Series([text.removesuffix("%") or "100" for text in written])
    share = pd.to_numeric(shares, errors="coerce").to_numpy(float) / 100
    whole = np.isclose(np.bincount(issuer, np.where(share >= 0, share, np.nan)), 1, 0, 1e-6)
    firms.refuse("due", ~whole, "must have shares that add up to 100%, as in '1y=40%; 3y=60%'")
    due = due_years(rows, "due", today)
    return pd.DataFrame({"claim": 1, "issuer": issuer, "due": due, "share": share})


def _stated(
    rows: Table, firms: Table, debt: np.ndarray, today: np.datetime64 | None
) -> pd.DataFrame:
    """Each firm's ``share`` of each ``claim`` that is ``due`` on one date."""
    if (
        len(rows) > len(firms)
        and (owed := next((x for x in _OWED if x in rows), None))
        and "due" in rows
    ):
        issuer = pd.Index(firms.text("name")).get_indexer(rows.text("name"))
        rows, issuer = rows.take(issuer >= 0), issuer[issuer >= 0]
        size = rows.numbers(owed) + 1e-300  # a firm without any still has dates for its loans
        share = size / np.bincount(issuer, size)[issuer]
        return pd.DataFrame(
            {"claim": 1, "issuer": issuer, "due": due_years(rows, "due", today), "share": share}
        )
    if len(debt) == 1 and "due" in firms and any("=" in cell for cell in firms.text("due")):
        return _ladders(firms, today)
    columns = [f"due_{k}" if f"due_{k}" in firms else "due" for k in range(1, len(debt) + 1)]
    for column in {x for x in firms.columns if x.startswith("due_")} - set(columns):
        raise ValueError(f"{firms.grid.source}: there is no rank of debt for the column {column!r}")
    parts = (
        pd.DataFrame({"claim": k, "issuer": range(len(firms)), "due": due_years(firms, x, today)})
        for k, x in enumerate(columns, 1)
    )
    return pd.concat(parts, ignore_index=True).assign(share=1.0)


def by_class(
    rows: Table,
    firms: Table,
    entries: pd.DataFrame,
    debt: np.ndarray,
    today: np.datetime64 | None,
    maturity: float,
    at_least: bool,
) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
    """The holdings and debt with classes in place of ranks, and their ``claim`` and ``due``.

    A loan that states its date is taken out of its borrower's debt. The rest of that debt, and the
    other loans, are due as the borrower's rows say, or else on the last date.

    Args:
        rows: The table of firms, perhaps with a row for each due date.
        maturity: The last date, or if ``at_least`` the earliest that it can be.
    """
    keys, stated = ["claim", "issuer"], _stated(rows, firms, debt, today)
    latest = np.nanmax(
        np.r_[0, stated["due"][debt[stated["claim"] - 1, stated["issuer"]] > 0], entries["due"]]
    )
    if latest > maturity * (1 + 1e-6) and not at_least:
        raise ValueError(
            f"some debt is due in {latest:g} years, after the maturity of {maturity:g}"
        )
    stated["due"] = stated["due"].fillna(max(latest, maturity)).round(9)
    stated = stated.groupby([*keys, "due"], as_index=False)["share"].sum()

    loans = as_loans(entries, debt).round({"due": 9})
    lent = loans.groupby([*keys, "due"], as_index=False)["size"].sum()
    parts = stated.merge(lent, how="outer").fillna(0)
    total = debt[parts["claim"] - 1, parts["issuer"]]
    taken = parts.groupby(keys)["size"].transform("sum")
    rest = parts["share"] * (total - taken)
    if len(stated) > debt.size and "debt" in rows:  # then each row includes the loans of its date
        rest = parts["share"] * total - parts["size"]
        for part in parts[rest < -1e-9 * total].head(1).itertuples():
            raise ValueError(
                f"{rows.grid.source}: {firms.text('name')[part.issuer]!r} has less debt due in "
                f"{part.due:g} years than its loans of {part.size:.10g} that are due then"
            )
    parts["rest"] = rest.clip(lower=0)
    parts["share"] = (parts["rest"] / parts.groupby(keys)["rest"].transform("sum")).fillna(0)
    parts = parts[parts["rest"] + parts["size"] > 0]

    classes = (
        parts[["claim", "due"]].drop_duplicates().sort_values(["claim", "due"], ignore_index=True)
    )
    if not 0 < len(classes) <= MOST_CLASSES:
        raise ValueError(
            f"the debts have {len(classes):,} different due dates and ranks, but must have from 1 "
            f"to {MOST_CLASSES}; round the dates to months or quarters"
        )
    numbered = classes.assign(number=classes.index + 1)
    faces, parts = np.zeros((len(classes), debt.shape[1])), parts.merge(numbered)
    faces[parts["number"] - 1, parts["issuer"]] = parts["rest"] + parts["size"]
    spread = loans[loans["due"].isna()].drop(columns="due").merge(parts[[*keys, "due", "share"]])
    loans = pd.concat([loans.dropna(), spread.assign(size=spread["size"] * spread["share"])])
    loans = loans[loans["size"] > 0].merge(numbered)
    held = pd.concat([entries[entries["claim"] == EQUITY], loans.assign(claim=loans["number"])])
    return held, faces, classes
