"""Correlated normals ``x = L z`` from independent ones, where ``L L^T`` is the correlation.

Given draws use the lower Cholesky factor. Sobol points use the principal one, which spends their
best coordinates on the directions of most variance.
"""

from dataclasses import field

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgreeks._base.arrays import STATIC, Block, epsilon, matmul, record, safe_sqrt
from jaxgreeks._base.guards import batch_max
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.validation import correlation_tolerance

Groups = Int[Array, " assets"]

_BUMP = 1e-4  # a correlation may be off by this much, so that finite differences work


@record
class Independent:
    """No correlation. The other classes have the same methods."""

    singular = False

    def correlate(self, z: Block) -> Block:
        """``L z``."""
        return z

    def decorrelate(self, x: Block, z: Block) -> Block:
        """The draws that give ``x``, with the factors of ``z``. Meaningless if singular."""
        return x

    def log_det(self) -> Array | float:
        """``log |det L|``."""
        return 0.0

    def given_others(self, z: Block) -> tuple[Array, Array]:
        """The mean and standard deviation of each ``x``, given all the others and any factors."""
        return jnp.zeros((1, 1), z.dtype), jnp.ones((1, 1), z.dtype)

    def precision_within(self, groups: Groups, x: Array) -> Array:
        """The inverse covariance times ``x``, using only its entries within a group."""
        return x


def _sum_before(x: Block) -> Block:
    return jnp.cumsum(x, axis=0) - x


def _divide(x: Array, y: Array) -> Array:
    return x / jnp.where(y > 0, y, 1)


@record
class Uniform:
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
        return z - normal * matmul(normal.T, z) / (1 - self.size**-0.5)

    def _cholesky(self) -> tuple[Array, Array]:
        """The diagonal of ``L``, and each asset's regression on the sum of the earlier ones."""
        k = jnp.arange(self.size, dtype=self.rho.dtype)[:, None]
        slope = jnp.where(k > 0, _divide(self.rho, 1 + (k - 1) * self.rho), 0)
        # 1 - k rho slope, in a form that is exactly 0 where rho is 1.
        return safe_sqrt(jnp.where(k > 0, (1 - self.rho) * (1 + slope), 1)), slope

    def correlate(self, z: Block) -> Block:
        if self.principal:
            return self._reflect(self._scales() * z)
        diagonal, slope = self._cholesky()
        return diagonal * z + _sum_before(diagonal * jnp.roll(slope, -1, axis=0) * z)

    def decorrelate(self, x: Block, z: Block) -> Block:
        if self.principal:
            return _divide(self._reflect(x), self._scales())
        diagonal, slope = self._cholesky()
        return _divide(x - slope * _sum_before(x), diagonal)

    def log_det(self) -> Array:
        common, other = self._variances()
        return (jnp.log(common) + (self.size - 1) * jnp.log(other)) / 2

    def given_others(self, z: Block) -> tuple[Array, Array]:
        x, slope = self.correlate(z), _divide(self.rho, 1 + (self.size - 2) * self.rho)
        total = safe_sqrt(self._variances()[0] * self.size) * z[0] if self.principal else x.sum(0)
        deviation = safe_sqrt(1 - (self.size - 1) * self.rho * slope)
        mean = jnp.where(self.singular, x, slope * (total - x))
        return mean, jnp.where(self.singular, 0, deviation)

    def precision_within(self, groups: Groups, x: Array) -> Array:
        common, other = self._variances()
        total = jax.ops.segment_sum(x, groups, self.size)[groups]
        return (x - self.rho / common * total) / other


