"""Time per path, on given draws."""

from collections.abc import Callable
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import jaxgreeks as jg
from benchmarks.baselines import (
    assert_agrees,
    for_claims,
    for_values,
    numpy_delta,
    optimistix_greeks,
)
from benchmarks.common import NO_EBA, SPOTS, Rows, eba, paper_market, paper_network, race, seconds


def _normals(assets: int, paths: int = 700) -> jax.Array:
    return jnp.asarray(np.random.default_rng(1).standard_normal((paths, assets)))


def _against_baselines(function: Callable[..., jg.Greeks]) -> Rows:
    name, network, normals = function.__name__, paper_network(), _normals(60)
    holdings, totals = jnp.asarray(network.debt_holdings), function is jg.total_greeks
    ours: dict[str, Callable[..., jg.Greeks]] = {
        "direct call": lambda market, z: function(network, market, normals=z)
    }
    ours["under `jit`"] = jax.jit(ours["direct call"])
    first = seconds(partial(ours["direct call"], paper_market(0.7), normals))
    yield f"`{name}`: first call, with compilation", f"{first:.1f} s"
    # An exported program always runs the JAX solver.
    portable = jax.export.export(jax.jit(lambda *a: jax.tree.leaves(ours["direct call"](*a))))
    portable = jax.jit(portable(paper_market(0.7), normals).call)
    theirs = {
        "Optimistix on n values": optimistix_greeks(for_values, holdings, totals),
        "Optimistix on 2n claims": optimistix_greeks(for_claims, holdings, totals),
    }

    table = []
    for spot in SPOTS:
        market = paper_market(spot)
        parameters = (market.spot, market.volatility, market.rate, market.maturity)
        runs = {way: partial(run, market, normals) for way, run in ours.items()}
        runs |= {way: partial(run, parameters, normals) for way, run in theirs.items()}
        for way, baseline in product(ours, theirs):
            assert_agrees(runs[way](), runs[baseline]())
        times = race(runs | {"JAX solver": partial(portable, market, normals)})
        if not totals:
            delta = runs["direct call"]().delta
            by_path = partial(numpy_delta, np.asarray(holdings), spot, np.asarray(normals))
            np.testing.assert_allclose([delta.equity, delta.debt], by_path(), atol=1e-9)
            times["NumPy by path, Delta only"] = seconds(by_path)
        table.append(times)
    for way in table[0]:
        yield f"`{name}`, {way}", ", ".join(f"{1e3 * row[way]:.1f}" for row in table) + " ms"
    for baseline in theirs:
        ratios = {
            way: gmean([row[baseline] / row[way] for row in table]) for way in [*ours, "JAX solver"]
        }
        figures = "; ".join(f"**{ratio:.1f}** {way}" for way, ratio in ratios.items())
        yield f"`{name}`: speed-up over {baseline}", figures


def _other_networks() -> Rows:
    owed = paper_network().debt_holdings
    owned = jg.networks.erdos_renyi(60, degree=3, weight=0.3, seed=1)
    cases = {
        "Paper's network, spot 0.7": (paper_network(), paper_market(0.7)),
        "The same with equity holdings of 0.3": (jg.Network(1.0, owed, owned), paper_market(0.7)),
        "EBA banks, dense": eba(),
    }
    for label, case in cases.items():
        if case is None:
            yield NO_EBA
            continue
        normals = _normals(case[0].n_assets)
        functions = (jg.price, jg.total_greeks, jg.greeks)
        times = race({f.__name__: partial(f, *case, normals=normals) for f in functions})
        listed = "; ".join(f"`{name}` {1e3 * t:.1f} ms" for name, t in times.items())
        yield (
            label,
            f"{listed}; all total Greeks cost {times['total_greeks'] / times['price']:.1f} prices",
        )


def run() -> Rows:
    yield from _against_baselines(jg.total_greeks)
    yield from _against_baselines(jg.greeks)
    yield from _other_networks()
