"""The profit of a book of US bonds and CDS in each quarter, explained by its Greeks in quotes."""

import jax
import numpy as np
import pandas as pd

import jaxgreeks as jg
from benchmarks.common import Rows
from benchmarks.us_firms import DATA, NO_DATA, debts, published

FIRMS = ["LEH", "MS", "C"]
DAYS = pd.date_range("2006-12-31", "2008-06-30", freq="QE")
FACE, HEDGED = 100.0, 50.0  # of each firm's bonds, and the notional of protection on it


def run() -> Rows:
    if not DATA.is_dir():
        yield NO_DATA
        return
    # The debts and the rate stay those of the first day, so that only the quotes move.
    network = jg.Network(debts(DAYS[0].date())[FIRMS], recovery_external=0.4)
    terms = {"rate": published("rates.csv", DAYS)["rate"].iloc[0], "maturity": 5}
    equity, spreads = (published(x, DAYS)[FIRMS] for x in ("market_caps.csv", "cds.csv"))
    quotes = np.stack([equity, spreads / 1e4], axis=1)
    bonds, swaps = jg.contracts.Bond(network, FIRMS), jg.contracts.CDS(network, FIRMS, 0.002, 0.4)

    def book(assets: jax.Array, cleared: jg.contracts.DatedClearing) -> jax.Array:
        return FACE / network.debt @ bonds(assets, cleared) + HEDGED * swaps(assets, cleared).sum()

    def value(quotes: jax.Array) -> jax.Array:
        market = jg.calibration.implied_market(network, quotes[0], cds_spread=quotes[1], **terms)
        return jg.contracts.price(book, network, market, key=jax.random.key(0), paths=65536)

    values, slopes = map(np.array, zip(*map(jax.value_and_grad(value), quotes), strict=True))
    for k, (profit, move) in enumerate(zip(np.diff(values), np.diff(quotes, axis=0), strict=True)):
        shares, credit = (slopes[k] * move).sum(axis=1)
        both_ends = ((slopes[k] + slopes[k + 1]) / 2 * move).sum()
        yield (
            f"The quarter to {DAYS[k + 1].date()}",
            f"profit {profit:.3f}; explained {shares + credit:.3f}, of which shares {shares:.3f}; "
            f"by the mean of the Greeks at both ends {both_ends:.3f}",
        )
