import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks._base import planner
from jaxgreeks.pricing.request import make_request
from jaxgreeks.risk import vmapped


@pytest.mark.slow
def test_sparse_networks_of_different_patterns_run_as_one_batch(monkeypatch):
    rng = np.random.default_rng(3)
    loans = 0.15 * (rng.random((8, 5, 5)) < 0.4) * (1 - np.eye(5))
    market, draws = jg.Market(np.ones(5), 0.2), {"key": jax.random.key(0), "paths": 256}
    alone = [jg.total_greeks(jg.Network(np.ones(5), x), market, **draws) for x in loans]
    calls = []
    monkeypatch.setattr(
        vmapped, "total_greeks", lambda *x, **y: calls.append(x) or jg.total_greeks(*x, **y)
    )
    networks = [jg.Network(np.ones(5), scipy.sparse.coo_array(x)) for x in loans]
    members = jg.stress.ensemble_greeks(networks, market, **draws).members
    assert len(calls) == 1
    for ours, expected in zip(members, alone, strict=True):
        np.testing.assert_allclose(ours.delta.value, expected.delta.value, rtol=1e-9)


def test_an_accelerator_takes_wider_chunks_than_a_cpu():
    request = make_request(jg.Network(np.ones(60)), jg.Market(1.0, 0.2), {"key": jax.random.key(0)})
    with planner.target(planner.Hardware(cpu=False, memory=80e9)):
        assert vmapped._chunk_size(request, 1000) >= 64
    assert vmapped._chunk_size(request, 1000) == 8
