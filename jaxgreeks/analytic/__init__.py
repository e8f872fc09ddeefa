"""Closed forms and the W-matrix formula: the engine's results without autodiff, to check it."""

from jaxgreeks.analytic.closed_forms import merton, symmetric
from jaxgreeks.analytic.w_formula import greeks, w_matrix

__all__ = ["greeks", "merton", "symmetric", "w_matrix"]
