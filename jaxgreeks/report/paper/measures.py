"""The paper's measures for a network of one's own, as rows for a file and as text for people."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks import risk
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.report import text
from jaxgreeks.risk import balance_sheets

View = tuple[pd.DataFrame, Callable[[], str]]

_FIRM_TITLES = {
    "total_delta": "Total Delta",
    "impact_index": "Impact index",
    "expected_threat_index": "Expected threat",
    "outside_value": "Outside value",
    "capital_ratio": "Capital ratio",
    "external_share": "External share",
}


def firms(network: Network, market: Market, **options: Any) -> View:
    """Each firm's systemic measures and market balance sheet. Each holds an asset of its own."""
    totals = total_greeks(network, market, **options)
    found = {"total_delta": Estimate(totals.delta.value, totals.stderr.delta.value)}
    if network.recovery_external is None:
        found["impact_index"] = risk.impact_index(network, market, **options)
        found["expected_threat_index"] = risk.expected_threat_index(network, market, **options)
    else:
        warnings.warn(
            "the impact index and the expected threat index are left out, because they would miss "
            "the jumps that default costs cause",
            stacklevel=2,
        )
    found["outside_value"] = balance_sheets.outside_values_from(network, totals)
    found["capital_ratio"] = balance_sheets.capital_ratio_from(totals)
    found["external_share"] = balance_sheets.external_share_from(network, market, totals)

    frame = pd.DataFrame(index=pd.Index(_names(network), name="name"))
    for name in _FIRM_TITLES:
        frame[name] = np.asarray(found[name].mean) if name in found else np.nan
        frame[f"{name}_stderr"] = np.asarray(found[name].stderr) if name in found else np.nan
    frame["threat_index"] = np.asarray(risk.threat_index(network, market.spot))

    def table() -> str:
        rows = frame.sort_values("total_delta", ascending=False, kind="stable")
        columns = {
            _FIRM_TITLES[name]: _estimates(rows, name, None if name == "outside_value" else 4)
            for name in found
        }
        columns["Threat today"] = text.amounts(rows["threat_index"], 4)
        return _with_note(
            text.table(list(rows.index), columns),
            "Total Delta is the change in all firms' value for a unit change in a firm's external "
            "assets today, and the impact index is the same at maturity. The threat index counts "
            "debt payments only: on average at maturity, or if all debt were due today.",
        )

    return frame, table


def links(network: Network, market: Market, **options: Any) -> View:
    """Every holding, from the one that creditors depend on most. Ranks count from 1."""
    found = risk.link_importance(network, market, **options).top(None)
    frame = pd.DataFrame(found, columns=list(risk.Link._fields))
    frame = frame.rename(columns={"stderr": "gradient_stderr"})
    for side in ("holder", "issuer"):
        frame[side] = _names(network)[frame[side].to_numpy(int)]
    frame["rank"] = pd.Series([None if x.rank is None else x.rank + 1 for x in found], dtype=object)
    frame["effect"] = -frame["fraction"] * frame["gradient"]
    frame["effect_stderr"] = frame["fraction"] * frame["gradient_stderr"]

    def table() -> str:
        if frame.empty:
            return "No firm holds a claim on another."
        claims = zip(frame["kind"], frame["rank"], strict=True)
        columns = {
            "Claim": [kind if rank is None else f"{kind} {rank}" for kind, rank in claims],
            "Fraction": text.amounts(frame["fraction"], 4),
            "Gradient": _estimates(frame, "gradient"),
            "Effect": _estimates(frame, "effect"),
        }
        return _with_note(
            text.table(_pairs(frame, "holder", "issuer"), columns, heading="Holder: issuer"),
            "The gradient is that of creditors' expected loss in the fraction held. The effect is "
            "the rise in that loss, to first order, if the holder lost the claim.",
        )

    return frame, table


def portfolios(network: Network, market: Market, **options: Any) -> View:
    """The share of each firm's external assets that each firm's outside investors bear."""
    found, names = risk.outside_portfolios(network, market, **options), _names(network)
    frame = pd.DataFrame(
        {
            "investors_in": np.repeat(names, len(names)),
            "assets_of": np.tile(names, len(names)),
            "units": np.ravel(found.mean),
            "units_stderr": np.ravel(found.stderr),
        }
    )

    def table() -> str:
        rows = frame[frame["units"] != 0].sort_values("units", ascending=False, kind="stable")
        labels = _pairs(rows, "investors_in", "assets_of")
        columns = {"Units": _estimates(rows, "units", 4)}
        return _with_note(
            text.table(labels, columns, heading="Investors in: assets of"),
            "Units are the Delta of outside investors' claims in each firm's external assets.",
        )

    return frame, table


def approximations(network: Network, market: Market, **options: Any) -> View:
    """How far each local approximation is from the exact Delta matrix."""
    rows = [
        (name, found.largest, found.relative, float(np.max(found.stderr)))
        for name, found in risk.approximation_errors(network, market, **options).items()
    ]
    titles = {
        "largest_error": "Largest error",
        "relative_error": "Relative error",
        "largest_stderr": "Monte Carlo error",
    }
    frame = pd.DataFrame(rows, columns=["name", *titles])

    def table() -> str:
        columns = {title: text.amounts(frame[name], 4) for name, title in titles.items()}
        return _with_note(
            text.table(list(frame["name"]), columns, heading="Approximation"),
            "Errors are in the entries of the Delta matrix: that of debt for the last row, and of "
            "firm value for the others. The Monte Carlo error is the largest standard error.",
        )

    return frame, table


def _names(network: Network) -> np.ndarray:
    return np.array(network.names or [str(i) for i in range(network.n_firms)], object)


def _pairs(rows: pd.DataFrame, first: str, second: str) -> list[str]:
    return [f"{a}: {b}" for a, b in zip(rows[first], rows[second], strict=True)]


def _estimates(rows: pd.DataFrame, name: str, decimals: int | None = None) -> list[str]:
    return text.estimates(rows[name], rows[f"{name}_stderr"], decimals)


def _with_note(table: str, note: str) -> str:
    return f"{table}\n\n{text.paragraph(note)}"
