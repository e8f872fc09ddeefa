"""The seven figures of Bertschinger and Stobbe, *Systemic Greeks*, and the data behind them."""

from jaxgreeks.report.paper.experiments import random_network_config
from jaxgreeks.report.paper.figures import draw, figure_data, reproduce

__all__ = ["draw", "figure_data", "random_network_config", "reproduce"]