@record
class Full:
    """A correlation matrix."""

    factor: Float[Array, "assets assets"]
    inverse: Float[Array, "assets assets"]
    precision: Float[Array, "assets assets"]
    half_log_det: Float[Array, ""]
    singular: Bool[Array, ""]

    def correlate(self, z: Block) -> Block:
        return matmul(self.factor, z)

    def decorrelate(self, x: Block, z: Block) -> Block:
        return matmul(self.inverse, x)

    def log_det(self) -> Array:
        return self.half_log_det

    def given_others(self, z: Block) -> tuple[Array, Array]:
        x, diagonal = self.correlate(z), jnp.diagonal(self.precision)[:, None]
        mean = x - matmul(self.inverse.T, z) / diagonal
        return jnp.where(self.singular, x, mean), jnp.where(self.singular, 0, diagonal**-0.5)

    def precision_within(self, groups: Groups, x: Array) -> Array:
        return matmul(jnp.where(groups[:, None] == groups, self.precision, 0), x)


@record
class Factored:
    """``x = loadings @ factors + own * noise``. The factors are the first rows of the draws."""

    loadings: Float[Array, "assets factors"]
    own: Float[Array, "assets 1"]
    singular: Bool[Array, ""]

    def correlate(self, z: Block) -> Block:
        return self.given_others(z)[0] + self.own * z[self.loadings.shape[1] :]

    def decorrelate(self, x: Block, z: Block) -> Block:
        noise = _divide(x - self.given_others(z)[0], self.own)
        return jnp.concatenate([z[: self.loadings.shape[1]], noise])

    def log_det(self) -> Array:
        return jnp.sum(jnp.log(self.own))

    def given_others(self, z: Block) -> tuple[Array, Array]:
        return matmul(self.loadings, z[: self.loadings.shape[1]]), self.own

    def precision_within(self, groups: Groups, x: Array) -> Array:
        return x / self.own**2


Correlation = Independent | Uniform | Full | Factored


def _semidefinite_cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor, with a zero column for each asset that earlier ones determine."""
    n = len(matrix)

    def add_column(j: Array, factor: Array) -> Array:
        rest = matrix[:, j] - matmul(factor, factor[j])
        keep = (jnp.arange(n) >= j) & (rest[j] > 16 * n * epsilon())
        return factor.at[:, j].set(jnp.where(keep, _divide(rest, safe_sqrt(rest[j])), 0))

    return jax.lax.fori_loop(0, n, add_column, jnp.zeros_like(matrix))


def _full(matrix: Array, principal: bool) -> tuple[Full, Array]:
    n, known = len(matrix), jax.lax.stop_gradient(matrix)
    identity = jnp.eye(n, dtype=matrix.dtype)
    variances, axes = (part[..., ::-1] for part in jnp.linalg.eigh(known))
    singular = variances[-1] <= 16 * epsilon() * variances[0]
    misfit = jnp.maximum(jnp.abs(known - known.T).max(), jnp.abs(jnp.diagonal(known) - 1).max())
    valid = (variances[-1] >= -n * correlation_tolerance()) & (misfit <= _BUMP)

    lower = jnp.linalg.cholesky(jnp.where(singular, identity, matrix))
    inverse = jax.lax.linalg.triangular_solve(lower, identity, left_side=True, lower=True)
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
    return Full(factor, inverse, precision, half_log_det, singular), valid


def _factored(loadings: Array) -> tuple[Factored, Array]:
    left = 1 - jnp.sum(jax.lax.stop_gradient(loadings) ** 2, axis=1)
    singular = jnp.any(left <= 4 * epsilon())
    own = safe_sqrt(1 - jnp.sum(loadings**2, axis=1, keepdims=True))
    return Factored(loadings, own, singular), jnp.all(left >= -_BUMP)


def make_correlation(
    given: Array | Factors | None, size: int, principal: bool
) -> tuple[Correlation, Array]:
    """A market's correlation, and whether it is valid."""
    if given is None:
        return Independent(), jnp.array(True)
    if isinstance(given, Factors):
        return _factored(given.loadings)
    if given.ndim:
        return _full(given, principal)
    if size == 1:
        return Independent(), jnp.abs(given) <= 1
    smallest = jnp.minimum(1 - given, 1 + (size - 1) * given)
    singular = smallest <= 4 * epsilon()
    valid = smallest >= -correlation_tolerance()
    return Uniform(given, singular, size, principal), valid
