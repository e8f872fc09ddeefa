"""Figures 5 to 7: a typical firm in random networks, from a sweep over degree, weight and spot."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

from jaxgreeks.report.paper.style import DEGREE, GREEK_NAMES, SPOT, add_legend

MARKET_MEASURES = {
    "equity": "Equity",
    "debt": "Debt",
    "value": "Value",
    "capital_ratio": "Capital ratio",
    "default_probability": "Default probability",
    "external_share": "Share of external assets",
}
GREEK_PREFIXES = {"equity": "Equity", "debt": "Debt", "total": "Value"}
_SPOTS = (0.1, 0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 2.5)
_DEGREES = (0.5, 2, 5)
_WINDOW_FROM = 0.6  # the spot from which figure 7 shows a closer view


def market_values(data: pd.DataFrame) -> Figure:
    """Figure 5. Bands are two standard errors."""
    data = _select(data, "spot", _SPOTS)
    figure = Figure(figsize=(9, 11))
    shape = len(MARKET_MEASURES), data["weight"].nunique()
    grid = figure.subplots(*shape, sharex=True, sharey="row", squeeze=False)
    colours = _colours(data["spot"], "viridis")
    for column, (weight, panel) in zip(grid.T, data.groupby("weight"), strict=True):
        column[0].set_title(f"$w^d = {weight:g}$")
        for axes, measure in zip(column, MARKET_MEASURES, strict=True):
            for spot, line in panel.groupby("spot"):
                _band(axes, line, "degree", measure, color=colours[spot])
    for axes, label in zip(grid[:, 0], MARKET_MEASURES.values(), strict=True):
        axes.set_ylabel(label)
    figure.align_ylabels()
    figure.supxlabel(DEGREE)
    entries = {f"$a_0 = {spot:g}$": {"color": colour} for spot, colour in colours.items()}
    add_legend(figure, entries, columnspacing=1, handlelength=1.5)
    return figure


def greeks(data: pd.DataFrame) -> Figure:
    """Figure 6. Bands are two standard errors."""
    unlinked = data[(data["degree"] == 0) & (data["weight"] == data["weight"].max())]
    linked = _select(data[(data["degree"] > 0) & (data["weight"] > 0)], "degree", _DEGREES)
    colours = _colours(linked["weight"], "plasma")
    patterns = ("-", (0, (4, 1.5)), (0, (1, 1)))
    dashes = dict(zip(sorted(linked["degree"].unique(), reverse=True), patterns, strict=False))
    figure = Figure(figsize=(10, 10))
    grid = figure.subplots(len(GREEK_NAMES), len(GREEK_PREFIXES), sharex=True)
    for row, (greek, name) in zip(grid, GREEK_NAMES.items(), strict=True):
        row[0].set_ylabel(name)
        for axes, prefix in zip(row, GREEK_PREFIXES, strict=True):
            measure = f"{prefix}_{greek}"
            for (weight, degree), line in linked.groupby(["weight", "degree"]):
                _band(axes, line, "spot", measure, color=colours[weight], ls=dashes[degree], lw=1.2)
            _band(axes, unlinked, "spot", measure, color="black", lw=1)
    for axes, title in zip(grid[0], GREEK_PREFIXES.values(), strict=True):
        axes.set_title(title)
    figure.align_ylabels()
    figure.supxlabel(SPOT)
    entries: dict[str, Any] = {"No links": {"color": "black", "lw": 1}} if len(unlinked) else {}
    entries |= {f"$w^d = {weight:g}$": {"color": colour} for weight, colour in colours.items()}
    for degree in sorted(dashes):
        entries[rf"$\langle k \rangle = {degree:g}$"] = {"color": "0.5", "ls": dashes[degree]}
    add_legend(figure, entries)
    return figure


def contagion_window(data: pd.DataFrame) -> Figure:
    """Figure 7, with one line for each spot, and below it a closer view of the higher spots."""
    data = data[data["weight"] > 0]
    closer = data[data["spot"] >= _WINDOW_FROM]
    views = [data, closer] if 0 < len(closer) < len(data) else [data]
    columns = data["weight"].nunique()
    figure = Figure(figsize=(1.6 + 2.9 * columns, 0.6 + 3.2 * len(views)))
    grid = figure.subplots(len(views), columns, sharex=True, sharey="row", squeeze=False)
    scale = ScalarMappable(
        Normalize(0, 1), ListedColormap(colormaps["plasma"](np.linspace(0, 0.88, 256)))
    )
    for row, view in zip(grid, views, strict=True):
        which = rf", $a_0 \geq {_WINDOW_FROM}$" if view is closer else ""
        row[0].set_ylabel(r"Total Delta $\widehat{\Delta}^{\mathrm{Total}}$" + which)
        for axes, (_, panel) in zip(row, view.groupby("weight"), strict=True):
            _coloured_lines(axes, panel, scale)
    for axes, weight in zip(grid[0], sorted(data["weight"].unique()), strict=True):
        axes.set_title(f"$w^d = {weight:g}$")
    for row, view in zip(grid, views, strict=True):
        for axes, (_, panel) in zip(row, view.groupby("weight"), strict=True):
            _label_ends(axes, panel)
    figure.colorbar(scale, ax=grid, label="Default probability", aspect=15 * len(views), pad=0.02)
    figure.align_ylabels()
    figure.supxlabel(DEGREE)
    return figure


def _coloured_lines(axes: Axes, panel: pd.DataFrame, scale: ScalarMappable) -> None:
    for _, line in panel.sort_values("degree").groupby("spot"):
        points = line[["degree", "total_delta"]].to_numpy()
        probability = line["default_probability"].to_numpy()
        colours = scale.to_rgba((probability[1:] + probability[:-1]) / 2)
        segments = list(np.stack([points[:-1], points[1:]], axis=1))
        axes.add_collection(LineCollection(segments, colors=colours, capstyle="round", lw=1.6))
    axes.autoscale_view()


def _label_ends(axes: Axes, panel: pd.DataFrame) -> None:
    """Write the spot at the right end of each line that has room for it."""
    ends = panel[panel["degree"] == panel["degree"].max()].sort_values("total_delta")
    room, last = 0.05 * np.ptp(axes.get_ylim()), np.inf
    for end in ends[::-1].itertuples():
        if last - end.total_delta > room:
            text = f"$a_0 = {end.spot:g}$" if last == np.inf else f"${end.spot:g}$"
            last = end.total_delta
            axes.annotate(
                text, (end.degree, last), (3, 0), textcoords="offset points", va="center", size=9
            )


def _band(axes: Axes, line: pd.DataFrame, x: str, measure: str, **properties: Any) -> None:
    line = line.sort_values(x)
    mean, error = line[measure], 2 * line[f"{measure}_stderr"]
    axes.fill_between(
        line[x], mean - error, mean + error, color=properties["color"], alpha=0.2, lw=0
    )
    axes.plot(line[x], mean, **properties)


def _select(data: pd.DataFrame, column: str, wanted: tuple[float, ...]) -> pd.DataFrame:
    """The rows at the values of ``column`` that are nearest to those wanted."""
    values = data[column].unique()
    if len(values) <= len(wanted):
        return data
    return data[data[column].isin([values[np.abs(values - x).argmin()] for x in wanted])]


def _colours(values: pd.Series, name: str) -> dict[float, Any]:
    levels = sorted(values.unique())
    return dict(zip(levels, colormaps[name](np.linspace(0.1, 0.8, len(levels))), strict=True))
