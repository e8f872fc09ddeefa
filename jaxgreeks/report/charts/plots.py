"""The report's figures. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jaxgreeks._base.types import EitherArray
from jaxgreeks.model.results import Estimate, Greeks
from jaxgreeks.report.charts.style import (
    BLUE,
    GREY,
    INTERVAL,
    WIDTH,
    axes,
    grid_and_legend,
    label_axis,
    label_ticks,
    shorten,
)
from jaxgreeks.risk.links import Link
from jaxgreeks.risk.transmission import Transmission
from jaxgreeks.stress.contagion import StressResult


def _labels(names: Sequence[str] | None, count: int) -> list[str]:
    if names is not None and len(names) != count:
        raise ValueError(f"names has {len(names)} entries, but the result has {count} firms")
    return [f"firm {i}" for i in range(count)] if names is None else list(names)


def _bars(
    ax: Axes, labels: Sequence[str], values: np.ndarray, errors: np.ndarray, origin: float
) -> None:
    rows = np.arange(len(labels))
    ax.barh(rows, values - origin, 0.62, left=origin, color=BLUE)
    ax.errorbar(values, rows, xerr=INTERVAL * errors, fmt="none", color="black", lw=1, capsize=2)
    label_ticks(ax.yaxis, labels)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
    ax.grid(axis="x", color=GREY, alpha=0.3)


def plot_highest(
    found: Estimate,
    names: Sequence[str] | None,
    title: str,
    money: bool,
    top: int,
    ax: Axes | None,
    origin: int = 0,
) -> Axes:
    """Bars for the ``top`` firms."""
    values, errors = np.asarray(found.mean), np.asarray(found.stderr)
    labels, order = _labels(names, len(values)), np.argsort(-values, kind="stable")[:top]
    ax = axes(ax, 1.1 + 0.26 * len(order))
    room = 40 if ax.figure.bbox.width >= WIDTH * ax.figure.dpi else 26
    _bars(ax, [shorten(labels[i], room) for i in order], values[order], errors[order], origin)
    label_axis(ax.xaxis, title, money)
    return ax


def plot_ranking(
    totals: Greeks | Estimate,
    names: Sequence[str] | None = None,
    *,
    top: int = 25,
    ax: Axes | None = None,
) -> Axes:
    """The ``top`` firms by spillover or by total Delta, with 95% intervals.

    Args:
        totals: From ``jaxgreeks.risk.spillover`` to rank by money, or from ``total_greeks`` to
            rank by total Delta.
    """
    if isinstance(totals, Estimate):
        title = "Spillover: the further loss when\nits external assets fall by 1%"
        return plot_highest(totals, names, title, True, top, ax)
    if totals.delta.value.shape != totals.price.value.shape:
        raise ValueError("the ranking needs total_greeks, and one external asset for each firm")
    found = Estimate(totals.delta.value, totals.stderr.delta.value)
    return plot_highest(found, names, "Total Delta (1: no effect on others)", False, top, ax, 1)


def plot_delta(
    result: Greeks,
    names: Sequence[str] | None = None,
    *,
    top: int = 25,
    order: Sequence[int] | np.ndarray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A heat map of the Delta of each firm's value in the other firms' assets, from ``greeks``.

    The diagonal, which is about 1, is left blank.

    Args:
        order: The firms' numbers, of which the first ``top`` are shown; by default by total Delta.
    """
    delta = np.array(result.delta.value)
    if delta.ndim != 2 or delta.shape[0] != delta.shape[1]:
        raise ValueError("the heat map needs greeks, and one external asset for each firm")
    order = np.argsort(-delta.sum(axis=0), kind="stable") if order is None else order
    labels, order = _labels(names, len(delta)), np.asarray(order)[:top]
    np.fill_diagonal(delta, 0)
    shown = np.ma.masked_less_equal(delta[np.ix_(order, order)], 1e-12)
    high = float(shown.max()) if shown.count() else 1.0
    low = max(min(float(shown.min()) if shown.count() else high, high / 10), high / 1e3)
    ax = axes(ax, min(3.2 + 0.22 * len(order), 8.5))
    image = ax.imshow(shown, cmap="Blues", norm=LogNorm(low, high), interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="Delta", panchor=False)
    short = [shorten(labels[i], 26) for i in order]
    label_ticks(ax.yaxis, short)
    label_ticks(ax.xaxis, short, rotation=50, ha="right", rotation_mode="anchor")
    if len(order) <= 8:
        for i, j in np.argwhere(~np.ma.getmaskarray(shown)):
            colour = "white" if shown[i, j] > high * (low / high) ** 0.35 else "black"
            ax.text(j, i, f"{shown[i, j]:.2g}", ha="center", va="center", size=8, color=colour)
    ax.set(xlabel="Firm whose external assets move", ylabel="Firm whose value moves")
    return ax


