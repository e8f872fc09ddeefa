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

    If ``rows`` has firms, those with the best mean rank have a line each.
    """
    ax, rows = axes(ax, 3.8), rows if "name" in rows else rows.assign(name="")
    ranks = rows.groupby(along)[name].rank(ascending=False)
    for firm in ranks.groupby(rows["name"]).mean().nsmallest(_MOST_LINES).index:
        line = rows[rows["name"] == firm].set_index(along).reindex(rows[along].unique())
        x = pd.to_datetime(line.index) if along == "date" else line.index
        y, error = field.scale * line[name], field.scale * INTERVAL * line.get(f"{name}_stderr", 0)
        (drawn,) = ax.plot(x, y, ".-", label=f" {shorten(firm, 24)}")  # a leading _ would hide it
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
