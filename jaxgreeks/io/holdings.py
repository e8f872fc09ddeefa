"""Loans and shareholdings, from a list or a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid
from jaxgreeks.io.cells.notes import clauses, squeeze
from jaxgreeks.io.layouts.direction import lenders_in_rows, stated_rows
from jaxgreeks.io.layouts.matrix import Matrix, read_matrix
from jaxgreeks.io.layouts.schema import Schema, mapping_advice
from jaxgreeks.io.layouts.table import Table
from jaxgreeks.io.layouts.totals import without_totals

HOLDINGS = Schema(
    text={
        "lender": ("holder", "creditor"),
        "borrower": ("issuer", "debtor"),
        "kind": (),
        "rank": ("seniority",),
        "due": ("due_date",),
        "draw": (),
    },
    numeric={"amount": ("exposure",), "fraction": ()},
    loose={
        "lender": ("owner", "shareholder", "parent"),
        "borrower": ("investee", "subsidiary", "company"),
        "fraction": ("stake", "ownership", "percent", "percentage"),
    },
)
_HEADINGS = "'lender,borrower,amount' or 'holder,issuer,kind,fraction'"
_OWNING = {"owner", "shareholder", "parent", "investee", "subsidiary", "stake", "ownership"}
EQUITY, UNRANKED = 0, -1  # claims 1 and up are the ranks of debt
Due = Callable[[Table], np.ndarray]


def has_holdings(grid: Grid, dialect: Dialect) -> bool:
    """Whether a sheet lists holdings. One of positions has ``kind`` and ``fraction`` too."""
    return HOLDINGS.with_headings(dialect.columns, grid).fits(grid, "lender")


def _entries(
    holder: object, issuer: object, claim: object, size: object, share: bool
) -> pd.DataFrame:
    columns = {"holder": holder, "issuer": issuer, "claim": claim, "size": size}
    return pd.DataFrame(columns).assign(is_fraction=share, due=np.nan)


def _claims(table: Table, ranks: int) -> np.ndarray:
    claim = table.ranks(ranks)
    claim[claim == 0] = UNRANKED
    owning = _OWNING.intersection(squeeze(table.heading(column)) for column in table.columns)
    if owning and "kind" not in table:
        table.require("fraction", advice=f", and {min(owning)!r} suggests shares of equity")
        claim[:] = EQUITY
    elif "kind" in table or "fraction" in table:
        kind = np.array([cell.lower() for cell in table.text("kind")], dtype=object)
        table.refuse("kind", (kind != "debt") & (kind != "equity"), "must be 'debt' or 'equity'")
        equity = kind == "equity"
        table.refuse("kind", equity & (claim != UNRANKED), "has no rank; leave that cell empty")
        if "fraction" not in table:
            table.refuse("kind", equity, "needs a column 'fraction' in the place of 'amount'")
        claim[equity] = EQUITY
    return claim


def _from_list(table: Table, owners: Table, ranks: int, due: Due) -> pd.DataFrame:
    firms = tuple(owners.text("name"))
    table = without_totals(table, "lender", "borrower", firms=firms)
    if "draw" in table:
        other = table.text("draw") != table.text("draw")[:1]
        table.refuse("draw", other, "begins another network; keep the rows of one draw")
    if (
        "amount" in table
        and "fraction" in table
        and table.schema.looseness(table.heading("fraction"))
    ):
        table = replace(table, columns={k: v for k, v in table.columns.items() if k != "fraction"})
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
        notice(f"{table.grid.source} has a header but no holdings")
    size = table.numbers("fraction", high=1) if share else table.numbers("amount")
    if not share:
        owners.compare_unit(table.unit("amount"), table.signs("amount"), table.grid.source)
    table.refuse(
        "borrower", (holder == issuer) & (size > 0), "holds itself; self-holdings are not allowed"
    )
    entries = _entries(holder, issuer, _claims(table, ranks), size, share)
    return entries.assign(due=np.where(entries["claim"] == EQUITY, np.nan, due(table)))[size > 0]


def _refuse_a_list(grid: Grid, firms: Sequence[str]) -> None:
    """A list of loans with unknown headings, or none, must not pass for a matrix."""
    sample = grid.take(slice(100))
    parties = names.are_known(names.clean_all(sample.cells[:, :2].ravel()), firms)
    parties = parties.reshape(len(sample.rows), -1)
    numeric = numbers.is_number(sample)
    has_header = (sample.cells[0] != "").all() and not numeric[0].any() and not parties[0].any()
    rows = slice(int(has_header), None)
    if sample.cells.shape[1] < 3 or not parties[rows].size or not parties[rows].all():
        return
    if has_header or (numeric[0].any() and not numeric[0, :2].any()):
        raise ValueError(
            f"{grid.source} looks like a list of loans, which needs the headings {_HEADINGS}; "
            f"{grid.opening}. For each heading of your own, {mapping_advice('lender')}"
        )


def _point_out_gaps(matrix: Matrix) -> None:
    """Blanks are 0, but they may be missing figures where rows are cut short or others write 0."""
    body, off_diagonal = matrix.body, matrix.rows[:, None] != matrix.columns
    blank = (body.cells == "") & off_diagonal
    if not (matrix.values == 0)[off_diagonal].any():
        widths = np.zeros(len(blank)) if body.widths is None else body.widths
        blank &= (widths < widths.max(initial=0))[:, None]
    if blank.any():
        notice(f"{matrix.where(int(np.argmax(blank)))}: the cell is empty, and is read as 0")


def _from_matrix(grid: Grid, owners: Table, dialect: Dialect) -> pd.DataFrame:
    firms = tuple(owners.text("name"))
    _refuse_a_list(grid, firms)
    matrix = read_matrix(grid, firms, dialect, f"the columns {_HEADINGS}, or ")
    corner = squeeze(matrix.corner)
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
        if len(signs := numbers.currencies(matrix.body)) > 1:
            raise ValueError(f"{grid.source} has several currencies; convert them to one")
        for note in clauses([matrix.corner, *matrix.captions]):
            if note.changes("amount"):
                message = (
                    f"the cells are read as amounts lent, although the file says {note.text!r}"
                )
                notice(f"{grid.source}: {message}")
        owners.compare_unit(matrix.unit, signs, grid.source)
    _point_out_gaps(matrix)
    i, j = np.nonzero(values)
    holder, issuer = matrix.rows[i], matrix.columns[j]
    if share:  # its corner cell names a matrix of the model, whose rows are the holders
        transposed = stated_rows(matrix.corner, matrix.captions) == "borrowers"
    else:
        transposed = not lenders_in_rows(matrix, firms, dialect.rows)
    if transposed:
        holder, issuer = issuer, holder
    claim = np.full(len(i), EQUITY if equity else UNRANKED)
    return _entries(holder, issuer, claim, values[i, j], share)


def read_holdings(
    files: Sequence[Grid | Table],
    owners: Table,
    ranks: int,
    loan_rank: int | None,
    dialect: Dialect,
    due: Due,
) -> pd.DataFrame:
    """All holdings as ``holder, issuer, claim, size, is_fraction, due``, by row of ``owners``.

    Args:
        files: Lists, and the grids of matrices.
        due: Gives a number for the due date of each row of a list.
    """
    if loan_rank is not None and loan_rank not in range(1, ranks + 1):
        raise ValueError(f"the loan rank is {loan_rank}, but the firms have {ranks} of them")
    none = np.zeros(0, int)
    parts = [_entries(none, none, none, np.zeros(0), False)]
    grids = [file.grid if isinstance(file, Table) else file for file in files]
    mapped = {column for file in files if isinstance(file, Table) for column in file.schema.own}
    for column, heading in dialect.columns.items():
        if heading and HOLDINGS.spelt(column) not in (None, *mapped):
            notice(f"no list of holdings has the heading {heading!r} to read as {column!r}")
    for grid, file in zip(grids, files, strict=True):
        part = (
            _from_list(file, owners, ranks, due)
            if isinstance(file, Table)
            else _from_matrix(grid, owners, dialect)
        )
        if ranks > 1 and loan_rank is None and (part["claim"] == UNRANKED).any():
            raise ValueError(
                f"{grid.source}: the firms have {ranks} ranks of debt, but some loans have none; "
                "fill a column 'rank', or give --loan-rank"
            )
        parts.append(part.assign(claim=part["claim"].replace(UNRANKED, loan_rank or 1)))
    entries = pd.concat(parts, ignore_index=True)
    repeated = entries[entries.duplicated(["holder", "issuer", "claim", "due"])]
    if len(repeated):
        firms = owners.text("name")
        holder, issuer = (firms[repeated[side].iloc[0]] for side in ("holder", "issuer"))
        notice(
            f"{', '.join(grid.source for grid in grids)}: summed repeated holdings "
            f"({len(repeated):,} in all), the first of {issuer!r} by {holder!r}"
        )
    return entries
