"""Firms that are each treated on their own: Merton's series, and its inversion.

Without jumps this is the classic Merton/KMV solution. It is the answer for firms that hold
nothing, and otherwise the start of Newton's method and the source of its second derivatives.

Throughout, a width is a volatility times the root of the maturity, and ``expected`` is the
intensity of the fitted jumps times the maturity.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize.elementwise import find_root
from scipy.special import log_ndtr, logsumexp, ndtr

from jaxgreeks.assets.jumps import MOST_EXPECTED
from jaxgreeks.assets.lognormal import distance_to_default
from jaxgreeks.model.jump_series import every_count, jump_terms

MOST_JUMPS = MOST_EXPECTED / 2
"""The most jumps until maturity that a fit may expect."""


class JumpSize(NamedTuple):
    """The mean and the deviation of a jump's logarithm, ``[firms]`` each."""

    mean: np.ndarray
    deviation: np.ndarray

    def diluted(self, share: np.ndarray) -> "JumpSize":
        """To first order, the jump of a whole of which only ``share`` jumps."""
        left = 1 + share * np.expm1(self.mean)
        return JumpSize(np.log(left), self.deviation * share * np.exp(self.mean) / left)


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

    def series(self, expected: np.ndarray) -> Series:
        """The terms for all kinds of jumps together."""
        lengths, kinds, compensator = [], [], np.zeros(len(expected))
        for number, size in ((expected, self.size), *self.given):
            log_growth = size.mean + size.deviation**2 / 2
            most = np.max(number * np.exp(np.maximum(log_growth, 0)), initial=0)
            lengths.append(int(most + 8 * most**0.5 + 8) if most else 1)
            kinds.append((number, size.mean, size.deviation))
            compensator += number * np.expm1(log_growth)
        terms = jump_terms(every_count(lengths)[..., None].astype(float), kinds)
        return Series(terms.log_chance, terms.log_growth - compensator, terms.variance)

    def _distances(self, series: Series, value: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
        """Black and Scholes' ``d1`` and ``d2`` in each term; large for a firm without debt."""
        width = np.sqrt(width**2 + series.variance)
        down = distance_to_default(value * np.exp(series.log_scale), width, self.bond)
        return [down + width, down]

    def call(self, series: Series, value: np.ndarray, width: np.ndarray) -> list[np.ndarray]:
        """The price of equity, and its Delta."""
        up, down = self._distances(series, value, width)
        delta = np.sum(np.exp(series.log_chance + series.log_scale) * ndtr(up), axis=0)
        paid = self.bond * np.sum(np.exp(series.log_chance) * ndtr(down), axis=0)
        return [value * delta - paid, delta]

    def log_delta(self, series: Series, value: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The logarithm of equity's Delta, which stays finite deep in default."""
        up, _ = self._distances(series, value, width)
        return logsumexp(series.log_chance + series.log_scale + log_ndtr(up), axis=0)

    def log_default(self, series: Series, value: np.ndarray, width: np.ndarray) -> np.ndarray:
        """The logarithm of the default probability."""
        _, down = self._distances(series, value * np.exp(self.growth), width)
        return logsumexp(series.log_chance + log_ndtr(-down), axis=0)

    def defaulting_with(
        self, probability: np.ndarray, series: Series, value: np.ndarray, width: np.ndarray
    ) -> "MertonFirms":
        """The firms with the debt that gives them this default probability."""

        def excess(shift: np.ndarray, rows: np.ndarray) -> np.ndarray:
            terms, moved = series.take(rows), value[rows] * np.exp(-shift)
            found = self.take(rows).log_default(terms, moved, width[rows])
            return found - np.log(probability[rows])

        limit = np.full(len(value), 10.0)
        return replace(self, bond=self.bond * np.exp(root(excess, -limit, limit, 1e-4)))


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
