"""Bayesian draws of the loans between the EBA banks."""

import time

import numpy as np

import jaxgreeks as jg
from benchmarks.common import EBA, NO_EBA, Rows


def run(samples: int = 100) -> Rows:
    if not EBA.is_dir():
        yield NO_EBA
        return
    totals = jg.io.BalanceSheets(EBA / "balance_sheets.csv").column("interbank_assets")
    start = time.perf_counter()
    links = jg.networks.bayesian(totals, totals, density=0.2, samples=samples) > 0
    seconds, n = time.perf_counter() - start, len(totals)
    shared = np.mean([np.sum(links[0] & other) for other in links[1:]]) / links[0].sum()
    yield f"{samples} Bayesian networks of the EBA banks, density 0.2", f"{seconds:.0f} s"
    yield "Their mean density", f"{links.sum() / samples / n / (n - 1):.3f}"
    yield "Loans that two of them have in common", f"{shared:.0%}"
