"""The engine inside a caller's own parallel program, on four CPU devices.

The number of devices is fixed when JAX starts, so the checks run in a process of their own.
"""

import os
import subprocess
import sys

import pytest

CHECKS = """
import re
import jax, numpy as np, pytest, jaxgreeks as jg
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tests.cases import KEY, assert_trees_close, mixed

network, spots = mixed(), np.random.default_rng(0).uniform(0.7, 1.4, (8, 5))

def value(network, spot, **options):
    market = jg.Market(spot, 0.3, correlation=0.3)
    return jg.price(network, market, key=KEY, paths=64, sampling="plain", **options).value.sum()

def member(spot, **options):
    totals = jg.total_greeks(network, jg.Market(spot, 0.3), key=KEY, paths=64, **options)
    slope = jax.grad(value, 1)(network, spot, **options)
    return totals.delta.value, totals.stderr.vega.debt, slope, jg.clear(network, spot).value

def shared_gradient(network, spots, **options):
    return jax.grad(lambda n: jax.vmap(lambda s: value(n, s, **options))(spots).sum())(network)

def mesh_of(kind, devices=4):
    return jax.make_mesh((devices,), ("x",), (kind,), devices=jax.devices()[:devices])

alone = {"devices": jax.devices()[:1]}
batch = jax.vmap(member)
expected = jax.device_get(jax.jit(jax.vmap(lambda s: member(s, **alone)))(spots))
gradient = jax.device_get(jax.jit(lambda *a: shared_gradient(*a, **alone))(network, spots))

def rows(index):
    return jax.tree.map(lambda x: x[index], expected)
"""
CASES = {
    "pmap and shard_map": """
assert_trees_close(jax.pmap(member)(spots[:4]), rows(slice(4)))
mesh = mesh_of(AxisType.Auto)
mapped = jax.jit(jax.shard_map(batch, mesh=mesh, in_specs=P("x"), out_specs=P("x")))
assert_trees_close(mapped(spots), expected)
assert not re.search("all.gather|all.reduce", mapped.lower(spots).as_text())
summed = jax.shard_map(shared_gradient, mesh=mesh, in_specs=(P(), P("x")), out_specs=P())
assert_trees_close(jax.jit(summed)(network, spots), gradient)
""",
    "sharded inputs": """
assert_trees_close(batch(spots[:7]), rows(slice(7)))
sharded = jax.device_put(spots, NamedSharding(mesh_of(AxisType.Auto, 2), P("x")))
found = jax.jit(batch)(sharded)
assert_trees_close(found, expected)
assert found[0].sharding.shard_shape(spots.shape) == (4, 5)
assert_trees_close(jax.jit(shared_gradient)(network, sharded), gradient)
""",
    "one device": """
def where(tree):
    return {device for x in jax.tree.leaves(tree) for device in x.devices()}

def each_way(spots, **options):
    def one(spot):
        return value(network, spot, **options)

    # A gradient returns to the device of its argument, so the value shows where it ran.
    return jax.vmap(one)(spots), jax.value_and_grad(one)(spots[0])[0], jax.jit(one)(spots[0])

first, last = jax.devices()[0], jax.devices()[-1]
everywhere = each_way(spots)
assert where(everywhere[0]) == set(jax.devices())
runs = [each_way(spots, devices=[last]), each_way(jax.device_put(spots, last))]
with jax.default_device(last):
    runs += [each_way(spots)]
    assert where(value(network, spots[0])) == {last}
    assert where(value(network, spots[0], devices=[first])) == {first}
for found in runs:
    assert where(found) == {last}
    assert_trees_close(found, everywhere)
assert where(value(jax.device_put(network, last), spots[0])) == {last}
assert where(value(jax.device_put(network, last), spots[0], devices=[first])) == {first}
# A program that is sharded already cannot move.
sharded = jax.device_put(spots, NamedSharding(mesh_of(AxisType.Auto, 2), P("x")))
on_last = jax.vmap(lambda spot: value(network, spot, devices=[last]))
assert_trees_close(jax.jit(on_last)(sharded), everywhere[0])
""",
    "explicit sharding with no mesh set": """
cleared = jax.vmap(lambda spot: jg.clear(network, spot).value)
found = jax.jit(cleared)(jax.device_put(spots, NamedSharding(mesh_of(AxisType.Explicit), P("x"))))
assert jax.typeof(found).sharding.spec == P("x", None)
assert_trees_close(found, cleared(spots))
""",
    "partly manual shard_map": """
values = jax.vmap(lambda spot: (value(network, spot), jg.clear(network, spot).value))
mesh = jax.make_mesh((2, 2), ("x", "y"), (AxisType.Auto,) * 2)
partly = jax.shard_map(values, mesh=mesh, in_specs=P("x"), out_specs=P("x"), axis_names={"x"})
assert_trees_close(jax.jit(partly)(spots), values(spots))
with pytest.raises(Exception, match="negative"):
    jax.block_until_ready(jax.jit(partly)(np.vstack([spots[1:], -spots[:1]])))
""",
    "set_mesh": """
with jax.set_mesh(mesh_of(AxisType.Explicit)):
    sharded = jax.device_put(spots, P("x"))
    found = jax.jit(batch)(sharded)
    assert jax.typeof(found[0]).sharding.spec == P("x", None)
    assert_trees_close(found, expected)
    assert_trees_close(jax.jit(shared_gradient)(network, sharded), gradient)
    assert_trees_close(member(spots[0]), rows(0))
with jax.set_mesh(jax.make_mesh((2, 2), ("x", "y"), (AxisType.Auto,) * 2)):
    assert_trees_close(jax.jit(jax.grad(value, 1))(network, spots[0]), rows(0)[2])
""",
}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_callers_own_parallel_programs(pytestconfig):
    command = [sys.executable, "-W", "error", "-c", CHECKS + "".join(CASES.values())]
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4"}
    done = subprocess.run(
        command, env=environment, cwd=pytestconfig.rootpath, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
