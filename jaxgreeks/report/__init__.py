"""The HTML report, and its figures as Matplotlib functions.

Names load on first use, so that printing a table does not import Matplotlib.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from jaxgreeks.report.charts.network import plot_network
    from jaxgreeks.report.charts.plots import (
        plot_delta,
        plot_links,
        plot_ranking,
        plot_stress_curve,
    )
    from jaxgreeks.report.page import html_report

__all__ = [
    "html_report",
    "plot_delta",
    "plot_links",
    "plot_network",
    "plot_ranking",
    "plot_stress_curve",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'jaxgreeks.report' has no attribute {name!r}")
    home = {"html_report": "page", "plot_network": "charts.network"}.get(name, "charts.plots")
    return getattr(_import_module(f"jaxgreeks.report.{home}"), name)


def __dir__() -> list[str]:
    return __all__
