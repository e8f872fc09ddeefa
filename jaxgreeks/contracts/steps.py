"""Whether a payoff steps where no firm defaults, as a digital option does.

The slopes on the paths would miss such a step, and no boundary term covers it. So each path is
joined to another by a segment on which the same firms default. Bisection follows the half in which
the payoff's slopes explain least of its change. If a change is left in the end, it is a step. This
runs on the paths of the price itself, so it meets the steps that the price does.
"""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgreeks._base.arrays import epsilon, record
from jaxgreeks.contracts.means import Deal, Mean, Segments
from jaxgreeks.estimators.pilot import Pilot
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.pricing.estimator import Estimator, Needs, Summary

_OnPaths = Float[Array, " paths"]


@record
class _Point:
    share: _OnPaths
    value: _OnPaths
    slope: _OnPaths


def _unexplained(a: _Point, b: _Point) -> _OnPaths:
    return jnp.abs(b.value - a.value - (b.share - a.share) * (a.slope + b.slope) / 2)


def _has_step(along: Segments, payoff: Array, start: _OnPaths) -> Bool[Array, ""]:
    def at(share: _OnPaths) -> _Point:
        value, slope = jax.jvp(lambda x: along(x)[payoff], (share,), (jnp.ones_like(share),))
        return _Point(share, value, jnp.nan_to_num(slope, posinf=0, neginf=0))

    def halve(_: Array, ends: tuple[_Point, _Point]) -> tuple[_Point, _Point]:
        middle = at((ends[0].share + ends[1].share) / 2)
        first = _unexplained(ends[0], middle) >= _unexplained(middle, ends[1])
        halves = ((ends[0], middle), (middle, ends[1]))
        return jax.tree.map(lambda *x: jnp.where(first, *x), *halves)

    narrow = epsilon() ** 0.5
    ends = jax.lax.map(at, jnp.stack([start, start + 1]))
    low, high = (jax.tree.map(lambda x, k=k: x[k], ends) for k in range(2))
    rounding = narrow * jnp.abs(high.value - low.value).max()
    rounding += 64 * epsilon() * jnp.abs(low.value).max()
    low, high = jax.lax.fori_loop(0, round(-math.log2(narrow)), halve, (low, high))
    # A kink leaves at most the width times the slopes; the start of a root a little more.
    kink = 4 * (high.share - low.share) * (jnp.abs(low.slope) + jnp.abs(high.slope))
    return jnp.any(_unexplained(low, high) > kink + rounding)


@dataclass(frozen=True)
class StepSearch(Estimator[Deal, Array, Array, Bool[Array, " payoffs"]]):
    """Which payoffs have such a step, on the paths of the estimator ``of``."""

    of: Mean

    @property
    def needs(self) -> Needs:
        return replace(self.of.needs, errors=False)

    def tune(self, setting: Setting, extra: Deal) -> Pilot:
        return self.of.tune(setting, extra)

    def sample(self, setting: Setting, paths: Paths, extra: Deal) -> Array:
        along, count = self.of.segments(setting, paths, extra)
        start = jnp.zeros(count, paths.count.dtype)
        payoffs = jnp.arange(math.prod(self.of.program.shape))
        found = jax.lax.map(lambda payoff: _has_step(along, payoff, start), payoffs)
        return found[:, None] * jnp.ones_like(paths.count)

    def result(self, setting: Setting, summary: Summary[Array, Array]) -> Bool[Array, " payoffs"]:
        return summary.mean > 0
