"""Loans and shareholdings, from a list or a matrix."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import names, numbers
from jaxgreeks.io.cells.grid import Dialect, Grid, from_frame
from jaxgreeks.io.cells.notes import clauses, squeeze
from jaxgreeks.io.cells.stated import guess
from jaxgreeks.io.cells.units import as_unit, conversion
from jaxgreeks.io.layouts.direction import lenders_in_rows
from jaxgreeks.io.layouts.matrix import LabelledMatrix, read_matrix
from jaxgreeks.io.layouts.schema import HEADER_WITHIN, Schema, mapping_advice
from jaxgreeks.io.layouts.table import Table, find_table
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
    words = [squeeze(table.heading(column)) for column in table.columns]
    words += [
        squeeze(key) for key, x in table.dialect.columns.items() if x in table.schema.own.values()
    ]
    owning, stated = _OWNING.intersection(words), table.grid.stated
    if owning and "kind" not in table:
        table.require("fraction", advice=f", and {min(owning)!r} suggests shares of equity")
        claim[:] = EQUITY
        guess(stated, kind="equity")
    elif "kind" in table or "fraction" in table:
        table.require("kind", constant="equity")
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
    size = table.numbers("fraction", high=1) if share else table.in_unit_of(owners, "amount")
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


def _point_out_gaps(matrix: LabelledMatrix) -> None:
    """Blanks are 0, but they may be missing figures where rows are cut short or others write 0."""
    body, off_diagonal = matrix.body, matrix.rows[:, None] != matrix.columns
    blank = (body.cells == "") & off_diagonal
    if not (matrix.values == 0)[off_diagonal].any():
        widths = np.zeros(len(blank)) if body.widths is None else body.widths
        blank &= (widths < widths.max(initial=0))[:, None]
    if blank.any():
        notice(f"{matrix.where(int(np.argmax(blank)))}: the cell is empty, and is read as 0")


def _without_figures(grid: Grid, owners: Table, firms: Sequence[str]) -> Grid:
    """A matrix may stand in the table of firms, beside their figures."""
    if grid.stated.file != owners.grid.stated.file and grid.stated.file:
        figures = [owners.heading(column) for column in owners.numeric]
    else:
        figures = [x for k, x in enumerate(owners.headings) if x and k != owners.columns["name"]]
    for row in grid.cells[:HEADER_WITHIN]:
        is_firm = names.are_known(names.clean_all(row), firms)
        if is_firm[1:].sum() >= 2:
            return grid.take(slice(None), is_firm | ~np.isin(row, figures))
    return grid


def _of_shares(grid: Grid, corner: str) -> tuple[bool, bool]:
    """Whether a matrix holds shares and not amounts, and whether those are of equity."""
    stated, corner = grid.stated, squeeze(corner)
    kind = stated.constants.get("kind", "equity" if corner.startswith("equity") else "debt")
    if isinstance(stated.unit, str) and kind == "debt":
        return not as_unit(stated.unit).is_money, False
    return kind == "equity" or corner.startswith(("debtholding", "debtfraction")), kind == "equity"


def _read(grid: Grid, owners: Table, firms: Sequence[str], dialect: Dialect) -> LabelledMatrix:
    grid = _without_figures(grid, owners, firms)
    _refuse_a_list(grid, firms)
    return read_matrix(grid, firms, dialect, f"the columns {_HEADINGS}, or ")


def _from_matrix(
    matrix: LabelledMatrix, owners: Table, firms: Sequence[str], rows: str | None
) -> pd.DataFrame:
    grid = matrix.body
    share, equity = _of_shares(grid, matrix.corner)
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
            f"'equity_holdings' in the top left cell, or {grid.stated.advice(kind='equity')}",
        )
        if len(signs := numbers.currencies(matrix.body)) > 1:
            raise ValueError(f"{grid.source} has several currencies; convert them to one")
        for note in clauses([matrix.corner, *matrix.captions]):
            if note.changes("amount"):
                message = (
                    f"the cells are read as amounts lent, although the file says {note.text!r}"
                )
                notice(f"{grid.source}: {message}")
        factor = conversion(matrix.unit if grid.stated.unit else None, owners.money)
        if factor is None:
            owners.compare_unit(matrix.unit, signs, grid.source)
        values = values * (factor or 1)
    _point_out_gaps(matrix)
    i, j = np.nonzero(values)
    holder, issuer = matrix.rows[i], matrix.columns[j]
    if not lenders_in_rows(matrix, firms, rows, share and "kind" not in grid.stated.constants):
        holder, issuer = issuer, holder
    claim = np.full(len(i), EQUITY if equity else UNRANKED)
    return _entries(holder, issuer, claim, values[i, j], share)


def as_list(grid: Grid, owners: Table, firms: Sequence[str], dialect: Dialect) -> Table | None:
    """The list in ``grid``, or ``None`` for a matrix. Constants such as a date need a list, so a
    matrix that has any becomes one."""
    stated = grid.stated
    schema = HOLDINGS.with_headings(dialect.columns, grid)
    if replace(schema, constants={}).fits(grid) or {"lender", "borrower"} & set(stated.constants):
        return find_table(grid, HOLDINGS, dialect)
    if set(stated.constants) <= {"kind"}:
        return None
    matrix = _read(grid, owners, firms, dialect)
    found = _from_matrix(matrix, owners, firms, dialect.about(stated).rows)
    share, equity = _of_shares(grid, matrix.corner)
    columns = {
        "lender": np.array(firms, object)[found["holder"]],
        "borrower": np.array(firms, object)[found["issuer"]],
        "fraction" if share else "amount": found["size"],
    }
    constants = {**stated.constants, "kind": "equity" if equity else "debt"}
    listed = from_frame(pd.DataFrame(columns), grid.source)
    listed = replace(listed, stated=replace(stated, constants=constants, unit=None))
    return find_table(listed, HOLDINGS, replace(dialect, columns={}))


def _matrices(grids: Sequence[Grid], owners: Table, dialect: Dialect) -> list[pd.DataFrame]:
    """One choice of rows is for the loans. It is for shares only if there are no others."""
    firms = tuple(owners.text("name"))
    matrices = [_read(grid, owners, firms, dialect) for grid in grids]
    of_shares = [_of_shares(matrix.body, matrix.corner)[0] for matrix in matrices]
    found = []
    for matrix, shares in zip(matrices, of_shares, strict=True):
        stated, given = matrix.body.stated, dialect
        if shares and not all(of_shares) and dialect.rows == "borrowers" and not stated.rows:
            message = (
                f"{matrix.body.source}: --rows is for the loans, and not for these shares; if "
                f"their rows are the issuers too, {stated.advice(rows='issuers')}"
            )
            guess(stated, message)
        if shares and not all(of_shares):
            given = replace(dialect, rows=None)
        found.append(_from_matrix(matrix, owners, firms, given.about(stated).rows))
    return found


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
        missing = heading and HOLDINGS.spelt(column) not in (None, *mapped)
        if (
            missing
            and column not in dialect.elsewhere
            and HOLDINGS.spelt(column) not in owners.schema.own
        ):
            notice(f"no list of holdings has the heading {heading!r} to read as {column!r}")
    matrices = iter(_matrices([x for x in files if isinstance(x, Grid)], owners, dialect))
    for grid, file in zip(grids, files, strict=True):
        part = _from_list(file, owners, ranks, due) if isinstance(file, Table) else next(matrices)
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
