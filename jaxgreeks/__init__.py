"""Prices and Greeks of firms that hold each other's equity and debt, by JAX autodiff.

Names load on first use, so that the command line can show its help without importing JAX.
"""

import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jaxgreeks.version import __version__ as __version__

if _TYPE_CHECKING:
    from jaxgreeks import (
        analytic,
        calibration,
        contracts,
        hedging,
        io,
        networks,
        report,
        risk,
        stress,
        sweep,
    )
    from jaxgreeks.clearing.clear import clear
    from jaxgreeks.model.factors import Factors
    from jaxgreeks.model.jumps import Jumps
    from jaxgreeks.model.market import Market
    from jaxgreeks.model.network import Network
    from jaxgreeks.model.results import (
        Claims,
        Clearing,
        DatedGreeks,
        Estimate,
        Greeks,
        SecondOrderGreeks,
        SystemTotals,
        TermStructure,
    )
    from jaxgreeks.model.schedule import Schedule
    from jaxgreeks.model.sparse import SparseMatrix
    from jaxgreeks.pricing.greeks import greeks, total_greeks
    from jaxgreeks.pricing.price import default_probability, price
    from jaxgreeks.pricing.second_order import second_order_greeks
    from jaxgreeks.pricing.term_structure import term_structure

__all__ = [
    "Claims",
    "Clearing",
    "DatedGreeks",
    "Estimate",
    "Factors",
    "Greeks",
    "Jumps",
    "Market",
    "Network",
    "Schedule",
    "SecondOrderGreeks",
    "SparseMatrix",
    "SystemTotals",
    "TermStructure",
    "analytic",
    "calibration",
    "clear",
    "contracts",
    "default_probability",
    "greeks",
    "hedging",
    "io",
    "networks",
    "price",
    "report",
    "risk",
    "second_order_greeks",
    "stress",
    "sweep",
    "term_structure",
    "total_greeks",
]

_HOMES = {
    "clearing.clear": ("clear",),
    "model.factors": ("Factors",),
    "model.jumps": ("Jumps",),
    "model.market": ("Market",),
    "model.network": ("Network",),
    "model.results": (
        "Claims",
        "Clearing",
        "Estimate",
        "Greeks",
        "SecondOrderGreeks",
        "SystemTotals",
        "DatedGreeks",
        "TermStructure",
    ),
    "model.schedule": ("Schedule",),
    "model.sparse": ("SparseMatrix",),
    "pricing.greeks": ("greeks", "total_greeks"),
    "pricing.price": ("default_probability", "price"),
    "pricing.second_order": ("second_order_greeks",),
    "pricing.term_structure": ("term_structure",),
}


if "jax" in _sys.modules:
    _import_module("jaxgreeks._base.contexts")  # it says why


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'jaxgreeks' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f"jaxgreeks.{home}"), name)
            return globals()[name]
    return _import_module(f"jaxgreeks.{name}")


def __dir__() -> list[str]:
    return __all__