def plot_links(
    links: Sequence[Transmission] | Sequence[Link],
    names: Sequence[str] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A bar for each holding, from holder to issuer, with 95% intervals.

    Args:
        links: From ``jaxgreeks.risk.transmitted_losses``, for the loss that each carries; or from
            ``jaxgreeks.risk.link_importance(...).top()``, for the first-order rise in creditors'
            expected loss if the holder lost the claim.
    """

    def label(link: Transmission | Link) -> str:
        pair = (link.holder, link.issuer)
        holder, issuer = (f"firm {i}" if names is None else shorten(names[i], 26) for i in pair)
        rank = "" if link.rank is None else f" (rank {link.rank + 1})"
        return f"{holder} → {issuer}{' (equity)' if link.kind == 'equity' else rank}"

    ax = axes(ax, 1.1 + 0.26 * len(links))
    bars = [
        (x.loss, x.stderr)
        if isinstance(x, Transmission)
        else (-x.fraction * x.gradient, x.fraction * x.stderr)
        for x in links
    ]
    values, errors = np.reshape(bars, (-1, 2)).T
    _bars(ax, [label(link) for link in links], values, errors, 0)
    carried = any(isinstance(link, Transmission) for link in links)
    loss = "Holder's loss when all assets fall by 1%"
    label_axis(ax.xaxis, loss if carried else "Rise in creditors' expected loss", True)
    return ax


def _beyond_shock(result: StressResult) -> EitherArray:
    return result.network_loss + (0 if result.fire_sale_loss is None else result.fire_sale_loss)


def plot_stress_curve(
    shocks: Sequence[float] | EitherArray,
    results: Mapping[str, StressResult],
    *,
    losses: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Defaults, or ``losses`` from the network and fire sales, against a uniform shock.

    Args:
        shocks: The share of external assets lost in each scenario.
        results: For each label, a stress test with those scenarios.
    """
    if not results or any(r.net_worth.shape[:-1] != np.shape(shocks) for r in results.values()):
        raise ValueError("give at least one result, each with one scenario for each shock")
    ax = axes(ax, 3.6)
    selling = any(result.fire_sale_loss is not None for result in results.values())
    curves = {
        label: _beyond_shock(result) if losses else result.defaulted
        for label, result in results.items()
    }
    for k, (label, curve) in enumerate(curves.items()):
        style = ("-", "--", "-.")[k % 3]
        ax.plot(shocks, np.asarray(curve).sum(axis=1), style, label=label, linewidth=1.8)
    if not losses:
        first = np.asarray(next(iter(results.values())).first_round_defaulted).sum(axis=1)
        ax.plot(shocks, first, ":", color="black", label="shock alone")
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter("{x:,.10g}")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("Loss on all external assets")
    through = "Losses beyond the shock" if selling else "Losses through the network"
    label_axis(ax.yaxis, through if losses else "Firms in default at once", losses)
    grid_and_legend(ax)
    return ax
