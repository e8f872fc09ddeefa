"""Sparse holdings as a pytree: differentiable entries over a fixed pattern."""

import hashlib
import sys

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import to_device
from jaxgreeks._base.types import ScipySparse


class Pattern:
    """Where the entries of a sparse matrix stand, in row-major order. Hashable and immutable."""

    def __init__(self, row: np.ndarray, col: np.ndarray, shape: tuple[int, int]) -> None:
        self.row = np.array(row, dtype=np.int32)
        self.col = np.array(col, dtype=np.int32)
        self.row.flags.writeable = self.col.flags.writeable = False
        self.shape = (int(shape[0]), int(shape[1]))
        self._key = (self.shape, hashlib.sha256(self.row.tobytes() + self.col.tobytes()).digest())

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._key == other._key

    def __repr__(self) -> str:
        return f"Pattern(shape={self.shape}, entries={len(self.row)})"


class SparseMatrix(eqx.Module):
    """How a :class:`Network` stores a SciPy sparse matrix, and the form of its gradient.

    ``data`` holds the stored entries in row-major order and is the only leaf.
    """

    data: Float[Array, " entries"]
    _pattern: Pattern = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return self._pattern.shape

    def todense(self) -> Float[Array, "rows columns"]:
        """The same matrix as a dense JAX array."""
        where = (self._pattern.row, self._pattern.col)
        return jnp.zeros(self.shape, self.data.dtype).at[where].set(self.data)

    def to_scipy(self) -> "scipy.sparse.coo_array":
        """The same matrix as a SciPy array, with the entries in the order of ``data``."""
        where = (self._pattern.row.copy(), self._pattern.col.copy())
        return scipy.sparse.coo_array((np.array(self.data), where), shape=self.shape)


def is_scipy(matrix: object) -> bool:
    """Whether this is a SciPy sparse matrix. Dense work does not pay for importing them."""
    return "scipy.sparse" in sys.modules and scipy.sparse.issparse(matrix)


def canonical(matrix: ScipySparse | np.ndarray) -> "scipy.sparse.coo_array":
    """A float64 copy in row-major order, with repeated entries summed."""
    rows = scipy.sparse.csr_array(matrix, dtype=np.float64, copy=True)
    rows.sum_duplicates()
    return rows.tocoo()


def from_scipy(matrix: "scipy.sparse.coo_array") -> SparseMatrix:
    """Wrap a matrix in :func:`canonical` form."""
    return SparseMatrix(to_device(matrix.data), Pattern(matrix.row, matrix.col, matrix.shape))


def pattern_of(matrix: SparseMatrix) -> Pattern:
    """The fixed pattern of ``matrix``."""
    return matrix._pattern
