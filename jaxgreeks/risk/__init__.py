"""Systemic risk measures and local approximations."""

from jaxgreeks.risk.approximations import (
    Approximation,
    LocalValuation,
    approximation_errors,
    independent_default_delta,
    local_valuation,
    marginal_contagion,
)
from jaxgreeks.risk.crisis import CapitalShortfall, srisk
from jaxgreeks.risk.defaults import default_distribution, joint_default_probability
from jaxgreeks.risk.impact import expected_threat_index, impact_index, threat_index, total_delta
from jaxgreeks.risk.links import Link, LinkImportance, link_importance
from jaxgreeks.risk.market_values import (
    capital_ratio,
    external_share,
    outside_portfolios,
    outside_values,
)
from jaxgreeks.risk.reverse import ReverseStress, reverse_stress
from jaxgreeks.risk.shortfall import Shortfall, expected_shortfall
from jaxgreeks.risk.transmission import Transmission, spillover, transmitted_losses

__all__ = [
    "Approximation",
    "CapitalShortfall",
    "Link",
    "LinkImportance",
    "LocalValuation",
    "ReverseStress",
    "Shortfall",
    "Transmission",
    "approximation_errors",
    "capital_ratio",
    "default_distribution",
    "expected_shortfall",
    "expected_threat_index",
    "external_share",
    "impact_index",
    "independent_default_delta",
    "joint_default_probability",
    "link_importance",
    "local_valuation",
    "marginal_contagion",
    "outside_portfolios",
    "outside_values",
    "reverse_stress",
    "spillover",
    "srisk",
    "threat_index",
    "total_delta",
    "transmitted_losses",
]
