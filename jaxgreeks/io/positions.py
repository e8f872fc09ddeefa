"""A portfolio from a table of positions."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxgreeks._base.messages import notice
from jaxgreeks.io.cells import names
from jaxgreeks.io.cells.grid import Dialect, Grid, Source, read_grid
from jaxgreeks.io.holdings import has_holdings
from jaxgreeks.io.layouts.schema import Schema
from jaxgreeks.io.layouts.table import find_table
from jaxgreeks.io.layouts.totals import without_totals
from jaxgreeks.model.network import Network

if TYPE_CHECKING:
    from jaxgreeks.hedging.books import Portfolio

POSITIONS = Schema(
    text={"name": ("firm", "issuer"), "kind": (), "rank": ("seniority",)}, numeric={"fraction": ()}
)


def _has_positions(grid: Grid, dialect: Dialect) -> bool:
    schema = POSITIONS.with_headings(dialect.columns, grid)
    return schema.fits(grid, "fraction") and not has_holdings(grid, dialect)


def read_portfolio(
    positions: Source,
    network: Network,
    *,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
    columns: Mapping[str, str] | None = None,
) -> "Portfolio":
    """Read a file or DataFrame with the columns ``name``, ``kind`` and ``fraction``.

    ``kind`` is ``equity``, ``debt`` or ``assets``, and ``fraction`` the share held of that firm's
    whole issue or external assets, negative if short. An optional ``rank``, from 1, picks one rank
    of debt. Repeated positions are summed. The other arguments are those of
    :class:`BalanceSheets`.
    """
    from jaxgreeks.hedging.books import Portfolio  # it loads Optax, which other readers do not need

    if network.names is None or network.asset_holdings is not None:
        raise ValueError("positions are matched by name, so each named firm needs its own asset")
    dialect = Dialect(encoding, decimal, columns or {})
    grid, _ = read_grid(positions, dialect, "positions", lambda x: _has_positions(x, dialect))
    table = find_table(grid, POSITIONS, dialect)
    if table is not None:
        table = without_totals(table, "name", firms=network.names)
    if table is None or not len(table):
        raise ValueError(f"{grid.source} needs the header 'name,kind,fraction' and a row below it")
    firm = names.positions(table.text("name"), network.names, table.where("name"))
    kind = np.array([cell.lower() for cell in table.text("kind")], dtype=object)
    known = np.isin(kind, ["equity", "debt", "assets"])
    table.refuse("kind", ~known, "must be 'equity', 'debt' or 'assets'")
    fraction = table.numbers("fraction", low=-np.inf)
    largest = int(np.abs(fraction).argmax())
    if abs(fraction[largest]) > 1:
        notice(
            f"{table.where('fraction')(largest)}: the position is read as {fraction[largest]:,.0%} "
            "of all there is; a fraction is a share such as 0.1 or 10%, not an amount"
        )

    ranks = network.debt.size // network.n_firms
    rank = table.ranks(ranks)
    table.refuse("rank", (rank > 0) & (kind != "debt"), "is a rank, which only debt has")
    if len(set(zip(firm, kind, rank, strict=True))) < len(table):
        notice(f"{grid.source}: repeated positions are summed")

    def held(rows: np.ndarray) -> np.ndarray:
        return np.bincount(firm[rows], fraction[rows], network.n_firms)

    debt = [held((kind == "debt") & np.isin(rank, (0, i + 1))) for i in range(ranks)]
    return Portfolio(
        network,
        equity=held(kind == "equity"),
        debt=np.reshape(debt, network.debt.shape),
        assets=held(kind == "assets"),
    )
