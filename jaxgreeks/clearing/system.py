"""A network in the form that the solvers use."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base import native
from jaxgreeks._base.arrays import STATIC, Block, epsilon, float_type, record, take
from jaxgreeks.clearing.holdings import Dense, Matrix, fill
from jaxgreeks.clearing.layout import Tables, round_size, tables
from jaxgreeks.model.network import Holdings, Network, claim_holdings
from jaxgreeks.model.sparse import SparseMatrix, pattern_of

ByFirm = Float[Array, "firms 1"]

_DENSE_FROM = 0.15  # the share of filled entries from which a dense product beats gathers


@record
class Indexed:
    """A sparse matrix with its pattern as arrays, so a new pattern needs no new compilation."""

    data: Float[Array, " entries"]
    tables: Tables


@record
class Inputs:
    """A network's arrays on their way into a compiled function. Names stay behind."""

    debt: Float[Array, "*ranks firms"]
    holdings: tuple[Array | Indexed | None, ...]
    asset_holdings: Array | Indexed | None
    recovery: tuple[Array, Array] | None


@record
class System:
    """Claims are numbered: 0 is equity, and 1 onwards is debt from senior to junior.

    Attributes:
        debt: Nominal debt.
        holdings: The holdings matrices of the claims in ``held``.
        transposed: Their transposes. These and ``columns`` carry no derivative.
        columns: The same matrices as the native kernel reads them.
        share_held: Their column sums.
        exposure: The holdings of external assets, if those are shared.
        exposure_transposed: Its transpose.
        recovery: The external and interbank recovery, if there are default costs.
        tolerances: The relative steps at which values, and derivatives, have converged.
        held: The claims that have a holdings matrix.
        order: In which the native kernel sweeps over the firms.
    """

    debt: Float[Array, "ranks firms 1"]
    holdings: tuple[Matrix, ...]
    transposed: tuple[Matrix, ...]
    columns: tuple[tuple[Array | None, ...], ...]
    share_held: tuple[ByFirm, ...]
    exposure: Matrix | None
    exposure_transposed: Matrix | None
    recovery: tuple[ByFirm, ByFirm] | None
    tolerances: Float[Array, "2"]
    held: tuple[int, ...] = field(metadata=STATIC)
    order: Array | None = None

    @property
    def firms(self) -> int:
        return self.debt.shape[1]

    @property
    def equity_is_held(self) -> bool:
        return 0 in self.held

    @property
    def total_debt(self) -> ByFirm:
        return self.boundaries()[-1]

    def boundaries(self) -> list[ByFirm]:
        """The value at which each rank is paid in full."""
        levels = [self.debt[0]]
        for rank in range(1, len(self.debt)):
            levels.append(levels[-1] + self.debt[rank])
        return levels

    def external(self, assets: Block) -> Block:
        """The value of each firm's external assets."""
        return assets if self.exposure is None else self.exposure @ assets

    def held_only(self, claims: Sequence[Array] | Array) -> tuple[Array, ...]:
        """Of one item for each claim, those of the claims that other firms hold."""
        return tuple(claims[claim] for claim in self.held)

    def income(self, claims: Sequence[Block]) -> Block:
        """What each firm receives when equity and each rank of debt pay ``claims``."""
        pairs = zip(self.holdings, self.held_only(claims), strict=True)
        terms = [matrix @ paid for matrix, paid in pairs]
        return sum(terms[1:], terms[0]) if terms else jnp.zeros_like(claims[0])

    def nominal_income(self) -> ByFirm:
        """The face value of the debt that each firm holds."""
        return self.income([jnp.zeros_like(self.total_debt), *self.debt])

    def for_kernel(self, tolerance: Array) -> list[Any]:
        """The arguments that ``next_network`` reads in ``native/ffi.cc``."""
        recovery = None if self.recovery is None else jnp.stack(self.recovery)
        columns = [array for matrix in self.columns for array in matrix]
        return [self.debt, recovery, tolerance, self.order, np.array(self.held, np.int32), *columns]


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
        None if recovery[0] is None else recovery,
    )


def _check_unbatched(network: Network) -> None:
    """Catch stacked networks passed without ``vmap``, where their shapes give them away."""
    arrays = (network.debt, network.equity_holdings, network.asset_holdings)
    limits = zip((*arrays, network.recovery_external), (2, 2, 2, 1), strict=True)
    if any(x is not None and len(x.shape) > limit for x, limit in limits):
        raise ValueError("this Network holds a batch of networks; map over it with jax.vmap")


def _index(matrix: Holdings | None) -> Array | Indexed | None:
    if not isinstance(matrix, SparseMatrix):
        return matrix
    entries = len(matrix.data)
    if entries >= _DENSE_FROM * matrix.shape[0] * matrix.shape[1]:
        return matrix.todense()
    # Not `jnp.pad`, whose transpose fails in a pullback that outlives a block of `enable_x64`.
    spare = jnp.zeros(round_size(entries + 1) - entries, matrix.data.dtype)
    data = jnp.concatenate([matrix.data, spare])
    return Indexed(data, tables(pattern_of(matrix)))


def _forms(matrix: Array | Indexed) -> tuple[Matrix, Matrix, tuple[Array | None, ...]]:
    """The matrix, its transpose, and its columns."""
    if isinstance(matrix, Indexed):
        data, index = matrix.data.astype(float_type()), matrix.tables
        fixed = jax.lax.stop_gradient(data)
        columns = (take(fixed, index.columns.entry), index.columns.start, index.columns.row)
        return fill(index.forward, data), fill(index.backward, fixed), columns
    matrix = jnp.asarray(matrix, float_type())
    transposed = jax.lax.stop_gradient(matrix).T
    return Dense(matrix), Dense(transposed), (transposed, None, None)


def assemble(inputs: Inputs) -> System:
    """Build the matrices. Runs once for each call, outside the loop over paths."""
    debt = jnp.atleast_2d(jnp.asarray(inputs.debt, float_type()))[..., None]
    forms = {claim: _forms(m) for claim, m in enumerate(inputs.holdings) if m is not None}
    holdings, transposed, columns = zip(*forms.values(), strict=True) if forms else ((), (), ())
    share_held = tuple(matrix @ jnp.ones(debt.shape[1:], debt.dtype) for matrix in transposed)
    exposure = (None, None) if inputs.asset_holdings is None else _forms(inputs.asset_holdings)
    recovery: Any = jax.tree.map(lambda x: jnp.asarray(x, debt.dtype)[:, None], inputs.recovery)
    # A step of size s leaves an error of up to s / (1 - w) when column sums reach w. Values keep
    # one digit more than their derivatives, for users' finite differences.
    slack = 1 - jnp.max(jnp.stack(share_held)) if forms else 1
    wanted, rounding = jnp.array([[1e-12, 1e-11], [2 * epsilon(), 4 * epsilon()]], debt.dtype)
    tolerances = jnp.maximum(wanted * slack, rounding)
    system = System(
        debt,
        holdings,
        transposed,
        columns,
        share_held,
        exposure[0],
        exposure[1],
        recovery,
        tolerances,
        tuple(forms),
    )
    return replace(system, order=_sweep_order(system)) if forms else system


def _sweep_order(system: System) -> Array:
    order = jax.ShapeDtypeStruct((system.firms,), jnp.int32)
    return native.either(
        lambda system, _: native.call(
            "sweep_order", [order], *system.for_kernel(system.tolerances[0])
        ),
        lambda system, _: [jnp.arange(system.firms, dtype=jnp.int32)],
        system,
    )[0]
