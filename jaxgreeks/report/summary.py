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
from jaxgreeks.report import columns, text
from jaxgreeks.report.columns import REAL_WORLD
from jaxgreeks.risk.transmission import FALL, spillover_from

SYSTEM_LABELS = {
    "equity": "Equity",
    "debt": "Debt",
    "defaults": "Expected defaults by maturity",
    "deadweight_loss": "Deadweight loss",
    "delta": "Mean total Delta",
    "vega": "Total vega",
}


def firms_frame(network: Network, market: Market, totals: Greeks) -> pd.DataFrame:
    """The table of ``total_greeks``, the spillovers and, with ranks, the spread of all debt."""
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
    found = spillover_from(network, *jax.device_get((market.spot, totals)))
    return frame.assign(spillover=found.mean, spillover_stderr=found.stderr)


def largest(network: Network, assets: Any) -> float:
    """The largest debt or external assets, which is the ``size`` that rounding is judged by."""
    return float(max(np.max(np.asarray(network.debt)), np.max(np.asarray(assets))))


def system_fields(totals: Greeks) -> dict[str, float]:
    """The system's totals, each followed by its standard error."""
    fields: dict[str, float] = {}
    totals = jax.device_get(totals)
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
    else:
        stated["recovery"] = "1 (no default costs)"
    return stated


def in_words(stated: dict[str, str]) -> str:
    """The assumptions as a part of a sentence."""
    return ", ".join(f"{key} {value}" for key, value in stated.items())


def estimates(
    frame: pd.DataFrame, field: str, scale: float = 1, decimals: int | None = None, size: float = 0
) -> list[str]:
    """The rows of a column of ``frame`` that are shown, with their standard errors."""
    shown = frame.iloc[: text.limit()]
    return text.estimates(scale * shown[field], scale * shown[f"{field}_stderr"], decimals, size)


def most_systemic(frame: pd.DataFrame, market: Market, size: float) -> str:
    """The firm with the largest spillover, in a sentence. ``frame`` is in the market's order."""
    first = columns.order(frame, "spillover", size)[0]
    row, name = frame.iloc[first], frame.index[first]
    if not np.any(text.denoised(frame["spillover"], size) > 2 * frame["spillover_stderr"]):
        return "No firm passes a measurable loss on to others."
    fall = FALL * np.broadcast_to(np.asarray(market.spot), len(frame))[first]
    return (
        f"{name if isinstance(name, str) else f'Firm {name}'} passes on the largest loss: if its "
        f"external assets fall by 1%, or {text.figure(fall)}, the system loses a further "
        f"{text.figure(row['spillover'], row['spillover_stderr'])}, to first order."
    )


def system_figure(system: dict[str, float], key: str, size: float) -> str:
    """One of :func:`system_fields` with its error."""
    decimals = {"defaults": 2, "delta": 4}.get(key)
    return text.figure(system[key], system[f"{key}_stderr"], decimals, 0 if decimals else size)


def greeks_text(
    network: Network,
    market: Market,
    totals: Greeks,
    frame: pd.DataFrame,
    *,
    drift: Any = None,
    sort: str = "spillover",
) -> str:
    """The answer, the firms of :func:`firms_frame` in order, and what their columns mean."""
    size, costly = largest(network, market.spot), network.recovery_external is not None
    system = {key: system_figure(system_fields(totals), key, size) for key in SYSTEM_LABELS}
    answer = (
        f"{most_systemic(frame, market, size)} Of {len(frame):,} firms, {system['defaults']} are "
        f"expected to default by maturity. In all, equity is worth {system['equity']} and debt "
        f"{system['debt']}"
        + (f"; default costs take {system['deadweight_loss']}." if costly else ".")
    )
    frame = columns.ranked(frame, sort, size)
    names = list(frame.index)
    risk = ["spillover", "total_delta", "default_probability", "spread"]
    prices = ["equity", "debt", "total_vega", *["deadweight_loss"] * costly]
    prices += columns.present(frame, REAL_WORLD)
    tables = [text.table(names, columns.titled(frame, part, size)) for part in (risk, prices)]
    meanings = columns.meanings(risk + prices)
    if network.debt.ndim == 2:
        ranks = {}
        for k in range(1, len(network.debt) + 1):
            ranks[f"Rank {k} debt"] = estimates(frame, f"debt_{k}", size=size)
            ranks[f"Rank {k} spread bp"] = estimates(frame, f"spread_{k}", 1e4, 1)
        tables.append(text.table(names, ranks))
        meanings["Rank"] = "the seniority of a part of the debt; 1 is paid first"
    stated = (
        f"In order of {columns.order_in_words(sort)}. {text.ERRORS} With {totals.paths:,} paths, "
        f"{in_words(assumptions(network, market, drift))}."
    )
    return text.join(text.paragraph(answer), *tables, text.legend(meanings), text.paragraph(stated))
