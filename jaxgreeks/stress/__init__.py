"""Stress tests under the standard contagion models, and Greeks in other scenarios."""

from jaxgreeks.stress.contagion import StressResult, stress_test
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
    "StressResult",
    "eisenberg_noe",
    "ensemble_greeks",
    "exante_black_cox",
    "exante_merton",
    "furfine",
    "linear_debtrank",
    "rogers_veraart",
    "shocked",
    "stress_test",
]
