"""Time to a given error in total Delta, against Optimistix with plain sampling."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxgreeks as jg
from benchmarks.baselines import optimistix_delta
from benchmarks.common import NO_EBA, Rows, eba, paper_market, paper_network, race, seconds

TARGET, BLOCK = 1e-4, 4096

Estimate = Callable[[jax.Array], jax.Array]


def _ours(network: jg.Network, market: jg.Market, paths: int) -> Estimate:
    return lambda key: jg.total_greeks(network, market, key=key, paths=paths).delta.value


def _peer(network: jg.Network, market: jg.Market, correlation: float) -> Estimate:
    """One block of paths."""
    delta = optimistix_delta(network, market.volatility, correlation, BLOCK)
    return partial(jax.jit(delta), market.spot)


def _over_seeds(estimate: Estimate, seeds: int) -> tuple[np.ndarray, float]:
    """The estimates, and their median warm time."""
    found: list[np.ndarray] = []
    keys = jax.random.split(jax.random.key(1), seeds)
    times = [seconds(lambda key=key: found.append(np.asarray(estimate(key)))) for key in keys]
    return np.array(found), float(np.median(times[1:]))


def _against_optimistix(network: jg.Network, market: jg.Market, correlation: float) -> str:
    """The peer's time is that of one block, times the blocks that its variance calls for."""
    key, peer = jax.random.key(0), _peer(network, market, correlation)
    results = (jg.total_greeks(network, market, key=key, paths=BLOCK << k) for k in range(11))
    result = next(x for x in results if x.stderr.delta.value.max() <= TARGET)
    theirs, _ = _over_seeds(peer, 50)
    assert np.allclose(theirs.mean(axis=0), result.delta.value, rtol=0, atol=theirs.std(0).max())
    blocks = theirs.var(axis=0, ddof=1).max() / TARGET**2
    runs = {"ours": partial(_ours(network, market, result.paths), key), "peer": partial(peer, key)}
    times = race(runs, 2, warm=["peer"])
    ours, peers = times["ours"], blocks * times["peer"]
    return (
        f"{ours:.2g} s with {result.paths:,} paths; Optimistix {peers:,.0f} s with "
        f"{blocks * BLOCK:.2g}; **{peers / ours:,.0f}** times faster"
    )


def _alone(network: jg.Network, market: jg.Market, paths: int, seeds: int) -> str:
    found, time = _over_seeds(_ours(network, market, paths), seeds)
    variance = found.var(axis=0, ddof=1)
    return (
        f"{paths:,} paths in {time:.2g} s; scatter over {seeds} seeds {variance.mean() ** 0.5:.2g} "
        f"in root mean square, {np.median(variance) ** 0.5:.2g} for the median firm"
    )


def run() -> Rows:
    yield "Paper's network", _against_optimistix(paper_network(), paper_market(0.7), 0)
    if banks := eba():
        yield "EBA banks", _against_optimistix(*banks, 0.5)
    else:
        yield NO_EBA
    large = paper_network(20_000, degree=5, sparse=True)
    yield "20,000 firms", _alone(large, jg.Market(0.7, 0.4, correlation=0.3), 1024, 3)
