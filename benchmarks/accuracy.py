"""Error per path of the default estimator, and how honest its standard errors are."""

from functools import partial

import jax
import numpy as np

import jaxgreeks as jg
from benchmarks.common import NO_EBA, Rows, eba, paper_market, paper_network, race

SEEDS, PATHS = 100, 4096


def _figures(result: jg.Greeks, network: jg.Network) -> dict[str, np.ndarray]:
    return {
        "total Delta": np.asarray(result.delta.value),
        "debt prices": np.asarray(result.price.debt / network.debt),
        "equity prices": np.asarray(result.price.equity / network.debt),
        "total vega": np.asarray(result.vega.value / network.debt),
        "default probabilities": np.asarray(result.default_probability),
    }


def _study(label: str, network: jg.Network, market: jg.Market) -> Rows:
    estimate = partial(jg.total_greeks, network, market, paths=PATHS)
    keys = jax.random.split(jax.random.key(0), SEEDS + 1)
    runs = [estimate(key=key) for key in keys[1:]]
    plain = [_figures(estimate(key=key, sampling="plain"), network) for key in keys[1:]]
    long_run = estimate(key=keys[0], paths=2**18)
    truth, doubt = _figures(long_run, network), _figures(long_run.stderr, network)
    times = race({s: partial(estimate, key=keys[0], sampling=s) for s in ("sobol", "plain")}, 3)
    yield (
        f"{label}: time of a run against plain sampling",
        f"{times['sobol'] / times['plain']:.1f} x",
    )
    for name, exact in truth.items():
        found = np.array([_figures(run, network)[name] for run in runs])
        errors = np.array([_figures(run.stderr, network)[name] for run in runs])
        baseline = np.array([figures[name] for figures in plain])
        by_firm = baseline.var(axis=0).sum() / found.var(axis=0).sum()
        of_mean = baseline.mean(axis=1).var() / found.mean(axis=1).var()
        reported = np.sqrt((errors**2).mean(axis=0).sum() / found.var(axis=0, ddof=1).sum())
        covered = np.mean(np.abs(found - exact) <= 1.96 * np.hypot(errors, doubt[name]))
        yield (
            f"{label}, {name}",
            f"variance / {by_firm:,.0f} by firm, / {of_mean:,.0f} for the mean; reported error "
            f"{reported:.2f} x scatter; covers {covered:.1%}",
        )
    exact = truth["default probabilities"]
    firm = np.argmin(np.abs(np.log(exact + 1e-300) - np.log(1e-6)))
    found = np.array([run.default_probability[firm] for run in runs])
    yield (
        f"{label}, the default probability nearest 1e-6",
        f"{exact[firm]:.1e}, with a scatter of {found.std() / exact[firm]:.0%}",
    )


def run() -> Rows:
    yield from _study("Paper's network", paper_network(), paper_market(0.7))
    banks = eba()
    yield from [NO_EBA] if banks is None else _study("EBA banks", *banks)
