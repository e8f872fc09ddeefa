"""Figure 4: independent assets become dependent firm values."""

import pandas as pd
from matplotlib.figure import Figure

from jaxgreeks.report.paper.style import add_legend

_OUTCOMES = {
    "Both solvent": (True, True, "#0072B2"),
    "Only firm 1 defaults": (False, True, "#E69F00"),
    "Only firm 2 defaults": (True, False, "#009E73"),
    "Both default": (False, False, "#CC3311"),
}


def two_firms(data: pd.DataFrame) -> Figure:
    """Figure 4. The axes leave out the largest 1% of each firm's assets and values."""
    figure = Figure(figsize=(9, 4.9))
    panels = {
        "assets": ("External assets at maturity", "$A_1$", "$A_2$"),
        "value": ("Firm values at maturity", "$v_1$", "$v_2$"),
    }
    entries = {}
    for axes, (name, (title, x, y)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        columns = [f"{name}_1", f"{name}_2"]
        for label, (first, second, colour) in _OUTCOMES.items():
            chosen = (data["solvent_1"] == first) & (data["solvent_2"] == second)
            points = data.loc[chosen, columns].to_numpy().T
            axes.scatter(*points, s=3, color=colour, alpha=0.5, linewidths=0, rasterized=True)
            entries[f"{label} ({chosen.mean():.0%})"] = {"color": colour, "marker": "o", "ls": ""}
        limits = (0, data[columns].quantile(0.99).max())
        axes.set(title=title, xlabel=x, ylabel=y, xlim=limits, ylim=limits)
        axes.locator_params(nbins=6, integer=True)
    add_legend(figure, entries, columnspacing=1, handletextpad=0, borderpad=0.6)
    return figure
