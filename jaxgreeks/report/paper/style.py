"""What the figures share: type, colours that suit colour-blind readers, and labels."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D

STYLE: dict[Any, Any] = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "axes.titlesize": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": "0.92",
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "figure.labelsize": 12,
    "figure.titlesize": 13,
    "figure.constrained_layout.use": True,
}
CLAIM_COLOURS = {"equity": "#0072B2", "debt": "#D55E00", "value": "#222222"}
GREEK_NAMES = {
    "delta": r"Delta $\Delta$",
    "vega": r"Vega $\mathcal{V}$",
    "rho": r"Rho $\rho$",
    "theta": r"Theta $\Theta$",
}
SPOT = "Spot price of the external asset $a_0$"
DEGREE = r"Mean number of counterparties $\langle k \rangle$"


def add_legend(figure: FigureBase, entries: Mapping[str, Mapping[str, Any]], **layout: Any) -> None:
    """One row above the panels, from each label's line properties."""
    handles = [Line2D([], [], **properties) for properties in entries.values()]
    figure.legend(handles, list(entries), loc="outside upper center", ncols=len(entries), **layout)
