"""All Greeks of a book of 100 CDS and three tranches on the EBA banks, against bumping."""

import os
import sys
from functools import partial

import equinox as eqx
import jax
import numpy as np

import jaxgreeks as jg
from benchmarks.common import NO_EBA, Rows, eba, in_new_process, peak_gigabytes, race, seconds
from jaxgreeks import contracts

KEYS = jax.random.split(jax.random.key(0), 8)
BUMP = 0.003  # of a spot: a tenth of its standard deviation
BUMPED = 8  # spots, spread evenly over the order of their Deltas


def _task() -> tuple[object, jg.Network, jg.Market]:
    network, market = eba(recovery_external=0.6, recovery_interbank=0.6)
    swaps = contracts.CDS(network, range(100), spread=0.01)
    tranches = contracts.Tranche(network, [0, 0.03, 0.07], [0.03, 0.07, 0.15])

    def book(assets: jax.Array, cleared: contracts.DatedClearing) -> jax.Array:
        return swaps(assets, cleared).sum() + 10 * tranches(assets, cleared).sum()

    return book, network, market


def _measure(paths: int) -> list[float]:
    """The first call, a warm one, that in prices, and the most memory."""
    task = _task()
    price, greeks = (
        partial(f, *task, key=KEYS[0], paths=paths) for f in (contracts.price, contracts.greeks)
    )
    first = seconds(greeks)
    times = race({"price": price, "greeks": greeks}, 3, warm=["greeks"])
    return [first, times["greeks"], times["greeks"] / times["price"], peak_gigabytes()]


def _against_bumping() -> str:
    """Central differences on common paths, with as many paths as the same error would take."""
    book, network, market = _task()
    price = partial(contracts.price, book, network)
    greeks = partial(contracts.greeks, book, network, market)
    ours = np.array([greeks(key=key).delta for key in KEYS])
    order = np.argsort(ours.mean(axis=0) * market.spot)
    chosen = order[np.linspace(0, 99, BUMPED).astype(int)]

    def bumped(asset: int, key: jax.Array) -> float:
        step = BUMP * market.spot[asset]
        up, down = (
            price(eqx.tree_at(lambda m: m.spot, market, market.spot.at[asset].add(x)), key=key)
            for x in (step, -step)
        )
        return (up - down) / (2 * step)

    theirs = np.array([[bumped(asset, key) for asset in chosen] for key in KEYS])
    noisier = np.median(theirs.var(axis=0) / ours[:, chosen].var(axis=0))
    times = race(
        {"price": partial(price, market, key=KEYS[0]), "ours": partial(greeks, key=KEYS[0])}, 3
    )
    inputs = 2 * network.n_assets + 3 + np.count_nonzero(network.debt_holdings)
    slower = 2 * inputs * times["price"] / times["ours"]
    return (
        f"{slower:,.0f} times slower for {inputs:,} inputs; with {noisier:.1f} times the variance "
        f"in the median Delta, {slower * noisier:,.0f} times at equal error"
    )


def run() -> Rows:
    if eba() is None:
        yield NO_EBA
        return
    memory = {}
    for solver in (os.environ.get("JAXGREEKS_SOLVER", ""), "jax"):
        first, warm, prices, memory[solver] = in_new_process(
            __name__, 4096, JAXGREEKS_SOLVER=solver
        )
        yield (
            f"All Greeks of the book, {solver or 'default'} solver",
            f"first call {first:.0f} s, then {warm:.2f} s, or {prices:.1f} prices",
        )
    least, most = next(iter(memory.values())), in_new_process(__name__, 65536)[-1]
    yield "Peak memory with 4,096 and 65,536 paths", f"{least:.2f} and {most:.2f} GB"
    yield "Bumping each input", _against_bumping()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(_measure(int(sys.argv[1])))
