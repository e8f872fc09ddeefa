"""Reconstructions and stress tests, as the commands print them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.model.network import Network
from jaxgreeks.report import summary, text

_LOSSES = {
    "first_round_loss": "First round",
    "network_loss": "Network",
    "fire_sale_loss": "Fire sales",
}


def loans_text(loans: pd.DataFrame) -> str:
    """The largest loans."""
    largest = loans.nlargest(30, "amount")
    pairs = [f"{a} -> {b}" for a, b in zip(largest["lender"], largest["borrower"], strict=True)]
    note = f"{len(loans):,} loans of {text.amounts(loans['amount'].sum())[0]} in all"
    note += f"; the {len(largest)} largest follow." if len(largest) < len(loans) else "."
    table = text.table(
        pairs, {"Amount": text.amounts(largest["amount"])}, heading="Lender -> borrower"
    )
    return text.paragraph(f"{note} Save them for --holdings with --out loans.csv.") + f"\n\n{table}"


def ensemble_text(frame: pd.DataFrame, networks: int) -> str:
    """How far total Delta and the default probability move with the unknown network."""
    frame = frame.sort_values("total_delta_mean", ascending=False, kind="stable")
    parts = [
        text.paragraph(
            f"The mean and range over {networks} minimum-density networks, beside the "
            "maximum-entropy network (Even). Noise is the standard error of one network."
        )
    ]
    titles = {"maximum_entropy": "Even", "mean": "Mean", "min": "Least", "max": "Most"}
    for field, heading, scale, decimals in (
        ("total_delta", "Total Delta", 1, 4),
        ("default_probability", "Default %", 100, 2),
    ):
        columns = {
            title: text.amounts(scale * frame[f"{field}_{key}"], decimals)
            for key, title in titles.items()
        }
        columns["Noise"] = [text.error(scale * error) for error in frame[f"{field}_stderr"]]
        parts.append(text.table(list(frame.index), columns, heading=heading))
    return "\n\n".join(parts)


def stress_assumptions(
    model: str, network: Network, assets: np.ndarray, shock: np.ndarray, recovery: Any
) -> str:
    """The model, the shock and the recovery that a stress test used."""
    shares = 100 * shock[assets > 0] / assets[assets > 0] if assets.any() else 0
    stated = f"Model {model}; a shock of {summary.span(np.round(shares, 9))}% of external assets"
    if model == "rogers_veraart":
        pair = (network.recovery_external, network.recovery_interbank)
        external, interbank = (summary.span(1 if x is None else np.asarray(x)) for x in pair)
        stated += f"; recovery {external} of external and {interbank} of interbank assets"
    elif model.startswith("exante"):
        default = int(model == "exante_merton")
        stated += f"; recovery {summary.span(default if recovery is None else recovery)}"
    return stated + "."


def stress_totals(frame: pd.DataFrame) -> dict[str, Any]:
    """The system's losses and defaults."""
    return {
        **{key: float(frame[key].sum()) for key in frame if key in _LOSSES},
        "first_round_defaults": int(frame["first_round_defaulted"].sum()),
        "defaults": int(frame["defaulted"].sum()),
    }


def loss_table(frame: pd.DataFrame) -> tuple[list[str], dict[str, list[str]]]:
    """The firms and their losses as text, with the largest loss beyond the shock first."""
    beyond = frame["network_loss"] + frame.get("fire_sale_loss", 0)
    frame = frame.loc[beyond.sort_values(ascending=False, kind="stable").index]
    titles = {"initial_net_worth": "Net worth", **_LOSSES, "net_worth": "After"}
    columns = {title: text.amounts(frame[key]) for key, title in titles.items() if key in frame}
    cause = np.where(frame["first_round_defaulted"], "shock", "contagion")
    columns["Default"] = list(np.where(frame["defaulted"], cause, "no"))
    return list(map(str, frame.index)), columns


def loss_summary(frame: pd.DataFrame) -> str:
    """The system's losses and defaults in two sentences."""
    totals = stress_totals(frame)
    first, network, *sales = (text.amounts(totals[key])[0] for key in _LOSSES if key in totals)
    later = f" and {network} through the network"
    if sales:
        later = f", {network} through the network and {sales[0]} from fire sales"
    return (
        f"Losses are {first} in the first round{later}. "
        f"{totals['defaults']:,} of {len(frame):,} firms default, "
        f"{totals['first_round_defaults']:,} of them from the shock alone."
    )


def stress_text(frame: pd.DataFrame, stated: str) -> str:
    """Each firm's losses, between the assumptions and the totals."""
    table = text.table(*loss_table(frame))
    return "\n\n".join([text.paragraph(stated), table, text.paragraph(loss_summary(frame))])


def shift_text(frame: pd.DataFrame, assumptions: dict[str, str]) -> str:
    """The Greeks before and after a shock."""
    frame = frame.sort_values("after_total_delta", ascending=False, kind="stable")
    stated = summary.in_words(assumptions)
    parts = [text.paragraph(f"The network Greeks before and after the shock, with {stated}.")]
    for field, heading, scale, decimals in (
        ("total_delta", "Total Delta", 1, 4),
        ("total_vega", "Total vega", 1, None),
        ("default_probability", "Default %, risk-neutral", 100, 2),
        (summary.REAL_WORLD, "Default %, real-world", 100, 2),
    ):
        if f"before_{field}" not in frame:
            continue
        columns = {
            when.capitalize(): summary.estimates(frame, f"{when}_{field}", scale, decimals)
            for when in ("before", "after")
        }
        parts.append(text.table(list(frame.index), columns, heading=heading))
    return "\n\n".join(parts)
