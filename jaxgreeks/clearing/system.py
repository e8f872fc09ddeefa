"""A network in the form that the solvers use."""

from dataclasses import field
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgreeks._base.arrays import STATIC, epsilon, float_type, record
from jaxgreeks.clearing.kernels import (
    Block,
    Dense,
    Kernel,
    Operator,
    gather_from_layout,
    make_operator,
)
from jaxgreeks.clearing.layout import Layout, layouts, round_size
from jaxgreeks.model.network import Holdings, Network, claim_holdings
from jaxgreeks.model.sparse import SparseMatrix, pattern_of

_DENSE_FROM = 0.15  # the share of filled entries from which a dense product beats gathers


@record
class Indexed:
    """A sparse matrix with its pattern as arrays, so a new pattern needs no new compilation."""

    data: Float[Array, " entries"]
    forward: Layout
    backward: Layout


@record
class Inputs:
    """A network's arrays on their way into a compiled function. Names stay behind."""

    debt: Float[Array, "*ranks firms"]
    holdings: tuple[Array | Indexed | None, ...]
    asset_holdings: Array | Indexed | None
    recovery: tuple[Array, Array] | None
    thorough: bool = field(default=True, metadata=STATIC)


@record
class System:
    """Claims are numbered: 0 is equity, and 1 onwards is debt from senior to junior.

    Attributes:
        debt: Nominal debt.
        forward: The holdings matrices of the claims in ``held``.
        backward: Their transposes.
        share_held: Their column sums.
        exposure: The holdings of external assets, if those are shared.
        recovery: The external and interbank recovery, if there are default costs.
        tolerance: The relative step at which an iteration has converged.
        held: The claims that have a holdings matrix.
        thorough: Whether slow iterations go on to Newton's method; if not, they give NaN.
        pinned: Firms that are held at their default boundary, paying their debt and no more.
        tipped: Firms that bear default costs at their boundary too, and a little above it.
    """

    debt: Float[Array, "ranks firms 1"]
    forward: Operator
    backward: Operator
    share_held: tuple[Float[Array, "firms 1"], ...]
    exposure: Kernel | None
    recovery: tuple[Float[Array, "firms 1"], Float[Array, "firms 1"]] | None
    tolerance: Float[Array, ""]
    held: tuple[int, ...] = field(metadata=STATIC)
    thorough: bool = field(metadata=STATIC)
    pinned: Bool[Array, "firms paths"] | None = None
    tipped: Bool[Array, "firms paths"] | None = None

    @property
    def firms(self) -> int:
        return self.debt.shape[1]

    @property
    def total_debt(self) -> Float[Array, "firms 1"]:
        return self.boundaries()[-1]

    def boundaries(self) -> list[Float[Array, "firms 1"]]:
        """The value at which each rank is paid in full."""
        levels = [self.debt[0]]
        for rank in self.debt[1:]:
            levels.append(levels[-1] + rank)
        return levels

    def external(self, assets: Block) -> Block:
        """The value of each firm's external assets."""
        return assets if self.exposure is None else self.exposure @ assets


def unpack(network: Network) -> Inputs:
    """The arrays of ``network``, with the index tables of its sparse matrices."""
    if not isinstance(network, Network):
        raise TypeError(f"network must be a Network, not {type(network).__name__}")
    _check_unbatched(network)
    recovery: Any = (network.recovery_external, network.recovery_interbank)
    return Inputs(
        network.debt,
        tuple(map(_index, claim_holdings(network))),
        _index(network.asset_holdings),
        None if network.recovery_external is None else recovery,
    )


def _check_unbatched(network: Network) -> None:
    """Catch stacked networks passed without ``vmap``, where their shapes give them away."""
    matrices = (network.equity_holdings, network.asset_holdings)
    if (
        network.debt.ndim > 2
        or jnp.ndim(network.recovery_external if network.recovery_external is not None else 0) > 1
        or any(m is not None and len(m.shape) > 2 for m in matrices)
    ):
        raise ValueError("this Network holds a batch of networks; map over it with jax.vmap")


def _index(matrix: Holdings | None) -> Array | Indexed | None:
    if not isinstance(matrix, SparseMatrix):
        return matrix
    entries = len(matrix.data)
    if entries >= _DENSE_FROM * matrix.shape[0] * matrix.shape[1]:
        return matrix.todense()
    data = jnp.pad(matrix.data, (0, round_size(entries + 1) - entries))
    return Indexed(data, *layouts(pattern_of(matrix)))


def _kernels(matrix: Array | Indexed) -> tuple[Kernel, Kernel]:
    if isinstance(matrix, Indexed):
        data = matrix.data.astype(float_type())
        return gather_from_layout(data, matrix.forward), gather_from_layout(data, matrix.backward)
    matrix = jnp.asarray(matrix, float_type())
    return Dense(matrix), Dense(matrix.T)


def assemble(inputs: Inputs) -> System:
    """Build the kernels. Runs once for each call, outside the loop over paths."""
    debt = jnp.atleast_2d(jnp.asarray(inputs.debt, float_type()))[..., None]
    pairs = {claim: _kernels(m) for claim, m in enumerate(inputs.holdings) if m is not None}
    backward = jax.lax.stop_gradient(tuple(pair[1] for pair in pairs.values()))
    share_held = tuple(kernel @ jnp.ones_like(debt[0]) for kernel in backward)
    # A step of size s leaves an error of up to s / (1 - w) when column sums reach w.
    slack = 1 - jnp.max(jnp.stack([jnp.zeros_like(debt[0]), *share_held]))
    recovery: Any = jax.tree.map(lambda x: jnp.asarray(x, debt.dtype)[:, None], inputs.recovery)
    return System(
        debt=debt,
        forward=make_operator(tuple(pair[0] for pair in pairs.values())),
        backward=make_operator(backward),
        share_held=share_held,
        exposure=None if inputs.asset_holdings is None else _kernels(inputs.asset_holdings)[0],
        recovery=recovery,
        tolerance=jnp.maximum(1e-12 * slack, 2 * epsilon()),
        held=tuple(pairs),
        thorough=inputs.thorough,
    )
