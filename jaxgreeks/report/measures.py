"""A network's systemic measures, as rows for a file and as text for people."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks import risk
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.report import columns, defaults, summary, text
from jaxgreeks.report.columns import SHORTFALL
from jaxgreeks.report.defaults import View
from jaxgreeks.risk import balance_sheets
from jaxgreeks.risk.transmission import claim_losses

_PAPER = (
    "impact_index",
    "expected_threat_index",
    "outside_value",
    "capital_ratio",
    "external_share",
)
_LINK_MEANINGS = {
    "Claim": "debt, with its rank if it has one, or equity",
    "Fraction": "the share of the issuer's claim that the holder has",
    "Transmitted": "the holder's loss on it when all external assets fall by 1%, to first order",
    "Effect": "the rise in all creditors' expected loss if the holder lost the whole claim, to "
    "first order; it is large where the holder is weak, however safe the issuer",
}


def firms(network: Network, market: Market, sort: str | None, level: float, **options: Any) -> View:
    """Each firm's systemic measures and market balance sheet. Each holds an asset of its own."""
    tail, shortfall = defaults.contributions(network, market, None, level, **options)
    if sort == SHORTFALL and shortfall is None:
        raise ValueError(f"--sort {sort} needs the expected shortfall; raise --paths")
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
    for name in ("total_delta", *_PAPER):
        frame[name] = np.asarray(found[name].mean) if name in found else np.nan
        frame[f"{name}_stderr"] = np.asarray(found[name].stderr) if name in found else np.nan
    frame["threat_index"] = np.asarray(risk.threat_index(network, market.spot))
    priced = summary.firms_frame(network, market, totals)
    for name in priced.filter(regex="^(default_probability|spillover)"):
        frame[name] = priced[name].to_numpy()
    frame, size = frame.assign(**tail), summary.largest(network, market.spot)
    rows = columns.ranked(frame, sort or "spillover", size)

    def table() -> str:
        answer = summary.most_systemic(frame, market, size)
        answer += f" {defaults.shortfall_summary(frame, shortfall, size)}"
        ranking = columns.present(
            rows, "spillover", "total_delta", SHORTFALL, "default_probability"
        )
        others = columns.present(rows, *_PAPER[:2], "threat_index", *_PAPER[2:])
        cells, errors = columns.compact(rows, others, size)
        return text.join(
            text.paragraph(answer),
            text.table(list(rows.index), columns.titled(rows, ranking, size)),
            text.table(list(rows.index), cells),
            text.legend(columns.meanings(ranking + others) | errors),
        )

    return rows if sort else frame, table, {"shortfall": shortfall}


def links(network: Network, market: Market, sort: str | None, **options: Any) -> View:
    """Every holding, in the order of its effect, and as text by its transmitted loss."""
    found = risk.link_importance(network, market, **options).top(None)
    frame = pd.DataFrame(found, columns=list(risk.Link._fields))
    frame = frame.rename(columns={"stderr": "gradient_stderr"})
    for side in ("holder", "issuer"):
        frame[side] = _names(network)[frame[side].to_numpy(int)]
    frame["rank"] = pd.Series([None if x.rank is None else x.rank + 1 for x in found], dtype=object)
    frame["effect"] = -frame["fraction"] * frame["gradient"]
    frame["effect_stderr"] = frame["fraction"] * frame["gradient_stderr"]
    frame["transmitted_loss"] = frame["transmitted_loss_stderr"] = 0.0
    if found:
        losses = claim_losses(network, market, **options)
        at = (
            [0 if x.kind == "equity" else 1 + (x.rank or 0) for x in found],
            [x.issuer for x in found],
        )
        frame["transmitted_loss"] = frame["fraction"] * np.asarray(losses.mean)[at]
        frame["transmitted_loss_stderr"] = frame["fraction"] * np.asarray(losses.stderr)[at]
    size = summary.largest(network, market.spot)
    rows = columns.ranked(frame, sort or "transmitted_loss", size)

    def table() -> str:
        if frame.empty:
            return "No firm holds a claim on another."
        first = frame.loc[frame["transmitted_loss"].idxmax()]
        total, most = text.amounts(
            [frame["transmitted_loss"].sum(), first["transmitted_loss"]], size=size
        )
        answer = (
            f"If all external assets fall by 1%, the firms lose {total} on {len(frame):,} claims "
            f"on each other."
        )
        if most.strip("0."):
            answer += (
                f" The largest loss, {most}, is that of {first['holder']} on the {first['kind']} "
                f"of {first['issuer']}."
            )
        claims = zip(rows["kind"], rows["rank"], strict=True)
        cells = {
            "Claim": [kind if rank is None else f"{kind} {rank}" for kind, rank in claims],
            "Fraction": text.amounts(rows["fraction"], 4),
            "Transmitted": summary.estimates(rows, "transmitted_loss", size=size),
            "Effect": summary.estimates(rows, "effect", size=size),
        }
        table = text.table(
            _pairs(rows, "holder", "issuer"), cells, heading="Holder: issuer", clip=False
        )
        return text.join(text.paragraph(answer), table, text.legend(_LINK_MEANINGS))

    return rows if sort else frame, table, {}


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
        rows = columns.ranked(frame[text.denoised(frame["units"], 1) != 0], "units")
        own = rows["investors_in"] == rows["assets_of"]
        rows = pd.concat([rows[~own], rows[own]])
        answer = "Outside investors bear only the risk of their own firms' assets."
        if not own.all():
            first = rows.iloc[0]
            answer = (
                f"The outside investors of {first['investors_in']} bear "
                f"{text.figure(100 * first['units'], decimals=2)}% of a change in the external "
                f"assets of {first['assets_of']}, the largest such share between two firms."
            )
        labels = _pairs(rows, "investors_in", "assets_of")
        cells = {"Units": summary.estimates(rows, "units", decimals=4)}
        meaning = (
            "the Delta of the first firm's outside investors in the second's external assets; a "
            "firm's own assets come last"
        )
        return text.join(
            text.paragraph(answer),
            text.table(labels, cells, heading="Investors in: assets of", clip=False),
            text.legend({"Units": meaning}),
        )

    return frame, table, {}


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
        cells = {title: text.amounts(frame[name], 4) for name, title in titles.items()}
        best = frame.sort_values("relative_error", kind="stable").iloc[0]
        answer = (
            f"The closest approximation is {best['name']}, with a relative error of "
            f"{text.figure(100 * best['relative_error'], decimals=2)}%."
        )
        meanings = {
            "Largest error": "in an entry of the Delta matrix: that of debt for the last row, and "
            "of firm value for the others",
            "Relative error": "the sum of all absolute errors over the sum of the exact matrix",
            "Monte Carlo error": "the largest standard error of the exact matrix",
        }
        return text.join(
            text.paragraph(answer),
            text.table(list(frame["name"]), cells, heading="Approximation", whole=True),
            text.legend(meanings),
        )

    return frame, table, {}


def _names(network: Network) -> np.ndarray:
    return np.array(network.names or [str(i) for i in range(network.n_firms)], object)


def _pairs(rows: pd.DataFrame, first: str, second: str) -> list[str]:
    return [f"{a}: {b}" for a, b in zip(rows[first], rows[second], strict=True)]
