"""The connected components of a network: groups of firms that cannot affect each other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxgreeks._base.arrays import Block, record, take
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.matrices import Labels
from jaxgreeks.clearing.system import System


@record
class Components:
    """Each component is labelled by one of its firms.

    Attributes:
        firms: The label of each firm.
        assets: The label of each asset's holders; the number of firms if nobody holds it.
        place: Each firm's position in its component.
        size: The number of firms in it.
    """

    firms: Labels
    assets: Labels
    place: Int[Array, "firms 1"]
    size: Int[Array, "firms 1"]

    def groups(self) -> Labels:
        """For each asset, the first asset of its component."""
        index = jnp.arange(len(self.assets))
        return jnp.full(len(self.firms) + 1, len(index)).at[self.assets].min(index)[self.assets]

    def total(self, x: Block, rows: Labels, readers: Labels) -> Block:
        """For each of ``readers``, the sum of the rows of ``x`` that have the same label."""
        sums = jax.ops.segment_sum(x, rows, len(self.firms) + 1, mode="promise_in_bounds")
        return take(sums, readers)


def find_components(system: System, assets: int) -> Components:
    """Pass the least label along every holding and shared asset until none changes."""
    system, n = jax.lax.stop_gradient(system), system.firms

    def of_assets(label: Labels) -> Labels:
        if system.exposure_transposed is None:
            return label
        return system.exposure_transposed.least_linked(label, jnp.full(assets, n, label.dtype))

    def merge(state: tuple[Labels, Array]) -> tuple[Labels, Array]:
        least = label = state[0]
        for matrix in (*system.holdings, *system.transposed):
            least = matrix.least_linked(label, least)
        if system.exposure is not None:
            least = system.exposure.least_linked(of_assets(label), least)
        # Relabelling the old label's firm too, and then following labels, halves long chains.
        least = least.at[label].min(least)
        return least[least], batch_max(jnp.any(least != label))

    firms = jnp.arange(n, dtype=jnp.int32)
    label, _ = jax.lax.while_loop(lambda state: state[1], merge, (firms, jnp.array(True)))
    size = jnp.zeros_like(label).at[label].add(1)
    position = jnp.zeros_like(label).at[jnp.argsort(label)].set(firms)
    place = position - (jnp.cumsum(size, dtype=size.dtype) - size)[label]
    return Components(label, of_assets(label), place[:, None], size[label][:, None])
