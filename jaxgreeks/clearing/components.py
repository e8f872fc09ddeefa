"""The connected components of a network: groups of firms that cannot affect each other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxgreeks._base.arrays import Block, record, take
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.holdings import Labels
from jaxgreeks.clearing.system import System


@record
class Connected:
    """A network that is treated as one component. It has the methods of :class:`Components`."""

    def of_firms(self, x: Block) -> Block:
        return jnp.sum(x, axis=0, keepdims=True)

    of_assets = for_assets = for_firms = of_firms

    def shares(self, x: Block) -> Block:
        return _shares(x, self.of_firms(x))

    def before(self, x: Block) -> Block:
        return _sum_before(x)

    def groups(self, assets: int) -> Labels:
        return jnp.zeros(assets, int)


def _shares(x: Block, total: Block) -> Block:
    return x / jnp.where(total > 0, total, 1)


def _sum_before(x: Block) -> Block:
    return jnp.pad(jnp.cumsum(x[:-1], axis=0), ((1, 0), (0, 0)))


@record
class Components:
    """Each component is labelled by one of its firms.

    Attributes:
        firms: The label of each firm.
        assets: The label of each asset's holders; the number of firms if nobody holds it.
        position: Each firm's position when the firms are sorted by label.
        place: Its position within its component.
        size: The number of firms in that.
    """

    firms: Labels
    assets: Labels
    position: Int[Array, " firms"]
    place: Int[Array, "firms 1"]
    size: Int[Array, "firms 1"]

    def _total(self, x: Block, rows: Labels, readers: Labels) -> Block:
        sums = jax.ops.segment_sum(x, rows, len(self.firms) + 1, mode="promise_in_bounds")
        return take(sums, readers)

    def of_firms(self, x: Block) -> Block:
        """For each firm, the sum of ``x`` over the firms of its component."""
        return self._total(x, self.firms, self.firms)

    def of_assets(self, x: Block) -> Block:
        """For each asset, the sum over the assets of its component."""
        return self._total(x, self.assets, self.assets)

    def for_assets(self, x: Block) -> Block:
        """For each asset, the sum over the firms."""
        return self._total(x, self.firms, self.assets)

    def for_firms(self, x: Block) -> Block:
        """For each firm, the sum over the assets."""
        return self._total(x, self.assets, self.firms)

    def shares(self, x: Block) -> Block:
        """Each firm's part in its component's sum of ``x``, which is not negative."""
        return _shares(x, self.of_firms(x))

    def before(self, x: Block) -> Block:
        """For each firm, the sum over the firms that come before it in its component."""
        running = _sum_before(jnp.zeros_like(x).at[self.position].set(x, unique_indices=True))
        return take(running, self.position) - take(running, self.position - self.place[:, 0])

    def groups(self, assets: int) -> Labels:
        """For each asset, the first asset of its component."""
        first = jnp.full(len(self.firms) + 1, assets).at[self.assets].min(jnp.arange(assets))
        return first[self.assets]


Parts = Components | Connected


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
    return Components(label, of_assets(label), position, place[:, None], size[label][:, None])
