"""The memory of the main batches on an A100, from XLA's compiler. ``.ci/a100`` runs this."""

import sys
from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import SingleDeviceSharding

import jaxgreeks as jg
from benchmarks.common import paper_network

MEMBERS, PATHS = 4096, 1024
# A program for another machine is planned for the smallest common card, and must fit on that.
MOST_SCRATCH = 16e9

# The card's data sheet, as XLA's GpuTargetConfigProto.
A100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
dnn_version_info { major: 9 minor: 10 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  l2_cache_size: 41943040
  device_memory_size: 85100068864
  memory_bandwidth: 2039040000000
}
"""


def _batches() -> dict[str, Callable[[jax.Array, jax.Array], object]]:
    network = paper_network(sparse=True)
    costly = jg.Network(1.0, network.debt_holdings, recovery_external=0.6, recovery_interbank=0.6)

    def of(function: Callable[..., object], network: jg.Network) -> Callable[..., object]:
        def member(spot: jax.Array, key: jax.Array) -> object:
            return function(network, jg.Market(spot, 0.4), key=key, paths=PATHS, throw=False)

        return jax.vmap(member, (0, None))

    return {
        "total_greeks": of(jg.total_greeks, network),
        "greeks": of(jg.greeks, network),
        "total_greeks with default costs": of(jg.total_greeks, costly),
    }


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    jax.devices()  # loads the plugin
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    on_card = SingleDeviceSharding(topology.devices[0])
    spot = jax.ShapeDtypeStruct((MEMBERS, 60), np.float64, sharding=on_card)
    key = jax.ShapeDtypeStruct((), jax.random.key(0).dtype, sharding=on_card)
    for name, batch in _batches().items():
        scratch = jax.jit(batch).lower(spot, key).compile().memory_analysis().temp_size_in_bytes
        print(f"{name}, {MEMBERS:,} markets: {scratch / 1e9:.1f} GB of scratch", flush=True)
        if scratch > MOST_SCRATCH:
            sys.exit(f"error: that is more than {MOST_SCRATCH / 1e9:.0f} GB")


if __name__ == "__main__":
    main()
