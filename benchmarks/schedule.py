"""Twelve monthly dates on the EBA banks, against the same model in plain NumPy."""

import runpy
import sys
from functools import partial

import jax
import numpy as np

import jaxgreeks as jg
from benchmarks.common import EBA, NO_EBA, Rows, eba, in_new_process, race, seconds

DATES = np.arange(1, 13) / 12
BASELINE = EBA.parents[1] / "tools/schedule.py"
RECOVERY = {"recovery_external": 0.9, "recovery_interbank": 0.9}


def _ours(paths: int) -> partial:
    system = eba(**RECOVERY)
    assert system is not None
    return partial(
        jg.term_structure, *system, jg.Schedule(DATES), key=jax.random.key(0), paths=paths
    )


def microseconds(paths: int) -> float:
    """The warm time for each path, with total Greeks."""
    return 1e6 * race({"ours": _ours(paths)}, rounds=3)["ours"] / paths


def _baseline(paths: int) -> tuple[float, np.ndarray]:
    """Its microseconds, and its variance in the total Deltas of value, for each path."""
    network, market = _ours(paths).args[:2]
    tool, loans = runpy.run_path(str(BASELINE)), np.asarray(network.debt_holdings)
    case = RECOVERY | {"dates": DATES, "rate": 0.0, "barrier": 1.0, "due": [11], "rank": [0]}
    case |= {"debt": [network.debt], "debt_holdings": [loans], "equity_holdings": 0 * loans}
    case |= {"spot": market.spot, "volatility": market.volatility, "correlation": 0.5}
    samples = []

    def batch() -> None:
        growth, score, _ = tool["draw"](case, 256, np.random.default_rng(len(samples)))
        paid = tool["run"](case, growth)
        value = paid["equity"].sum(axis=1) + paid["debt"].sum(axis=(1, 2))
        samples.append((value - value.mean())[:, None] * score)

    times = [seconds(batch) for _ in range(paths // 256)]  # small batches suit its cache best
    return 1e6 * float(np.median(times)) / 256, np.vstack(samples).var(axis=0)


def run(paths: int = 8192) -> Rows:
    if not (EBA.is_dir() and BASELINE.is_file()):
        yield NO_EBA
        return
    theirs, variance = _baseline(paths // 4)
    (other,) = in_new_process(__name__, paths, JAXGREEKS_SOLVER="jax", JAX_ENABLE_X64="1")
    yield "EBA banks, 12 dates: plain NumPy, for each path", f"{theirs:,.0f} µs"
    for solver, ours in (("default solver", microseconds(paths)), ("JAX solver", other)):
        yield (
            f"The same with total Greeks, {solver}",
            f"{ours:,.0f} µs, {theirs / ours:.1f} times faster",
        )
    ratio = variance / (paths * np.asarray(_ours(paths)().stderr.delta.value) ** 2)
    yield (
        "Variance for each path in the total Deltas",
        f"{np.median(ratio):,.0f} times less for the median bank; at least {ratio.min():,.0f}",
    )


if __name__ == "__main__":
    print([microseconds(int(sys.argv[1]))])
