"""Stress tests with contagion and fire sales, and Greeks in other scenarios."""

from jaxgreeks.stress.contagion import StressResult, stress_test
from jaxgreeks.stress.fire_sales import (
    FireSales,
    exponential_impact,
    linear_impact,
    square_root_impact,
)
from jaxgreeks.stress.scenarios import Ensemble, ensemble_greeks, shocked
from jaxgreeks.stress.valuations import (
    Borrowers,
    eisenberg_noe,
    exante_black_cox,
    exante_merton,
    furfine,
    linear_debtrank,
    rogers_veraart,
)

__all__ = [
    "Borrowers",
    "Ensemble",
    "FireSales",
    "StressResult",
    "eisenberg_noe",
    "ensemble_greeks",
    "exante_black_cox",
    "exante_merton",
    "exponential_impact",
    "furfine",
    "linear_debtrank",
    "linear_impact",
    "rogers_veraart",
    "shocked",
    "square_root_impact",
    "stress_test",
]
