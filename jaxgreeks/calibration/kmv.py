"""The classic Merton/KMV inversion, for firms that are each treated on their own."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr


def _bisect(
    excess: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The root of a rising function between positive bounds, to rounding, for all firms at once."""
    for _ in range(60):
        middle = low * np.sqrt(high / low)
        above = excess(middle) > 0
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high


def upper_distance(value: np.ndarray, bond: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Black and Scholes' ``d1``; a large number for a firm without debt."""
    distance = np.log(value / np.where(bond > 0, bond, value)) / width + width / 2
    return np.where(bond > 0, distance, 40 + width)


def solve(
    equity: np.ndarray, equity_width: np.ndarray, bond: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The value and width of the lognormal assets on which equity is a call.

    A width is a volatility times the root of the maturity. ``bond`` is the discounted debt.
    """

    def value_at(width: np.ndarray) -> np.ndarray:
        def excess(value: np.ndarray) -> np.ndarray:
            up = upper_distance(value, bond, width)
            return value * ndtr(up) - bond * ndtr(up - width) - equity

        return _bisect(excess, equity, equity + bond)

    def excess(width: np.ndarray) -> np.ndarray:
        value = value_at(width)
        return value * width * ndtr(upper_distance(value, bond, width)) - equity * equity_width

    width = _bisect(excess, equity_width * equity / (equity + bond), equity_width)
    return value_at(width), width
