"""The law of the assets at maturity. The estimators know it only through :class:`Law`.

For correlated standard normals ``x``, and ``s = volatility * sqrt(maturity)``::

    asset = spot * exp((rate - compensator) * maturity) * jumps * exp(s * x - s^2 / 2)

Given the jumps, the assets are lognormal.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base.arrays import Block, record, standard_promotion
from jaxgreeks.assets.correlation import Correlation, Factored, Groups
from jaxgreeks.assets.jumps import LEAST_EXPECTED, JumpLaw, merton_series, poisson_counts
from jaxgreeks.assets.lognormal import Put, lognormal_put

T = TypeVar("T")


@record
class Shocks:
    """All that is random on a block of paths. Each kind of jump has a count and a normal size."""

    normals: Block
    counts: tuple[Block, ...] = ()
    sizes: tuple[Block, ...] = ()


@record
class Law:
    """A market in the form that the pricer uses.

    Attributes:
        spot: One column, or a copy for each path. A gradient in the copies is each path's own
            estimate, which gives standard errors for free. The same goes for ``volatility``.
        activity: 1. It scales the chance of jumps but not their compensator, for theta.
    """

    spot: Float[Array, "assets copies"]
    volatility: Float[Array, "assets copies"]
    rate: Float[Array, ""]
    maturity: Float[Array, ""]
    correlation: Correlation
    jumps: tuple[JumpLaw, ...]
    activity: Float[Array, ""]

    @property
    def size(self) -> int:
        """The number of assets."""
        return len(self.spot)

    @property
    def diffusions(self) -> int:
        """The number of normals that drive the assets between jumps."""
        factored = self.correlation if isinstance(self.correlation, Factored) else None
        return self.size + (factored.loadings.shape[1] if factored else 0)

    @property
    def discount(self) -> Array:
        return jnp.exp(-self.rate * self.maturity)

    @property
    def deviation(self) -> Array:
        """The standard deviation of each log asset, given the jumps."""
        return self.volatility * jnp.sqrt(self.maturity)

    @property
    def growth(self) -> Array:
        """The mean of asset over spot if no jump happens."""
        drift = self.rate - sum(kind.compensator for kind in self.jumps)
        return jnp.exp(drift * self.maturity)

    @property
    def forward(self) -> Array:
        """The mean of each asset."""
        jumping = sum(kind.compensator for kind in self.jumps) * (self.activity - 1)
        return self.spot * jnp.exp((self.rate + jumping) * self.maturity)

    @property
    def expected_jumps(self) -> list[Array]:
        """The mean count on each clock of each kind."""
        time = self.maturity * self.activity
        return [kind.intensity * time + LEAST_EXPECTED for kind in self.jumps]

    @property
    def degenerate(self) -> Array:
        """Whether the assets lack a joint density."""
        return jnp.any((self.spot <= 0) | (self.volatility <= 0)) | self.correlation.singular

    def shocks(self, normals: Block, speeds: tuple[Block, ...] | None = None) -> Shocks:
        """The shocks for independent standard normals. Common jumps take the first rows.

        Args:
            speeds: For each kind of jump, the log of a factor on its intensity.
        """
        counts, sizes, first, last = [], [], 0, len(normals)
        for k, (kind, expected) in enumerate(zip(self.jumps, self.expected_jumps, strict=True)):
            expected = expected if speeds is None else expected * jnp.exp(speeds[k])
            if kind.common:
                rows, first = normals[first : first + 2], first + 2
            else:
                rows, last = normals[last - 2 * kind.clocks : last], last - 2 * kind.clocks
            counts.append(poisson_counts(expected, rows[: kind.clocks]))
            sizes.append(rows[kind.clocks :])
        return Shocks(normals[first:last], tuple(counts), tuple(sizes))

    def _forward_given_jumps(self, shocks: Shocks) -> Block:
        parts = zip(self.jumps, shocks.counts, shocks.sizes, strict=True)
        jumped = [kind.log_size(count, size) for kind, count, size in parts]
        return self.spot * self.growth * (jnp.exp(sum(jumped)) if jumped else 1)

    def assets(self, shocks: Shocks) -> Block:
        """The values at maturity."""
        x = self.correlation.correlate(shocks.normals)
        return self._forward_given_jumps(shocks) * self._diffused(x)

    def scenario(self, x: Block) -> Block:
        """The values at correlated normals ``x``, after the likeliest number of median jumps."""
        counts = tuple(map(jnp.floor, self.expected_jumps))
        typical = Shocks(x, counts, tuple(0 * count for count in counts))
        return self._forward_given_jumps(jax.lax.stop_gradient(typical)) * self._diffused(x)

    def _diffused(self, x: Block) -> Block:
        return jnp.exp(self.deviation * (x - self.deviation / 2))

    def on_normals(self, gradient: Block) -> Block:
        """A gradient in the correlated normals as one in the independent normals."""
        normals = jax.ShapeDtypeStruct((self.diffusions, gradient.shape[1]), gradient.dtype)
        return jax.linear_transpose(self.correlation.correlate, normals)(gradient)[0]

    def likelihood(self, shocks: Shocks) -> Array | float:
        """1 on every path, with the derivatives of the probability of its numbers of jumps."""
        pairs = zip(self.expected_jumps, shocks.counts, strict=True)
        fixed = jax.lax.stop_gradient
        logs = [
            jnp.sum(count * (jnp.log(mean) - fixed(jnp.log(mean))) - (mean - fixed(mean)), axis=0)
            for mean, count in pairs
        ]
        return jnp.exp(sum(logs)) if logs else 1.0

    def put(self, strike: Array) -> tuple[Put, Array | bool]:
        """A put on each asset, and for which of them it is exact."""
        scale = self.spot * self.growth
        if not self.jumps:
            return lognormal_put(scale, self.deviation, strike), True
        return merton_series(self.jumps, self.expected_jumps, scale, self.deviation, strike)

    def given_others(self, shocks: Shocks) -> tuple[Block, Array]:
        """The forward and deviation of each asset, lognormal given the jumps and the others."""
        mean, width = self.correlation.given_others(shocks.normals)
        moved = jnp.exp(self.deviation * (mean - self.deviation * (1 - width**2) / 2))
        return self._forward_given_jumps(shocks) * moved, self.deviation * width

    def given_others_moved(
        self, shocks: Shocks, move: Block, groups: Groups
    ) -> tuple[Block, Array]:
        """The same after the correlated normals of each asset's own group change by ``move``."""
        forward, deviation = self.given_others(shocks)
        pull = self.correlation.precision_within(groups, move) * (deviation / self.deviation) ** 2
        return forward * jnp.exp(self.deviation * (move - pull)), deviation

    def surprise(self, shocks: Shocks) -> Block:
        """How many standard deviations each asset lies above its median, given the others."""
        mean, width = self.correlation.given_others(shocks.normals)
        return (self.correlation.correlate(shocks.normals) - mean) / width

    def along(self, shocks: Shocks, direction: Array, groups: Groups) -> tuple[Block, Array]:
        """The Gaussian law of ``t`` when a group's log assets move by ``t * direction``.

        Returns:
            Terms whose sums over a group's assets are ``b`` and ``c``. Given all else, the density
            of ``t`` is proportional to ``exp(-b t - c t^2 / 2)``.
        """
        mean, width = self.correlation.given_others(shocks.normals)
        pull = (self.correlation.correlate(shocks.normals) - mean) / width**2
        step = direction / self.deviation
        return step * pull, step * self.correlation.precision_within(groups, step)

    def freeze(self, shocks: Shocks) -> tuple[Shocks, Float[Array, " paths"]]:
        """Change variables so that the market moves the density of the assets, not their values.

        The value is ``shocks`` and a weight of 1. Under differentiation, the normals move so that
        the assets stand still, and the weight becomes the likelihood ratio. A weighted mean then
        has unbiased derivatives of every order, whatever steps the payoff has. They are NaN
        without a density.
        """
        normals, ratio = _freeze(self, shocks)
        return replace(shocks, normals=normals), ratio

    def copies(self, paths: int) -> "Law":
        """The same law with a copy of each spot and volatility for every path."""
        shape = (self.size, paths)
        spot, volatility = (jnp.broadcast_to(x, shape) for x in (self.spot, self.volatility))
        return replace(self, spot=spot, volatility=volatility)

    def own_derivatives(self, function: Callable[["Law"], T]) -> tuple[T, T]:
        """``function``, and its derivatives when all spots move and when all volatilities do.

        These are stacked on a new first axis. If each row of the result depends on one asset only,
        they are its whole Jacobian.
        """
        value, linear = jax.linearize(
            lambda spot, volatility: function(replace(self, spot=spot, volatility=volatility)),
            self.spot,
            self.volatility,
        )
        one, zero = jnp.ones_like(self.spot), jnp.zeros_like(self.spot)
        return value, jax.tree.map(lambda *x: jnp.stack(x), linear(one, zero), linear(zero, one))

    def term_moves(self) -> tuple[Float[Array, "2 assets 2"], Float[Array, "2"]]:
        """What a unit more of the rate, and of the maturity, amounts to.

        But for the chance of jumps, prices depend on these two only through forwards, deviations
        and the discount factor. So by the chain rule each equals a move in spot and volatility,
        returned first, plus a relative change in the discount factor.
        """

        def logs(term: Array) -> tuple[Array, Array]:
            law = replace(self, rate=term[0], maturity=term[1])
            spot = self.spot * jnp.log(law.growth)
            volatility = self.volatility * jnp.log(law.maturity) / 2
            return jnp.stack([spot, volatility])[..., 0], jnp.log(law.discount)

        return jax.jacfwd(logs)(jnp.stack([self.rate, self.maturity]))


@jax.custom_jvp
def _freeze(law: Law, shocks: Shocks) -> tuple[Block, Array]:
    return shocks.normals, jnp.ones(shocks.normals.shape[1], shocks.normals.dtype)


def _frozen(law: Law, shocks: Shocks) -> tuple[Block, Array]:
    fixed, z, deviation = jax.lax.stop_gradient, shocks.normals, law.deviation
    centre = jnp.log(law._forward_given_jumps(shocks)) - deviation**2 / 2
    noise = fixed(deviation * law.correlation.correlate(z))
    moved = law.correlation.decorrelate((noise + (fixed(centre) - centre)) / deviation, z)
    log_density = -jnp.sum(moved**2, axis=0) / 2 - jnp.sum(jnp.log(deviation), axis=0)
    log_density = (log_density - law.correlation.log_det()) * jnp.where(law.degenerate, jnp.nan, 1)
    return moved, jnp.exp(log_density - fixed(log_density))


@_freeze.defjvp
@standard_promotion
def _freeze_rule(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[PyTree, PyTree]:
    law, shocks = primals
    return _freeze(law, shocks), jax.jvp(lambda law: _frozen(law, shocks), (law,), (tangents[0],))[
        1
    ]
