"""Factors ``L`` with ``L L^T = C``, which turn independent normals into correlated ones.

Given draws use the lower Cholesky factor. Sobol points use the principal factor, which spends
their best coordinates on the directions of most variance.
"""

from dataclasses import field

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Bool, Float

from jaxgreeks._base.arrays import STATIC, epsilon, matmul, record, safe_sqrt
from jaxgreeks._base.guards import batch_max, fault_if, undefined_derivative
from jaxgreeks.clearing.faults import Code, Explainer
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.model.validation import correlation_tolerance


@record
class Independent:
    """No correlation. The other factors have the same operations."""

    singular = False

    def colour(self, z: Block) -> Block:
        """``L z``."""
        return z

    def whiten(self, x: Block) -> Block:
        """``L^-1 x``; meaningless if the factor is singular."""
        return x

    def log_det(self) -> Array | float:
        """``log |det L|``."""
        return 0.0

    def given_others(self, x: Block) -> tuple[Array, Array]:
        """The mean and standard deviation of each coordinate, given all the others."""
        return jnp.zeros((1, 1), x.dtype), jnp.ones((1, 1), x.dtype)


def _sum_before(x: Block) -> Block:
    return jnp.cumsum(x, axis=0) - x


def _divide(x: Array, y: Array) -> Array:
    return x / jnp.where(y > 0, y, 1)


@record
class OneFactor:
    """The same correlation ``rho`` for every pair, in time and memory linear in the assets."""

    rho: Float[Array, ""]
    singular: Bool[Array, ""]
    size: int = field(metadata=STATIC)
    principal: bool = field(metadata=STATIC)

    def _variances(self) -> tuple[Array, Array]:
        """The eigenvalue of the common direction, and that of all the others."""
        return 1 + (self.size - 1) * self.rho, 1 - self.rho

    def _scales(self) -> Array:
        common, other = self._variances()
        return safe_sqrt(jnp.where(jnp.arange(self.size) == 0, common, other))[:, None]

    def _reflect(self, z: Block) -> Block:
        """The reflection that swaps the first axis with the common direction."""
        normal = (jnp.arange(self.size) == 0).astype(z.dtype)[:, None] - self.size**-0.5
        return z - normal * jnp.sum(normal * z, axis=0) / (1 - self.size**-0.5)

    def _cholesky(self) -> tuple[Array, Array]:
        """The diagonal of ``L``, and each asset's regression on the sum of the earlier ones."""
        k = jnp.arange(self.size, dtype=self.rho.dtype)[:, None]
        slope = jnp.where(k > 0, _divide(self.rho, 1 + (k - 1) * self.rho), 0)
        return safe_sqrt(1 - k * self.rho * slope), slope

    def colour(self, z: Block) -> Block:
        if self.principal:
            return self._reflect(self._scales() * z)
        diagonal, slope = self._cholesky()
        return diagonal * z + _sum_before(diagonal * jnp.roll(slope, -1, axis=0) * z)

    def whiten(self, x: Block) -> Block:
        if self.principal:
            return _divide(self._reflect(x), self._scales())
        diagonal, slope = self._cholesky()
        return _divide(x - slope * _sum_before(x), diagonal)

    def log_det(self) -> Array:
        common, other = self._variances()
        return (jnp.log(common) + (self.size - 1) * jnp.log(other)) / 2

    def given_others(self, x: Block) -> tuple[Array, Array]:
        slope = _divide(self.rho, 1 + (self.size - 2) * self.rho)
        mean = slope * (jnp.sum(x, axis=0) - x)
        deviation = safe_sqrt(1 - (self.size - 1) * self.rho * slope)
        return jnp.where(self.singular, x, mean), jnp.where(self.singular, 0, deviation)


@record
class FullFactor:
    """A factor of a correlation matrix."""

    factor: Float[Array, "assets assets"]
    inverse: Float[Array, "assets assets"]
    precision: Float[Array, "assets assets"]
    half_log_det: Float[Array, ""]
    singular: Bool[Array, ""]

    def colour(self, z: Block) -> Block:
        return matmul(self.factor, z)

    def whiten(self, x: Block) -> Block:
        return matmul(self.inverse, x)

    def log_det(self) -> Array:
        return self.half_log_det

    def given_others(self, x: Block) -> tuple[Array, Array]:
        diagonal = jnp.diagonal(self.precision)[:, None]
        mean = x - matmul(self.precision, x) / diagonal
        return jnp.where(self.singular, x, mean), jnp.where(self.singular, 0, diagonal**-0.5)


Factor = Independent | OneFactor | FullFactor


def _semidefinite_cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, with a zero column for each asset that earlier ones determine."""
    n = len(matrix)

    def add_column(j: Array, factor: Array) -> Array:
        rest = matrix[:, j] - matmul(factor, factor[j])
        keep = (jnp.arange(n) >= j) & (rest[j] > 16 * n * epsilon())
        return factor.at[:, j].set(jnp.where(keep, _divide(rest, safe_sqrt(rest[j])), 0))

    return jax.lax.fori_loop(0, n, add_column, jnp.zeros_like(matrix))


def _guard(correlation: Array, singular: Array) -> Array:
    return undefined_derivative(correlation, fault_if(singular, Code.SINGULAR), Explainer())


def _full_factor(matrix: Array, principal: bool) -> tuple[FullFactor, Array]:
    n, known = len(matrix), jax.lax.stop_gradient(matrix)
    identity = jnp.eye(n, dtype=matrix.dtype)
    variances, axes = (part[..., ::-1] for part in jnp.linalg.eigh(known))
    singular = variances[-1] <= 16 * epsilon() * variances[0]
    # Loose enough for a finite-difference bump of one entry.
    misfit = jnp.maximum(jnp.abs(known - known.T).max(), jnp.abs(jnp.diagonal(known) - 1).max())
    valid = (variances[-1] >= -n * correlation_tolerance()) & (misfit <= 1e-4)

    lower = jnp.linalg.cholesky(jnp.where(singular, identity, _guard(matrix, singular)))
    inverse = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    precision = matmul(inverse.T, inverse)
    if principal:
        fallback = axes * safe_sqrt(variances)
        rotation = jax.lax.stop_gradient(matmul(inverse, fallback))
        factor, inverse = matmul(lower, rotation), matmul(rotation.T, inverse)
    else:
        factor = lower
        fallback = jax.lax.cond(batch_max(singular), _semidefinite_cholesky, jnp.zeros_like, known)
    factor = jnp.where(singular, fallback, factor)
    half_log_det = jnp.sum(jnp.log(jnp.diagonal(lower)))
    return FullFactor(factor, inverse, precision, half_log_det, singular), valid


def make_factor(correlation: Array | None, size: int, principal: bool) -> tuple[Factor, Array]:
    """The factor of a market's correlation, and whether that is a valid correlation."""
    if correlation is None:
        return Independent(), jnp.array(True)
    if correlation.ndim:
        return _full_factor(correlation, principal)
    if size == 1:
        return Independent(), jnp.abs(correlation) <= 1
    smallest = jnp.minimum(1 - correlation, 1 + (size - 1) * correlation)
    singular = smallest <= 4 * epsilon()
    factor = OneFactor(_guard(correlation, singular), singular, size, principal)
    return factor, smallest >= -correlation_tolerance()
