"""A drawing of who holds whom."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.model.results import Greeks
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.report.charts.style import GREY, ORANGE, axes, shorten


class _Arrow(NamedTuple):
    """A holding between two places in the drawing, of which the last stands for all other firms."""

    worth: float
    holder: int
    issuer: int
    equity: bool


def _holdings(network: Network, result: Greeks, firms: np.ndarray) -> list[_Arrow]:
    """Each holding of or in ``firms``, from the largest; of those with others, only the largest."""
    prices, n = np.vstack([result.price.equity, result.price.debt]), len(firms)
    place = np.full(network.n_firms, n)
    place[firms] = np.arange(n)
    worth = np.zeros((2, n + 1, n + 1))
    for claim, held in enumerate(claim_holdings(network)):
        if held is not None:
            matrix = held.to_scipy() if isinstance(held, SparseMatrix) else np.asarray(held)
            found = scipy.sparse.coo_array(matrix)
            at, values = (place[found.row], place[found.col]), found.data * prices[claim, found.col]
            largest = np.zeros((n + 1, n + 1))
            np.maximum.at(largest, at, values)
            worth[int(claim == 0)] += largest
    worth[:, n, n] = 0
    arrows = [_Arrow(worth[k, i, j], i, j, bool(k)) for k, i, j in np.argwhere(worth > 0)]
    return sorted(arrows, reverse=True)


def _main_links(arrows: list[_Arrow], firms: int, count: int) -> list[_Arrow]:
    """Every firm's largest claim and largest holder, then its second largest, and so on.

    A link with a firm that is not shown is drawn only if it is the largest.
    """
    claims, holders = np.zeros((2, firms + 1))
    claims[firms] = holders[firms] = np.inf  # the other firms are owed no turn
    turns = []
    for arrow in arrows:
        turn = min(claims[arrow.holder], holders[arrow.issuer])
        turns.append(np.inf if turn and firms in (arrow.holder, arrow.issuer) else turn)
        claims[arrow.holder] += 1
        holders[arrow.issuer] += 1
    chosen = np.sort(np.argsort(turns, kind="stable")[:count])
    return [arrows[k] for k in chosen if turns[k] < np.inf]


def plot_network(
    network: Network,
    result: Greeks,
    *,
    top: int = 30,
    links: int = 90,
    order: Sequence[int] | np.ndarray | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The ``top`` firms on a circle, each with its largest claims and its largest holders.

    Arrows run from holder to issuer, grey for debt and orange for equity. A box in the middle
    stands for any firm that is not shown. A firm's area grows with its value, and its colour shows
    its default probability.

    Args:
        result: From ``greeks`` or ``total_greeks``.
        links: The most arrows to draw. Twice ``top`` is enough for every firm's largest each way.
        order: The firms' numbers, of which the first ``top`` are shown; by default by value.
    """
    value = np.asarray(result.price.value)
    firms = np.asarray(np.argsort(-value, kind="stable") if order is None else order)[:top]
    n = len(firms)
    # Large and small firms alternate, so that the heavy links spread around the circle.
    stride = next(s for s in range(max(round(0.38 * n), 1), n + 2) if np.gcd(s, n) == 1)
    angle = np.pi / 2 - 2 * np.pi * (np.arange(n) * stride % n) / n
    place = np.c_[np.cos(angle), np.sin(angle)]
    area = 30 + (900 if n <= 12 else 330) * value[firms] / (value[firms].max() or 1)
    ax = axes(ax, 5.0 if n <= 12 else 8.0)
    drawn = _main_links(_holdings(network, result, firms), n, links)
    ends, sizes = np.r_[place, [[0, 0]]], np.append(area, 1500)
    if any(n in (arrow.holder, arrow.issuer) for arrow in drawn):
        box = {"facecolor": "white", "edgecolor": "#444", "boxstyle": "square,pad=0.5"}
        ax.text(0, 0, "other\nfirms", ha="center", va="center", size=8.5, bbox=box, zorder=3)
    for worth, i, j, equity in reversed(drawn):
        weight = worth / drawn[0][0]
        arrow = FancyArrowPatch(
            ends[i],
            ends[j],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={0.25 if equity else 0.1}",
            shrinkA=np.sqrt(sizes[i]) / 2 + 1,
            shrinkB=np.sqrt(sizes[j]) / 2 + 2,
            mutation_scale=11,
            linewidth=0.5 + 2.2 * weight,
            color=ORANGE if equity else GREY,
            alpha=0.4 + 0.5 * weight,
        )
        ax.add_patch(arrow)
    risk = 100 * np.asarray(result.default_probability)[firms]
    dots = ax.scatter(
        place[:, 0], place[:, 1], area, risk, cmap="Reds", vmin=0, edgecolors="#444", zorder=3
    )
    ax.figure.colorbar(dots, ax=ax, shrink=0.5, label="Default probability, %")
    for firm, (x, y) in zip(firms, place, strict=True):
        turn = 0 if n <= 12 else np.degrees(np.arctan2(y, x)) + (180 if x < 0 else 0)
        centred = n <= 12 and abs(x) < 0.2
        ax.text(
            (1.2 if n <= 12 else 1.08) * x,
            (1.2 if n <= 12 else 1.08) * y,
            f"firm {firm}" if network.names is None else shorten(network.names[firm], 24),
            ha="center" if centred else "right" if x < 0 else "left",
            va="center",
            rotation=turn,
            rotation_mode="anchor",
            fontsize=10 if n <= 12 else 8.5,
            parse_math=False,
        )
    tall = 1.35 if n <= 12 else 1.8
    ax.set(xlim=(-1.9, 1.9), ylim=(-tall, tall), aspect="equal")
    ax.set_axis_off()
    return ax
