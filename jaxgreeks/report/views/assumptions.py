"""What a reader must know to interpret a result, in words."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxgreeks._base.types import EitherArray, Numbers
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.report.view import View

HOW_TO_GIVE_LOANS = (
    " Give them with --holdings FILE, or estimate them from interbank totals with the command "
    "reconstruct."
)
NO_LOANS = f"No loans were given, so no loss spreads between firms.{HOW_TO_GIVE_LOANS}"


def has_holdings(network: Network) -> bool:
    """Whether any loans or shareholdings were given."""
    return any(held is not None for held in claim_holdings(network))


def largest(network: Network, assets: EitherArray) -> float:
    """The largest debt or external assets, which is the ``size`` that rounding is judged by."""
    return float(max(np.max(np.asarray(network.debt)), np.max(np.asarray(assets))))


def measure(drift: Numbers | None) -> str:
    """The name of the measure under which assets grow at ``drift``."""
    return "risk-neutral" if drift is None else "real-world"


def measures(columns: Iterable[str]) -> dict[str, str]:
    """The measure of each column of default probabilities."""
    return {
        column: "real-world" if "real_world" in column else "risk-neutral"
        for column in columns
        if "default_probability" in column and not column.endswith("_stderr")
    }


def span(values: Numbers | None) -> str:
    """One number if all ``values`` are equal, else their range."""
    low, high = (f"{float(end(np.asarray(values))):.4g}" for end in (np.min, np.max))
    return low if low == high else f"{low} to {high}"


def shock_span(assets: np.ndarray, shock: np.ndarray) -> str:
    """The shares of their external assets that the firms lose."""
    shares = 100 * shock[assets > 0] / assets[assets > 0] if assets.any() else 0
    return f"{span(np.round(shares, 9))}% of external assets"


def present_value(rate: float, maturity: float) -> str:
    """That debts which are settled now are discounted, if they are."""
    if not rate:
        return ""
    return (
        f"Debts count at their present value, {np.exp(-rate * maturity):.2%} of face, at the rate "
        f"{span(rate)} and the maturity {span(maturity)}."
    )


def _correlation_span(correlation: Any) -> str:
    if isinstance(correlation, Factors):
        count = correlation.loadings.shape[1]
        factors = "1 factor" if count == 1 else f"{count} factors"
        return f"from {factors} with loadings {span(correlation.loadings)}"
    if np.ndim(correlation) and len(correlation) > 1:
        correlation = correlation[~np.eye(len(correlation), dtype=bool)]
    return span(0 if correlation is None else correlation)


def assumptions(network: Network, market: Market, drift: Numbers | None = None) -> dict[str, str]:
    """The market and the recoveries, for JSON and for :func:`in_words`."""
    market = jax.device_get(market)
    stated = {
        "volatility": span(market.volatility),
        "correlation": _correlation_span(market.correlation),
        "rate": span(market.rate),
        "maturity": span(market.maturity),
    }
    for key, common in (("jumps", False), ("crashes", True)):
        if kinds := [kind for kind in jump_kinds(market) if kind.common == common]:
            stated[key] = " and ".join(
                f"{span(x.intensity)} a year (mean {span(x.mean)}, deviation {span(x.deviation)})"
                for x in kinds
            )
    if market.jumps is None:
        stated["jumps"] = "none"
    if drift is not None:
        stated["real-world drift"] = span(drift)
    if network.recovery_external is None:
        return stated | {"recovery": "1 (no default costs)"}
    stated["external recovery"] = span(network.recovery_external)
    return stated | {"interbank recovery": span(network.recovery_interbank)}


def stating(
    view: View, network: Network, market: Market, drift: Numbers | None, figures: str
) -> View:
    """``view`` with the assumptions, and the measure under which its ``figures`` are."""
    stated = assumptions(network, market, drift)
    words = f"With {in_words(stated)}. {figures} are {measure(drift)}"
    words += ", and no forecast." if drift is None else "."
    return view.adding(words, measure=measure(drift), assumptions=stated)


def in_words(stated: dict[str, str]) -> str:
    """The assumptions as a part of a sentence."""
    return ", ".join(f"{key} {value}" for key, value in stated.items())
