"""Firms that are each treated on their own: Merton's series, and its inversion.

Without jumps this is the classic Merton/KMV solution. It is the answer for firms that hold
nothing, and otherwise the start of Newton's method and the source of its second derivatives. The
series takes NumPy arrays or traced ones; its inversion is in NumPy.

Throughout, a width is a volatility times the root of the maturity, and ``expected`` is the
intensity of the fitted jumps times the maturity.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from scipy.optimize.elementwise import find_root

from jaxgreeks._base.arrays import is_traced
from jaxgreeks.assets.jumps import MOST_EXPECTED
from jaxgreeks.assets.lognormal import distance_to_default
from jaxgreeks.model.jump_series import every_count, jump_terms

MOST_JUMPS = MOST_EXPECTED / 2
"""The most jumps until maturity that a fit may expect."""

WIDEST = 12.0  # at this width a firm defaults for certain, whatever its equity


def namespace(*values: object) -> ModuleType:
    """``jax.numpy`` if any array among ``values`` is traced, and else ``numpy``."""
    return jnp if is_traced(values) else np


def _special(x: object) -> ModuleType:
    return jax.scipy.special if is_traced(x) else scipy.special


def series_length(number: np.ndarray, size: "JumpSize") -> int:
    """The terms for a kind of jump of which ``number`` are expected; the most if traced."""
    most = MOST_JUMPS
    if not is_traced((number, size)):
        growth = np.exp(np.maximum(size.mean + size.deviation**2 / 2, 0))
        most = np.max(number * growth, initial=0)
    return int(most + 8 * most**0.5 + 8) if most else 1


class JumpSize(NamedTuple):
    """The mean and the deviation of a jump's logarithm, ``[firms]`` each."""

    mean: np.ndarray
    deviation: np.ndarray

    def diluted(self, share: np.ndarray) -> "JumpSize":
        """To first order, the jump of a whole of which only ``share`` jumps."""
        xp = namespace(self, share)
        left = 1 + share * xp.expm1(self.mean)
        return JumpSize(xp.log(left), self.deviation * share * xp.exp(self.mean) / left)


class Series(NamedTuple):
    """For each combination of numbers of jumps, ``[terms, firms]``: a lognormal law."""

    log_chance: np.ndarray
    log_scale: np.ndarray
    variance: np.ndarray

    def take(self, rows: np.ndarray) -> "Series":
        """The terms of some of the firms."""
        return Series(*(x[:, rows] for x in self))

    def for_dates(self) -> "Series":
        """The terms for values that are ``[dates, firms]``."""
        return Series(*(x[:, None] for x in self))


