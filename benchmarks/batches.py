"""Batches by ``jax.vmap``: speed against Optimistix, memory, and the EBA banks on both solvers."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgreeks as jg
from benchmarks.baselines import assert_agrees, for_values, optimistix_greeks
from benchmarks.common import (
    NO_EBA,
    Rows,
    eba,
    in_new_process,
    paper_network,
    peak_gigabytes,
    race,
    seconds,
)

KEY = jax.random.key(0)


def _markets(count: int) -> jg.Market:
    """They differ in spots and volatilities, and run from deep distress to calm."""
    rng = np.random.default_rng(0)
    spot = rng.uniform(0.3, 1.2, (count, 1)) * rng.uniform(0.9, 1.1, (count, 60))
    return jax.vmap(jg.Market)(spot, rng.uniform(0.3, 0.5, (count, 60)))


def _against_optimistix(function: Callable[..., jg.Greeks]) -> Rows:
    network, markets, totals = paper_network(), _markets(256), function is jg.total_greeks
    normals = jax.random.normal(KEY, (700, 60))
    peer = optimistix_greeks(for_values, jnp.asarray(network.debt_holdings), totals)
    peer_batch = jax.jit(lambda parameters, z: jax.lax.map(lambda p: peer(p, z), parameters))
    parameters = (markets.spot, markets.volatility, markets.rate, markets.maturity)
    given = jax.jit(jax.vmap(lambda m, z: function(network, m, normals=z), (0, None)))
    runs = {"ours": partial(given, markets, normals)}
    assert_agrees(runs["ours"](), peer_batch(parameters, normals), axis=1)

    times = race(runs | {"peer": partial(peer_batch, parameters, normals)}, 1, warm=["peer"])
    yield (
        f"`{function.__name__}`, 256 markets, 700 given draws",
        f"{times['ours']:.2f} s; Optimistix {times['peer']:.1f} s; "
        f"**{times['peer'] / times['ours']:.0f}** times faster",
    )


def _networks(count: int) -> jg.Network:
    draw = partial(jg.networks.erdos_renyi, 60, degree=3, weight=0.6)
    return jax.vmap(partial(jg.Network, 1.0))(np.stack([draw(seed=k) for k in range(count)]))


def _totals(network: jg.Network, market: jg.Market) -> jg.Greeks:
    return jg.total_greeks(network, market, key=KEY, paths=1024)


def _gradient(markets: jg.Market) -> jg.Market:
    prices = jax.vmap(partial(jg.price, paper_network(), key=KEY, paths=1024))
    return jax.grad(lambda markets: prices(markets).value.sum())(markets)


MEMORY: dict[str, tuple[int, Callable[[int], Any]]] = {
    "`total_greeks` over markets": (
        3000,
        lambda n: jax.vmap(_totals, (None, 0))(paper_network(), _markets(n)),
    ),
    "`total_greeks` over dense networks": (
        1000,
        lambda n: jax.vmap(_totals, (0, None))(_networks(n), jg.Market(0.7, 0.4)),
    ),
    "The gradient of a batch of prices": (2000, lambda n: _gradient(_markets(n))),
}


def _memory() -> Rows:
    for label, (count, _) in MEMORY.items():
        (peak,) = in_new_process(__name__, "memory", label, count)
        yield f"{label}, {count:,} members at 1,024 paths", f"peak {peak:.2f} GB"


def _shocked_banks() -> list[float]:
    """Each bank loses up to 4% of its external assets, differently in each of 1,000 markets."""
    network, market = eba()
    spots = market.spot * (1 - np.random.default_rng(0).uniform(0, 0.04, (1000, network.n_firms)))

    def totals(spot: Any) -> jg.Greeks:
        return _totals(network, jg.Market(spot, market.volatility, correlation=market.correlation))

    compiled, results = jax.jit(jax.vmap(totals)).lower(spots).compile(), []
    time = seconds(lambda: results.append(compiled(spots)) or results)
    gap = 0.0
    for member in (0, 499, 999):
        pairs = zip(*map(jax.tree.leaves, (results[0], totals(spots[member]))), strict=True)
        gap = max(gap, *(np.abs(x[member] - y).max() / (1 + np.abs(y).max()) for x, y in pairs))
    assert gap < 1e-9
    return [time, float(gap)]


def _banks() -> Rows:
    if eba() is None:
        yield NO_EBA
        return
    for solver in ("", "jax"):
        time, gap = in_new_process(__name__, "banks", JAXGREEKS_SOLVER=solver)
        yield (
            f"EBA banks, 1,000 markets at 1,024 paths, {'JAX' if solver else 'default'} solver",
            f"{time:.1f} s; within {gap:.0e} of single calls",
        )


def run() -> Rows:
    yield from _against_optimistix(jg.total_greeks)
    yield from _against_optimistix(jg.greeks)
    yield from _memory()
    yield from _banks()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1] == "banks":
        print(_shocked_banks())
    else:
        jax.block_until_ready(MEMORY[sys.argv[2]][1](int(sys.argv[3])))
        print([peak_gigabytes()])
