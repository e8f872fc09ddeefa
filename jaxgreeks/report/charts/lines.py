"""Figures against dates or horizons."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jaxgreeks.report.charts.style import INTERVAL, axes, grid_and_legend, label_axis, shorten
from jaxgreeks.report.fields import Field

_MOST_LINES, _MOST_LEAVERS = 8, 2  # together, as many as there are colours


def plot_lines(rows: pd.DataFrame, along: str, name: str, field: Field, *, ax: Axes) -> Axes:
    """The column ``name`` against ``along``, with bands for 95% intervals.

    If ``rows`` has firms, those that peak highest have a line each, and so have the highest of
    those that leave. A cross marks the last date before a firm leaves, for good or for a while.
    """
    ax = axes(ax, 4.4 if "name" in rows else 3.8)
    rows = rows if "name" in rows else rows.assign(name="")
    peaks = rows.groupby("name")[name].max().sort_values(ascending=False, kind="stable")
    leaves = rows.groupby("name")[along].max() < rows[along].max()
    others = peaks.index[_MOST_LINES:]
    for firm in [*peaks.index[:_MOST_LINES], *others[leaves[others]][:_MOST_LEAVERS]]:
        line = rows[rows["name"] == firm].set_index(along).reindex(rows[along].unique())
        x = pd.to_datetime(line.index) if along == "date" else line.index
        y, error = field.scale * line[name], field.scale * INTERVAL * line.get(f"{name}_stderr", 0)
        note = " (leaves)" if leaves[firm] else ""
        (drawn,) = ax.plot(x, y, ".-", label=f" {shorten(firm, 20)}{note}")  # a leading _ hides it
        if (last := np.flatnonzero(y.notna() & y.shift(-1, fill_value=0).isna())).size:
            ax.plot(
                x[last], y.iloc[last], "X", color=drawn.get_color(), ms=9, mec="black", zorder=3
            )
        ax.fill_between(
            x, np.maximum(y - error, 0), y + error, color=drawn.get_color(), alpha=0.2, lw=0
        )
    if along == "date":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator := AutoDateLocator(maxticks=8)))
        ax.xaxis.set_major_locator(locator)
    else:
        ax.set_xlabel("Years")
    label_axis(ax.yaxis, field.title, field.unit == "money")
    ax.set_ylim(bottom=0)
    grid_and_legend(ax, rows["name"].any())
    return ax
