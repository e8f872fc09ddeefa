"""Total Greeks with the default sampling, on the work that users run: time, cost and variance."""

import os
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxgreeks as jg
from benchmarks.baselines import optimistix_delta
from benchmarks.common import Rows, eba, in_new_process, paper_network, race, seconds

KEYS = jax.random.split(jax.random.key(0), 8)
BATCH_PATHS = 1024


class Workload(NamedTuple):
    """One market at the default paths, or a batch of them at fewer."""

    network: jg.Network
    spot: np.ndarray
    volatility: float
    correlation: float | None = None

    def market(self, spot: np.ndarray) -> jg.Market:
        return jg.Market(spot, self.volatility, correlation=self.correlation)

    def of_key(self, function: Callable[..., object]) -> Callable[[jax.Array], object]:
        if self.spot.ndim == 1:
            return lambda key: function(self.network, self.market(self.spot), key=key)

        def member(spot: np.ndarray, key: jax.Array) -> object:
            return function(self.network, self.market(spot), key=key, paths=BATCH_PATHS)

        return partial(jax.jit(jax.vmap(member, (0, None))), self.spot)


def _paper(rng: np.random.Generator) -> Workload:
    spot = rng.uniform(0.3, 1.3, (256, 1)) * rng.uniform(0.95, 1.05, (256, 60))
    return Workload(paper_network(sparse=True), spot, 0.4)


def _banks(rng: np.random.Generator) -> Workload:
    network, market = eba()
    falls = rng.uniform(0, 0.05, (32, 1)) * rng.uniform(0.5, 1.5, (32, network.n_firms))
    return Workload(network, np.asarray(market.spot) * (1 - falls), 0.03, 0.5)


def _costs(_: np.random.Generator) -> Workload:
    network, market = eba(recovery_external=0.6, recovery_interbank=0.6)
    return Workload(network, np.asarray(market.spot), 0.03, 0.5)


def _stakes(rng: np.random.Generator) -> Workload:
    draw = partial(jg.networks.erdos_renyi, 100, degree=3)
    loans, stakes = draw(weight=0.3, seed=0), draw(weight=0.2, seed=1)
    holdings = map(scipy.sparse.csr_array, (loans, stakes))
    network = jg.Network(1.0, *holdings, recovery_external=0.6, recovery_interbank=0.6)
    return Workload(network, rng.uniform(1.1, 1.3, 100) - loans.sum(axis=1), 0.12, 0.3)


WORKLOADS = {
    "The paper's network, 256 markets": _paper,
    "EBA banks, 32 markets": _banks,
    "EBA banks, recoveries of 0.6": _costs,
    "100 firms with stakes, recoveries of 0.6": _stakes,
}


def _measure(work: Workload) -> list[float]:
    """The first call, a warm one, and that in prices."""
    greeks, price = work.of_key(jg.total_greeks), work.of_key(jg.price)
    first = seconds(partial(greeks, KEYS[0]))
    times = race(
        {"greeks": partial(greeks, KEYS[0]), "price": partial(price, KEYS[0])}, 2, warm=["greeks"]
    )
    return [first, times["greeks"], times["greeks"] / times["price"]]


def _against_optimistix(work: Workload) -> str:
    """The peer runs every eighth market, at the same paths, and so does the engine here."""
    work = work._replace(spot=work.spot[::8])
    delta = optimistix_delta(work.network, work.volatility, work.correlation or 0, BATCH_PATHS)
    peer = partial(jax.jit(lambda x, key: jax.lax.map(partial(delta, key=key), x)), work.spot)
    ours = work.of_key(lambda *given, **options: jg.total_greeks(*given, **options).delta.value)
    mine, theirs = (np.array([run(key) for key in KEYS]) for run in (ours, peer))
    assert np.all(np.abs(mine.mean(0) - theirs.mean(0)) < 3 * theirs.std(0).max())
    times = race({"ours": partial(ours, KEYS[0]), "peer": partial(peer, KEYS[0])}, 3)
    faster, quieter = times["peer"] / times["ours"], theirs.var(0).mean() / mine.var(0).mean()
    return f"**{faster:.0f}** times faster for each path, with {quieter:,.0f} times less variance"


def run() -> Rows:
    for name, make in WORKLOADS.items():
        if name.startswith("EBA") and eba() is None:
            yield name, "skipped: set EBA_DATA"
            continue
        for solver in (os.environ.get("JAXGREEKS_SOLVER", ""), "jax"):
            first, warm, prices = in_new_process(__name__, name, JAXGREEKS_SOLVER=solver)
            yield (
                f"{name}, {solver or 'default'} solver",
                f"first call {first:.1f} s, then {warm:.2f} s, or {prices:.1f} prices",
            )
        work = make(np.random.default_rng(0))
        if work.network.recovery_external is None:  # else the peer's Greeks are biased
            yield f"{name}, against Optimistix", _against_optimistix(work)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", RuntimeWarning)
    print(_measure(WORKLOADS[sys.argv[1]](np.random.default_rng(0))))
