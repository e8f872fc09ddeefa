"""Fire sales in tables and words, for the command and the report."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.report import summary, text
from jaxgreeks.stress import FireSales, StressResult

MEANINGS = {
    "Held, Sold": "the firms' securities and sales in each market, at today's prices",
    "Discount %": "the fall in that market's price",
}


def _market_names(sales: FireSales) -> list[str]:
    return list(sales.markets or map(str, range(sales.securities.shape[1])))


def sold_frame(result: StressResult, sales: FireSales, firms: Any) -> pd.DataFrame:
    """What each firm sold in each market."""
    return pd.DataFrame(np.asarray(result.sold), firms, _market_names(sales))


def markets_frame(result: StressResult, sales: FireSales) -> pd.DataFrame:
    """What is held and sold in each market, and its discount."""
    columns = {
        "held": np.sum(sales.securities, axis=0),
        "sold": np.sum(np.asarray(result.sold), axis=0),
        "discount": np.asarray(result.discount),
    }
    return pd.DataFrame(columns, pd.Index(_market_names(sales), name="market"))


def market_columns(markets: pd.DataFrame) -> dict[str, list[str]]:
    """The columns of :func:`markets_frame` as text."""
    return {
        "Held": text.amounts(markets["held"]),
        "Sold": text.amounts(markets["sold"]),
        "Discount %": text.amounts(100 * markets["discount"], 3),
    }


def sellers(sold: pd.DataFrame, most: int | None) -> tuple[list[str], dict[str, list[str]]]:
    """The firms that sold most, and their sales in each market as text."""
    total = sold.sum(axis=1)
    largest = sold.loc[total[total > 0].sort_values(ascending=False).index[:most], sold.any()]
    cells = np.reshape(text.amounts(largest.to_numpy().ravel()), largest.shape)
    return list(map(str, largest.index)), dict(zip(largest, cells.T.tolist(), strict=True))


def remarks(result: StressResult, sales: FireSales, debt: Any, equilibrium: str) -> list[str]:
    """What a reader could miss: sales that owe nothing to the shock, and other equilibria."""
    worth, found = np.asarray(result.initial_net_worth), []
    total = worth + np.atleast_2d(debt).sum(axis=0)
    above = (total > np.asarray(sales.max_leverage) * worth * (1 + 1e-9)) & np.any(
        sales.securities, 1
    )
    if above.any():
        found.append(
            f"{above.sum():,} of {len(worth):,} firms are above the leverage limit before any "
            "shock, and would sell without it"
        )
    if result.equilibria_differ:
        other = "worst" if equilibrium == "best" else "best"
        found.append(
            f"there are several equilibria: this is the {equilibrium}, and the {other} differs"
        )
    return found


def leverage_text(sales: FireSales) -> str:
    """When firms sell."""
    return f"firms sell above a leverage of {summary.span(np.asarray(sales.max_leverage))}"


def sales_text(markets: pd.DataFrame, sold: pd.DataFrame) -> str:
    """Each market's discount, and who sold what."""
    count = int(sold.any(axis=1).sum())
    if not count:
        return "No firm sells securities."
    total = sold.sum(axis=1)
    note = (
        f"{count:,} of {len(sold):,} firms sell securities, and {total.idxmax()} sells most: "
        f"{text.figure(total.max())}."
    )
    markets = markets.sort_values("discount", ascending=False, kind="stable")
    parts = [text.table(list(markets.index), market_columns(markets), heading="Market")]
    if count > (text.limit() or count):
        note += " --all shows each firm's sales."
    else:
        parts.append(text.table(*sellers(sold, None), heading="Seller"))
    return text.join(text.paragraph(note), *parts, text.legend(MEANINGS))
