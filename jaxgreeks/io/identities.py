"""Figures that a table of firms states twice must agree."""

from dataclasses import replace

import numpy as np

from jaxgreeks._base.messages import first_few, notice
from jaxgreeks.io.layouts.table import Table
from jaxgreeks.io.layouts.unused import names_equity

_OF_ASSETS = 2e-3  # what rounding may leave, as a share of the firm's assets
_OF_EQUITY = 0.02


def stated(table: Table, column: str) -> np.ndarray:
    """A column that is only compared; NaN if it is absent or is not a plain amount."""
    try:
        return table.numbers(column, low=-np.inf, may_be_empty=True)
    except ValueError:
        return np.full(len(table), np.nan)


def _listed(table: Table, bad: np.ndarray, found: np.ndarray, given: np.ndarray) -> str:
    rows = zip(table.text("name")[bad], found[bad], given[bad], strict=True)
    return first_few(f"{name!r} ({ours:,.6g} against {theirs:,.6g})" for name, ours, theirs in rows)


def unread_equity(table: Table) -> dict[str, np.ndarray]:
    """The figures under other headings that name equity, unless the user has said which is."""
    if "equity" in table or "equity" in table.schema.own:
        return {}
    found = {}
    for heading, place in table.unread().items():
        if names_equity(heading):
            schema = replace(table.schema, own={**table.schema.own, "equity": heading})
            read = replace(table, columns=table.columns | {"equity": place}, schema=schema)
            found[heading] = stated(read, "equity")
    return found


def _differ(implied: np.ndarray, equity: np.ndarray, assets: np.ndarray) -> np.ndarray:
    return np.abs(implied - equity) > np.maximum(_OF_ASSETS * assets, _OF_EQUITY * np.abs(equity))


def check_identities(table: Table, debt: np.ndarray, lent: np.ndarray) -> None:
    """Compare total assets with their parts, and equity with assets less debt.

    Args:
        debt: Each firm's total debt.
        lent: Its claims on other firms at face value; NaN if it holds shares, which have none.
    """
    source, total = table.grid.source, stated(table, "total_assets")
    parts = stated(table, "external_assets") + lent
    if (bad := np.abs(parts - total) > _OF_ASSETS * total).any():
        notice(
            f"{source}: external assets plus loans to other firms differ from the total assets "
            f"for {_listed(table, bad, parts, total)}; the total is not used"
        )
    assets, equity = np.where(np.isnan(total), parts, total), stated(table, "equity")
    implied = assets - debt
    for heading, figures in unread_equity(table).items():
        if (bad := _differ(implied, figures, assets)).any():
            advice = (
                f"To take it from that equity, give --column {'equity=' + heading!r} --column debt="
            )
            notice(
                f"{source}: assets less debt contradicts the column {heading!r}, which is not "
                f"read, for {_listed(table, bad, implied, figures)}. The debt must be all that a "
                f"firm owes, deposits too. {advice if 'total_assets' in table else 'Check it'}"
            )
    bad = _differ(implied, equity, assets)
    if not bad.any():
        return
    heading = table.heading("equity")
    small, large = np.sort(np.abs([implied, equity]), axis=0)
    far = bad & ((implied * equity < 0) | (large > 2 * small))
    # Beside its volatility, and with no market value, equity may be one; it need not agree then.
    may_be_market = "equity_volatility" in table and "market_cap" not in table
    if far.any() and not may_be_market:
        raise ValueError(
            f"{source}: assets less debt contradicts the column {heading!r} for "
            f"{_listed(table, far, implied, equity)}. The debt must be all that a firm owes, "
            "deposits too. Correct it, or set one column aside, as with --column debt= or "
            "--column equity="
        )
    notice(
        f"{source}: assets less debt differs from the column {heading!r} for "
        f"{_listed(table, bad, implied, equity)}; the assets and the debt are used as they stand"
    )
