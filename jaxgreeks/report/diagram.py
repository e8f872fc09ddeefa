"""A drawing of who holds whom."""

import numpy as np
import scipy.sparse
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch

from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.model.results import Greeks
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.report.style import GREY, ORANGE, axes, shorten


def _largest_links(
    network: Network, result: Greeks, firms: np.ndarray, count: int
) -> list[tuple[float, int, int, bool]]:
    """Market value, holder, issuer and whether it is equity, for holdings among ``firms``."""
    prices = np.vstack([result.price.equity, result.price.debt])[:, firms]
    links = []
    for claim, held in enumerate(claim_holdings(network)):
        if held is not None:
            matrix = held.to_scipy() if isinstance(held, SparseMatrix) else np.asarray(held)
            among = scipy.sparse.csr_array(matrix)[firms][:, firms].tocoo()
            worth = among.data * prices[claim, among.col]
            links += [(w, i, j, claim == 0) for w, i, j in zip(worth, *among.coords, strict=True)]
    return sorted((link for link in links if link[0] > 0), reverse=True)[:count]


def plot_network(
    network: Network, result: Greeks, *, top: int = 30, links: int = 90, ax: Axes | None = None
) -> Axes:
    """The ``top`` firms by value on a circle, with the largest ``links`` among them.

    Arrows run from holder to issuer, grey for debt and orange for equity. A firm's area grows with
    its value, and its colour shows its default probability.

    Args:
        result: From ``greeks`` or ``total_greeks``.
    """
    value = np.asarray(result.price.value)
    firms = np.argsort(-value, kind="stable")[:top]
    n = len(firms)
    # Large and small firms alternate, so that the heavy links spread around the circle.
    stride = next(s for s in range(max(round(0.38 * n), 1), n + 2) if np.gcd(s, n) == 1)
    angle = np.pi / 2 - 2 * np.pi * (np.arange(n) * stride % n) / n
    place = np.c_[np.cos(angle), np.sin(angle)]
    area = 30 + (900 if n <= 12 else 330) * value[firms] / (value.max() or 1)
    ax = axes(ax, 5.0 if n <= 12 else 8.0)
    drawn = _largest_links(network, result, firms, links)
    for worth, i, j, equity in reversed(drawn):
        weight = worth / drawn[0][0]
        arrow = FancyArrowPatch(
            place[i],
            place[j],
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={0.25 if equity else 0.1}",
            shrinkA=np.sqrt(area[i]) / 2 + 1,
            shrinkB=np.sqrt(area[j]) / 2 + 2,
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
        turn = 0 if n <= 12 else np.degrees(np.arctan2(y, x)) + 180 * (x < 0)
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
