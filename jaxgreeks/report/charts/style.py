"""What the figures share: colours, sizes, and labels that stay plain text."""

from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jaxgreeks.report import text

BLUE, ORANGE, GREY = "#3b75af", "#d9822b", "#8a8f98"
WIDTH = 9.0  # inches
INTERVAL = 2.13  # standard errors in a 95% interval, from the 16 replicates behind each


def axes(ax: Axes | None, height: float) -> Axes:
    """``ax``, or those of a new figure, without the top and right lines."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(WIDTH, height), layout="constrained").add_subplot()
    elif ax.figure.get_label() == "fit":  # the page lets each plot choose its height
        ax.figure.set_figheight(height)  # type: ignore[union-attr]
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def shorten(name: str, width: int) -> str:
    """At most ``width`` printable characters. Names often differ at the end, so that is kept."""
    name = text.printable(name)
    return name if len(name) <= width else f"{name[: width - 8].rstrip()}…{name[-7:]}"


def label_axis(axis: Axis, title: str, money: bool) -> None:
    """The title of an axis, with the unit if it shows money."""
    if money and text.unit():
        title += f", {text.unit()}"
    axis.set_label_text(title, parse_math=False)


def grid_and_legend(ax: Axes, legend: bool = True) -> None:
    """A faint grid, and the lines' labels as plain text below the axes, which keep their width."""
    ax.grid(color=GREY, alpha=0.3)
    if not legend:
        return
    longest = max(map(len, ax.get_legend_handles_labels()[1]), default=1)
    columns = min(max(52 // (longest + 6), 1), 4)
    drawn = ax.legend(
        frameon=False, fontsize=9, loc="upper center", bbox_to_anchor=(0.45, -0.16), ncols=columns
    )
    for entry in drawn.get_texts():
        entry.set_parse_math(False)


def label_ticks(axis: Axis, labels: Sequence[str], **style: Any) -> None:
    """One tick for each label, in which a dollar sign does not start a formula."""
    axis.set_ticks(range(len(labels)), labels, parse_math=False, fontsize=9, **style)
    axis.set_tick_params(length=0)
