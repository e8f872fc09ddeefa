"""Figures against dates or horizons."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from jaxgreeks.report.charts.style import INTERVAL, axes, grid_and_legend, label_axis, shorten
from jaxgreeks.report.fields import Field

_MOST_LINES = 8


def plot_lines(rows: pd.DataFrame, along: str, name: str, field: Field, *, ax: Axes) -> Axes:
    """The column ``name`` against ``along``, with bands for 95% intervals.

    If ``rows`` has firms, those that peak highest have a line each. A cross marks the last date
    of a firm that then leaves.
    """
    ax = axes(ax, 4.4 if "name" in rows else 3.8)
    rows = rows if "name" in rows else rows.assign(name="")
    for firm in rows.groupby("name")[name].max().nlargest(_MOST_LINES).index:
        line = rows[rows["name"] == firm].set_index(along).reindex(rows[along].unique())
        x = pd.to_datetime(line.index) if along == "date" else line.index
        y, error = field.scale * line[name], field.scale * INTERVAL * line.get(f"{name}_stderr", 0)
        last = np.flatnonzero(y.notna())[-1:]
        leaves = bool(last.size) and last[0] < len(y) - 1
        label = f" {shorten(firm, 20)}{' (leaves)' if leaves else ''}"  # a leading _ would hide it
        (drawn,) = ax.plot(x, y, ".-", label=label)
        if leaves:
            ax.plot(
                x[last], y.iloc[last], "X", color=drawn.get_color(), ms=10, mec="black", zorder=3
            )
        ax.fill_between(
            x, np.maximum(y - error, 0), y + error, color=drawn.get_color(), alpha=0.2, lw=0
        )
    if along == "date":
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator := AutoDateLocator(maxticks=7)))
        ax.xaxis.set_major_locator(locator)
    else:
        ax.set_xlabel("Years")
    label_axis(ax.yaxis, field.title, field.unit == "money")
    ax.set_ylim(bottom=0)
    grid_and_legend(ax, rows["name"].any())
    return ax
