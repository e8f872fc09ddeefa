"""The table of firms and the system's totals, as the commands print them."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgreeks.io.frames import to_frame
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Greeks
from jaxgreeks.report import text

REAL_WORLD = "real_world_default_probability"
SYSTEM_LABELS = {
    "equity": "Equity",
    "debt": "Debt",
    "defaults": "Expected defaults",
    "deadweight_loss": "Deadweight loss",
    "delta": "Mean total Delta",
    "vega": "Total vega",
}


def firms_frame(network: Network, market: Market, totals: Greeks) -> pd.DataFrame:
    """The table of ``total_greeks``; with ranks, also the spread of a firm's debt as a whole."""
    frame = to_frame(totals, network.names)
    if network.debt.ndim == 2:
        maturity, nominal = float(market.maturity), np.asarray(network.debt)
        weights = nominal / np.where(nominal.any(axis=0), nominal.sum(axis=0), 1)
        spread, error = np.asarray(totals.spread), np.asarray(totals.stderr.spread)
        lost = np.minimum(np.sum(weights * -np.expm1(-spread * maturity), axis=0), 1)
        paid = np.sum(weights * np.exp(-spread * maturity) * error, axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):  # worthless debt
            frame.insert(6, "spread", -np.log1p(-lost) / maturity)
            frame.insert(7, "spread_stderr", paid / (1 - lost))
    return frame


def system_fields(totals: Greeks) -> dict[str, float]:
    """The system's totals, each followed by its standard error."""
    fields: dict[str, float] = {}
    for end, source in (("", totals), ("_stderr", totals.stderr)):
        fields |= {key + end: float(getattr(source.system, key)) for key in SYSTEM_LABELS}
        for greek in ("rho", "theta"):
            for claim in ("equity", "debt"):
                value = np.sum(getattr(getattr(source, greek), claim))
                fields[f"{claim}_{greek}{end}"] = float(value)
    return dict(sorted(fields.items()))


def span(values: Any) -> str:
    """One number if all ``values`` are equal, else their range."""
    low, high = float(np.min(values)), float(np.max(values))
    return f"{low:.4g}" if low == high else f"{low:.4g} to {high:.4g}"


def _correlation_span(correlation: Any) -> str:
    if isinstance(correlation, Factors):
        count = correlation.loadings.shape[1]
        factors = "1 factor" if count == 1 else f"{count} factors"
        return f"from {factors} with loadings {span(correlation.loadings)}"
    if np.ndim(correlation) and len(correlation) > 1:
        correlation = correlation[~np.eye(len(correlation), dtype=bool)]
    return span(0 if correlation is None else correlation)


def _jumps_span(kind: Jumps) -> str:
    size = f"mean {span(kind.mean)}, deviation {span(kind.deviation)}"
    return f"{span(kind.intensity)} a year ({size})"


def assumptions(network: Network, market: Market, drift: Any = None) -> dict[str, str]:
    """What a reader must know to interpret the results."""
    market = jax.device_get(market)
    stated = {
        "volatility": span(market.volatility),
        "correlation": _correlation_span(market.correlation),
        "rate": span(market.rate),
        "maturity": span(market.maturity),
    }
    for key, common in (("jumps", False), ("crashes", True)):
        if kinds := [kind for kind in jump_kinds(market) if kind.common == common]:
            stated[key] = " and ".join(map(_jumps_span, kinds))
    if market.jumps is None:
        stated["jumps"] = "none"
    if drift is not None:
        stated["real-world drift"] = span(drift)
    if network.recovery_external is not None:
        stated["external recovery"] = span(np.asarray(network.recovery_external))
        stated["interbank recovery"] = span(np.asarray(network.recovery_interbank))
    return stated


def in_words(stated: dict[str, str]) -> str:
    """The assumptions as a part of a sentence."""
    return ", ".join(f"{key} {value}" for key, value in stated.items())


def ranked(frame: pd.DataFrame) -> pd.DataFrame:
    """The firms by systemic impact, which is their total Delta."""
    return frame.sort_values("total_delta", ascending=False, kind="stable")


def estimates(
    frame: pd.DataFrame, field: str, scale: float = 1, decimals: int | None = None
) -> list[str]:
    """A column of ``frame`` with its standard errors, as text."""
    shown = frame.head(text.MOST_ROWS)
    return text.estimates(scale * shown[field], scale * shown[f"{field}_stderr"], decimals)


def greeks_text(
    network: Network,
    market: Market,
    totals: Greeks,
    drift: Any = None,
    real_world: dict[str, Any] | None = None,
) -> str:
    """The ranking, the prices and the system's totals, and the columns that a ``drift`` adds."""
    frame = ranked(firms_frame(network, market, totals).assign(**real_world or {}))
    names, costly = list(frame.index), network.recovery_external is not None
    stated = in_words(assumptions(network, market, drift))
    risk = {
        "Total Delta": estimates(frame, "total_delta", decimals=4),
        "Default %": estimates(frame, "default_probability", 100, 2),
        "Spread bp": estimates(frame, "spread", 1e4, 1),
    }
    if real_world:
        risk["Real-world default %"] = estimates(frame, REAL_WORLD, 100, 2)
    prices = {"Equity": estimates(frame, "equity"), "Debt": estimates(frame, "debt")}
    prices["Total vega"] = estimates(frame, "total_vega")
    if costly:
        prices["Deadweight loss"] = estimates(frame, "deadweight_loss")
    parts = [
        text.paragraph(f"{len(names):,} firms, {totals.paths:,} paths; {stated}."),
        text.paragraph(
            "Ranked by systemic impact: total Delta is the change in the value of all firms for "
            "one unit of this firm's external assets. Default % and expected defaults are "
            "risk-neutral. ± is one standard error."
        ),
        text.table(names, risk),
        text.table(names, prices),
    ]
    for rank in range(1, len(network.debt) + 1) if network.debt.ndim == 2 else ():
        columns = {
            f"Rank {rank} debt": estimates(frame, f"debt_{rank}"),
            f"Rank {rank} spread bp": estimates(frame, f"spread_{rank}", 1e4, 1),
        }
        parts.append(text.table(names, columns))
    system = system_fields(totals)
    keys = [key for key in SYSTEM_LABELS if costly or key != "deadweight_loss"]
    columns = {
        "Total": [text.amounts(system[key])[0] for key in keys],
        "±": [text.error(system[f"{key}_stderr"]) for key in keys],
    }
    parts.append(text.table([SYSTEM_LABELS[key] for key in keys], columns, heading="System"))
    return "\n\n".join(parts)
