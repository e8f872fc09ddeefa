"""Figures 1 to 3: the symmetric network, one panel for each pair of cross-holding shares."""

from typing import Any

import pandas as pd
from matplotlib.figure import Figure, FigureBase

from jaxgreeks.report.paper.style import CLAIM_COLOURS, GREEK_NAMES, SPOT, add_legend

_DASHES = ("-", (0, (3, 1.5)), ":", "-.")
_NEAR_DEFAULT = {"xlim": (0, 1.6), "ylim": (-0.08, 2.2)}  # farther out, every line is straight


def payoffs(data: pd.DataFrame) -> Figure:
    """Figure 1."""
    figure = Figure(figsize=(8, 8))
    _panels(figure, data.assign(volatility=0), "assets")
    figure.axes[0].set(**_NEAR_DEFAULT)
    figure.supxlabel("External asset at maturity $a$")
    figure.supylabel("Value at maturity")
    add_legend(figure, _claim_entries())
    return figure


def prices(data: pd.DataFrame) -> Figure:
    """Figure 2."""
    figure = Figure(figsize=(8, 8))
    _panels(figure, data, "spot")
    figure.axes[0].set(**_NEAR_DEFAULT)
    figure.supxlabel(SPOT)
    figure.supylabel("Market value")
    add_legend(figure, _claim_entries() | _volatility_entries(data))
    return figure


def greeks(data: pd.DataFrame) -> Figure:
    """Figure 3."""
    figure = Figure(figsize=(12, 11))
    parts: Any = figure.subfigures(2, 2, wspace=0.04, hspace=0.03)
    for part, (greek, name) in zip(parts.flat, GREEK_NAMES.items(), strict=True):
        _panels(part, data, "spot", f"_{greek}")
        part.suptitle(name)
        part.supxlabel(SPOT)
    add_legend(figure, _claim_entries() | _volatility_entries(data))
    return figure


def _panels(figure: FigureBase, data: pd.DataFrame, x: str, suffix: str = "") -> None:
    shape = data["equity_share"].nunique(), data["debt_share"].nunique()
    grid = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
    panels = data.groupby(["equity_share", "debt_share"])
    for axes, ((equity_share, debt_share), panel) in zip(grid.flat, panels, strict=True):
        for dashes, (_, line) in zip(_DASHES, panel.groupby("volatility"), strict=False):
            for claim, colour in CLAIM_COLOURS.items():
                # Value runs on top of debt or equity, so it is thinner.
                width = 0.9 if claim == "value" else 1.7
                axes.plot(line[x], line[claim + suffix], color=colour, ls=dashes, lw=width)
        axes.set_xlim(left=0)
        axes.locator_params(nbins=4, steps=[1, 2, 5])
        axes.xaxis.set_major_formatter("{x:g}")
        if axes.get_subplotspec().is_first_row():
            axes.set_title(f"$w^d = {debt_share:g}$")
        if axes.get_subplotspec().is_last_col():
            axes.yaxis.set_label_position("right")
            axes.set_ylabel(f"$w^s = {equity_share:g}$", rotation=270, va="bottom")


def _claim_entries() -> dict[str, dict[str, Any]]:
    return {claim.capitalize(): {"color": colour} for claim, colour in CLAIM_COLOURS.items()}


def _volatility_entries(data: pd.DataFrame) -> dict[str, dict[str, Any]]:
    levels = zip(sorted(data["volatility"].unique()), _DASHES, strict=False)
    return {rf"$\sigma = {level:g}$": {"color": "0.5", "ls": dashes} for level, dashes in levels}
