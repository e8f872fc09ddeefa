"""Memory, devices and portability."""

import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks._base import memory
from jaxgreeks.clearing.layout import tables
from jaxgreeks.model.sparse import pattern_of
from tests.cases import KEY, assert_trees_close, market, mixed, shares


def test_memory_under_grad_does_not_grow_with_paths():
    def scratch(paths):
        def system(m):
            return jg.price(mixed(), m, key=KEY, paths=paths, sampling="plain").value.sum()

        compiled = jax.jit(jax.grad(system)).lower(market()).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert scratch(2**20) < 1.2 * scratch(2**16)


@pytest.mark.parametrize(
    ("function", "alternative"),
    [(jg.greeks, "total_greeks"), (jg.second_order_greeks, "direction")],
)
def test_what_cannot_fit_is_refused(function, alternative):
    network = jg.Network(1.0, 0.5 * scipy.sparse.eye_array(100_000, k=1))
    with pytest.raises(ValueError, match=f"100,000.*GB.*{alternative}"):
        function(network, jg.Market(1.0, 0.2, correlation=0.3), key=KEY)


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_a_containers_limit_is_read(tmp_path, line, file):
    for name, text in (("proc/self/cgroup", line), (f"sys/fs/cgroup/{file}", "2000000000\n")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    assert list(memory._container_limits(tmp_path)) == [2e9]


def test_a_request_beyond_the_process_limit_is_refused(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (10**9, 10**9))
    with pytest.raises(ValueError, match=r"1\.0 GB may be used"):
        jg.greeks(jg.Network(np.ones(1500)), jg.Market(1.0, 0.2), key=KEY)


def test_a_hub_does_not_widen_the_layout():
    n = 20_000
    star = scipy.sparse.coo_array((np.full(n - 1, 0.5), (np.zeros(n - 1, int), np.arange(1, n))))
    star.resize((n, n))
    found = tables(pattern_of(jg.Network(1.0, star).debt_holdings))
    for layout in (found.forward, found.backward):
        assert layout.column.size + layout.spill_column.size < 3 * n


@pytest.mark.slow
def test_large_sparse_matrices_of_greeks_by_iteration():
    rng, n = np.random.default_rng(0), 520
    network = jg.Network(1.0, scipy.sparse.csr_array(shares(rng, n, 0.6, 3 / n)))
    at, normals = jg.Market(0.7, 0.4), rng.standard_normal((3, n))
    expected = jg.analytic.greeks(network, at, normals=normals)
    with pytest.warns(RuntimeWarning, match="a few rare paths"):
        found = jg.greeks(network, at, normals=normals)
    assert_trees_close(found.delta, expected.delta)


@pytest.mark.parametrize(
    "function",
    [
        jax.grad(lambda n, m: jg.price(n, m, key=KEY).value.sum(), (0, 1)),
        lambda n, m: jg.greeks(n, m, key=KEY).delta.value,
        lambda n, m: jg.total_greeks(n, m, key=KEY, sampling="plain").vega.debt,
    ],
)
def test_lowers_for_cuda_with_full_precision_products(function):
    with jax.enable_x64(False):
        arguments = mixed(), market(correlation=0.7 * np.eye(5) + 0.3)
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("HIGHEST" in product for product in products)
    assert "xf64>" not in text and "callback" not in text


SHARDED = """
import jax, jaxgreeks as jg
from tests.cases import *
assert jax.device_count() == 3
def run(devices):
    def system(m):
        return jg.price(mixed(), m, normals=NORMALS, devices=devices).value.sum()
    return [
        jg.total_greeks(mixed(), market(), key=KEY, paths=256, devices=devices),
        jg.greeks(mixed(), market(), key=KEY, paths=100, sampling="plain", devices=devices),
        jax.jit(jax.grad(system))(market()),
    ]
sharded = run(None)
assert len(sharded[0].price.value.sharding.device_set) == 3
assert_trees_close(sharded, run(jax.devices()[:1]), 1e-10)
"""


@pytest.mark.slow
def test_several_devices_give_one_devices_result(pytestconfig):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3"}
    command = [sys.executable, "-W", "error", "-c", SHARDED]
    done = subprocess.run(
        command, env=environment, cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


ONE_OF_TWO = """
import functools, sys, jax
from jaxlib import _jax
# Keep the collectives on the loopback address too, whatever the host's name resolves to.
_jax.make_gloo_tcp_collectives = functools.partial(
    _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
)
address, rank = sys.argv[1], int(sys.argv[2])
jax.distributed.initialize(
    address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
)
import jaxgreeks as jg
from tests.cases import *
assert (jax.device_count(), jax.local_device_count()) == (2, 1)
def run(devices):
    return jax.device_get([
        jg.total_greeks(mixed(), market(), key=KEY, paths=256, devices=devices),
        jg.total_greeks(
            mixed(), market(), key=KEY, paths=100, sampling="plain", target_error=0.02,
            devices=devices,
        ),
    ])
assert_trees_close(run(jax.devices()), run(None), 1e-10)
"""


@pytest.mark.slow
def test_two_processes_give_one_process_result(pytestconfig):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command = [sys.executable, "-c", ONE_OF_TWO, address]
    processes = [subprocess.Popen([*command, rank], cwd=pytestconfig.rootpath) for rank in "01"]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
