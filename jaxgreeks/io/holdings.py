"""Loans and shareholdings, from a list or a matrix."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgreeks.io import names
from jaxgreeks.io.grid import Dialect, Grid
from jaxgreeks.io.matrix import read_matrix
from jaxgreeks.io.table import Schema, Table, find_table, squeeze

HOLDINGS = Schema(
    text={
        "lender": ("holder", "creditor"),
        "borrower": ("issuer", "debtor"),
        "kind": (),
        "rank": ("seniority",),
    },
    numeric={"amount": ("exposure",), "fraction": ()},
)
EQUITY, UNRANKED = 0, -1  # claims 1 and up are the ranks of debt


def has_holdings(grid: Grid) -> bool:
    """Whether a sheet lists holdings. One of positions has ``kind`` and ``fraction`` too."""
    return HOLDINGS.fits(grid, "lender")


def _entries(
    holder: object, issuer: object, claim: object, size: object, share: bool
) -> pd.DataFrame:
    columns = {"holder": holder, "issuer": issuer, "claim": claim, "size": size}
    return pd.DataFrame(columns).assign(is_fraction=share)


def _without_totals(table: Table, firms: Sequence[str]) -> Table:
    lender, borrower = table.text("lender"), table.text("borrower")
    known = pd.Index(firms, dtype=object)
    totals = np.zeros(len(table), bool)
    for row in np.flatnonzero(known.get_indexer(pd.Index(lender, dtype=object)) < 0)[:1000]:
        pair = (lender[row], borrower[row])
        totals[row] = any(pair) and all(not x or names.says_total(x) for x in pair)
    if totals.any():
        row = table.grid.rows[np.argmax(totals)]
        warnings.warn(f"{table.grid.source}, row {row}: skipped a totals row", stacklevel=2)
        return table.take(~totals)
    return table


def _claims(table: Table, ranks: int) -> np.ndarray:
    claim = np.full(len(table), UNRANKED)
    if "rank" in table:
        written = table.text("rank")
        allowed = {"": UNRANKED} | {
            f"{rank}{end}": rank for rank in range(1, ranks + 1) for end in ("", ".0", ",0")
        }
        claim = np.array([allowed.get(cell, EQUITY) for cell in written], int)
        table.refuse(
            "rank",
            claim == EQUITY,
            f"is not a rank; the firms have {ranks} of them, numbered from 1, the most senior",
        )
    if "kind" in table or "fraction" in table:
        kind = np.array([cell.lower() for cell in table.text("kind")], dtype=object)
        table.refuse("kind", (kind != "debt") & (kind != "equity"), "must be 'debt' or 'equity'")
        equity = kind == "equity"
        table.refuse("kind", equity & (claim != UNRANKED), "has no rank; leave that cell empty")
        if "fraction" not in table:
            table.refuse("kind", equity, "needs a column 'fraction' in the place of 'amount'")
        claim[equity] = EQUITY
    return claim


def _from_list(table: Table, owners: Table, ranks: int) -> pd.DataFrame:
    firms = tuple(owners.text("name"))
    table = _without_totals(table, firms)
    if "amount" in table and "fraction" in table:
        raise ValueError(
            f"{table.grid.source} has both 'amount' and 'fraction'; keep one, or use two files"
        )
    holder, issuer = (
        names.positions(table.text(side), firms, table.where(side))
        for side in ("lender", "borrower")
    )
    share = table.require("amount", "fraction") == "fraction"
    if not len(table):
        warnings.warn(f"{table.grid.source} has a header but no holdings", stacklevel=2)
    size = table.numbers("fraction", high=1) if share else table.numbers("amount")
    if not share:
        owners.compare_unit(table.headings[table.columns["amount"]], table.grid.source)
    table.refuse(
        "borrower", (holder == issuer) & (size > 0), "holds itself; self-holdings are not allowed"
    )
    return _entries(holder, issuer, _claims(table, ranks), size, share)[size > 0]


def _from_matrix(grid: Grid, owners: Table, dialect: Dialect) -> pd.DataFrame:
    lists = "the columns 'lender,borrower,amount' or 'holder,issuer,kind,fraction', or "
    matrix = read_matrix(grid, tuple(owners.text("name")), dialect, lists)
    corner = squeeze(matrix.corner)
    if corner.startswith(("borrower", "debtor", "issuer")):
        raise ValueError(
            f"{grid.source}: the rows are borrowers, but must be lenders; transpose it"
        )
    equity = corner.startswith("equity")
    share = equity or corner.startswith(("debtholding", "debtfraction"))
    values = np.nan_to_num(matrix.values)
    matrix.refuse(values < 0, "is negative; it must not be")
    matrix.refuse(
        (matrix.rows[:, None] == matrix.columns) & (values > 0),
        "is on the diagonal; self-holdings are not allowed",
    )
    if share:
        matrix.refuse(values > 1, "is more than 1, that is 100%")
    else:
        matrix.refuse(
            matrix.percent,
            "is a percentage, but loans are amounts; for shares, write 'debt_holdings' or "
            "'equity_holdings' in the top left cell",
        )
        owners.compare_unit(matrix.corner, grid.source)
    i, j = np.nonzero(values)
    claim = np.full(len(i), EQUITY if equity else UNRANKED)
    return _entries(matrix.rows[i], matrix.columns[j], claim, values[i, j], share)


def read_holdings(
    grids: Sequence[Grid], owners: Table, ranks: int, loan_rank: int | None, dialect: Dialect
) -> pd.DataFrame:
    """All holdings as ``holder, issuer, claim, size, is_fraction``, by row of ``owners``."""
    if loan_rank is not None and loan_rank not in range(1, ranks + 1):
        raise ValueError(f"the loan rank is {loan_rank}, but the firms have {ranks} of them")
    none = np.zeros(0, int)
    parts = [_entries(none, none, none, np.zeros(0), False)]
    for grid in grids:
        table = find_table(grid, HOLDINGS, dialect)
        part = (
            _from_matrix(grid, owners, dialect)
            if table is None
            else _from_list(table, owners, ranks)
        )
        if ranks > 1 and loan_rank is None and (part["claim"] == UNRANKED).any():
            raise ValueError(
                f"{grid.source}: the firms have {ranks} ranks of debt, but some loans have none; "
                "fill a column 'rank', or give --loan-rank"
            )
        parts.append(part.assign(claim=part["claim"].replace(UNRANKED, loan_rank or 1)))
    entries = pd.concat(parts, ignore_index=True)
    repeated = entries[entries.duplicated(["holder", "issuer", "claim"])]
    if len(repeated):
        firms = owners.text("name")
        holder, issuer = (firms[repeated[side].iloc[0]] for side in ("holder", "issuer"))
        warnings.warn(
            f"{', '.join(grid.source for grid in grids)}: summed repeated holdings "
            f"({len(repeated):,} in all), the first of {issuer!r} by {holder!r}",
            stacklevel=2,
        )
    return entries
