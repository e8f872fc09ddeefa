"""Prices and Greeks of any payoff on the network."""

from jaxgreeks.contracts.catalogue import CDS, Bond, EquityOption, NthToDefault, Tranche
from jaxgreeks.contracts.gradients import ContractGreeks, greeks
from jaxgreeks.contracts.valuation import price
from jaxgreeks.model.results import DatedClearing

__all__ = [
    "CDS",
    "Bond",
    "ContractGreeks",
    "DatedClearing",
    "EquityOption",
    "NthToDefault",
    "Tranche",
    "greeks",
    "price",
]