@dataclass(frozen=True)
class MertonFirms:
    """What is known of each firm; every array is ``[firms]``.

    Attributes:
        bond: The discounted debt.
        growth: The drift less the rate, times the maturity, for default probabilities.
        size: That of the fitted jumps.
        given: The expected number and the size of each other kind of jump.
    """

    bond: np.ndarray
    growth: np.ndarray
    size: JumpSize
    given: tuple[tuple[np.ndarray, JumpSize], ...]

    def diluted(self, share: np.ndarray) -> "MertonFirms":
        """The firms if only ``share`` of their value is external assets, which jump and drift."""
        given = tuple((expected, size.diluted(share)) for expected, size in self.given)
        return MertonFirms(self.bond, share * self.growth, self.size.diluted(share), given)

    def take(self, rows: np.ndarray) -> "MertonFirms":
        """Some of the firms."""
        given = tuple((x[rows], JumpSize(m[rows], d[rows])) for x, (m, d) in self.given)
        size = JumpSize(self.size.mean[rows], self.size.deviation[rows])
        return MertonFirms(self.bond[rows], self.growth[rows], size, given)

    def series(self, expected: np.ndarray | None) -> Series:
        """The terms for all kinds of jumps together; ``None`` if none are fitted."""
        kinds = [*([] if expected is None else [(expected, self.size)]), *self.given]
        xp = namespace(kinds)
        counts = every_count([series_length(*kind) for kind in kinds])[..., None].astype(float)
        terms = jump_terms(counts, [(number, *size) for number, size in kinds])
        compensator = sum(n * xp.expm1(size.mean + size.deviation**2 / 2) for n, size in kinds)
        parts = (terms.log_chance, terms.log_growth - compensator, terms.variance)
        return Series(*(x + 0 * self.bond for x in parts))

    def _distances(self, series: Series, value: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
        """Black and Scholes' ``d1`` and ``d2`` in each term; large for a firm without debt."""
        xp = namespace(series, value, width)
        width = xp.sqrt(width**2 + series.variance)
        down = distance_to_default(value * xp.exp(series.log_scale), width, self.bond)
        return [down + width, down]

    def call(self, series: Series, value: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
        """The price of equity, and its Delta."""
        up, down = self._distances(series, value, width)
        exp, ndtr = namespace(up).exp, _special(up).ndtr
        delta = (exp(series.log_chance + series.log_scale) * ndtr(up)).sum(axis=0)
        paid = self.bond * (exp(series.log_chance) * ndtr(down)).sum(axis=0)
        return [value * delta - paid, delta]

    def log_delta(self, series: Series, value: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The logarithm of equity's Delta, which stays finite deep in default."""
        up, _ = self._distances(series, value, width)
        special = _special(up)
        return special.logsumexp(
            series.log_chance + series.log_scale + special.log_ndtr(up), axis=0
        )

    def log_default(self, series: Series, value: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The logarithm of the default probability."""
        _, down = self._distances(series, value * namespace(self.growth).exp(self.growth), width)
        special = _special(down)
        return special.logsumexp(series.log_chance + special.log_ndtr(-down), axis=0)


def root(
    excess: Callable[[np.ndarray, np.ndarray], np.ndarray],
    low: np.ndarray,
    high: np.ndarray,
    tolerance: float = 1e-13,
) -> np.ndarray:
    """For all firms at once, where a rising ``excess(x, rows)`` is 0, or else the nearer bound."""
    rows = np.arange(len(low))
    found = find_root(excess, (low, high), args=(rows,), tolerances={"xrtol": tolerance})
    return np.where(found.success, found.x, np.where(found.f_bracket[0] > 0, low, high))


def _value(firms: MertonFirms, series: Series, equity: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The value on which a call is worth ``equity``. It is convex, so Newton's steps only fall."""
    value = equity + firms.bond
    for _ in range(200):
        price, delta = firms.call(series, value, width)
        step = np.maximum(price - equity, 0) / delta
        value = value - step
        if np.all(step <= 1e-14 * value):
            break
    return value


def invert(
    firms: MertonFirms, equity: np.ndarray, given: np.ndarray, of_assets: bool, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value and width of assets whose equity has this price.

    Args:
        given: The width of equity between jumps, or if ``of_assets`` that of the assets.
    """
    series = firms.series(expected)

    def excess(width: np.ndarray, rows: np.ndarray) -> np.ndarray:
        some, terms = firms.take(rows), series.take(rows)
        value = _value(some, terms, equity[rows], width)
        return value * width * some.call(terms, value, width)[1] / equity[rows] - given[rows]

    least = 0.99 * given * equity / (equity + firms.bond)
    width = given if of_assets else root(excess, least, 1.01 * given)
    return _value(firms, series, equity, width), width


def implied_width(firms: MertonFirms, equity: np.ndarray, probability: np.ndarray) -> np.ndarray:
    """The width at which assets with this equity have this default probability.

    At a fixed price of equity the probability rises with the width, from that of any given jumps
    to 1. Below that range, the result is next to 0.
    """
    series, wanted = firms.series(None), np.log(np.nan_to_num(probability, nan=0.5))

    def excess(width: np.ndarray, rows: np.ndarray) -> np.ndarray:
        some, terms = firms.take(rows), series.take(rows)
        return (
            some.log_default(terms, _value(some, terms, equity[rows], width), width) - wanted[rows]
        )

    return root(excess, 1e-4 * equity / (equity + firms.bond), np.full_like(equity, WIDEST))


def along(
    firms: MertonFirms, equity: np.ndarray, width: np.ndarray, expected: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value of the assets, and equity's Delta, at the prices ``[dates, firms]``."""
    series = firms.series(expected).for_dates()
    value = _value(firms, series, equity, width)
    return value, firms.call(series, value, width)[1]


def expected_jumps(
    firms: MertonFirms,
    equity: np.ndarray,
    given: np.ndarray,
    of_assets: bool,
    probability: np.ndarray,
) -> np.ndarray:
    """The jumps with which :func:`invert` gives each firm this default probability.

    It is 0 where the probability is NaN, is exceeded without jumps, or is out of their reach.
    """

    def excess(expected: np.ndarray, rows: np.ndarray) -> np.ndarray:
        some = firms.take(rows)
        value, width = invert(some, equity[rows], given[rows], of_assets, expected)
        return np.exp(some.log_default(some.series(expected), value, width)) - probability[rows]

    low, high = np.zeros((2, len(equity)))
    short = np.flatnonzero(excess(low, np.arange(len(equity))) < 0)
    for bound in MOST_JUMPS / 4.0 ** np.arange(5, -1, -1):
        if short.size:
            low[short], high[short] = high[short], bound
            short = short[excess(high[short], short) < 0]
    high[short] = 0
    if (rows := np.flatnonzero(high)).size:
        high[rows] = root(lambda x, k: excess(x, rows[k]), low[rows], high[rows], 1e-9)
    return high
