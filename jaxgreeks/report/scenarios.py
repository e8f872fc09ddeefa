"""Clearings, reconstructions and stress tests, as the commands print them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.model.network import Network
from jaxgreeks.report import columns, summary, text
from jaxgreeks.risk.transmission import FALL

_LOSSES = {
    "first_round_loss": "First round",
    "network_loss": "Network",
    "fire_sale_loss": "Fire sales",
}
_LOSS_MEANINGS = {
    "Net worth": "assets less debt before the shock, with loans at face value",
    "First round": "the loss on the firm's own external assets",
    "Network": "the loss on its claims on other firms",
    "Fire sales": "the loss on its securities as their prices fall",
    "After": "the net worth that is left; negative is a deficit",
    "Default": "at once, from the shock alone or only with contagion",
}


def clearing_text(frame: pd.DataFrame, network: Network) -> str:
    """The totals of a clearing, then the firms from the one that leaves most unpaid."""
    owed = np.atleast_2d(network.debt).sum(axis=0)
    size = summary.largest(network, frame["value"])
    frame = columns.ranked(frame.assign(unpaid=owed - frame["debt"]), "unpaid", size)
    known = {
        "unpaid": ("Unpaid", "the debt that the firm fails to pay; the largest comes first"),
        "debt": ("Debt paid", "what its creditors receive"),
        "equity": ("Equity", "what is left for its shareholders"),
    }
    if network.recovery_external is not None:
        known["deadweight_loss"] = ("Deadweight loss", "what its default destroys")
    sums = ", ".join(
        f"{title.lower()} {text.figure(frame[key].sum(), size=size)}"
        for key, (title, _) in known.items()
    )
    for key in frame.filter(regex=r"^debt_\d+$"):
        known[key] = (f"Rank {key[5:]} paid", "what that rank receives; 1 is the most senior")
    shown = frame.iloc[: text.limit()]
    cells = {title: text.amounts(shown[key], size=size) for key, (title, _) in known.items()}
    cells["Solvent"] = ["yes" if solvent else "no" for solvent in shown["solvent"]]
    answer = f"{(~frame['solvent']).sum():,} of {len(frame):,} firms default. In all: {sums}."
    return text.join(
        text.paragraph(answer),
        text.table(list(frame.index), {text.stacked(key): x for key, x in cells.items()}),
        text.legend(dict(known.values()) | {"Solvent": "whether its assets exceed its debt"}),
    )


def loans_text(loans: pd.DataFrame) -> str:
    """The loans, from the largest."""
    loans = columns.ranked(loans, "amount")
    pairs = [f"{a} -> {b}" for a, b in zip(loans["lender"], loans["borrower"], strict=True)]
    answer = (
        f"{len(loans):,} loans of {text.figure(loans['amount'].sum())} in all. Save them for "
        "--holdings with --out loans.csv."
    )
    cells = {"Amount": text.amounts(loans["amount"].iloc[: text.limit()])}
    return text.join(
        text.paragraph(answer),
        text.table(pairs, cells, heading="Lender -> borrower", clip=False),
        text.legend({"Amount": "the loan's estimated face value; the largest comes first"}),
    )


def with_spillover(frame: pd.DataFrame, assets: np.ndarray) -> pd.DataFrame:
    """An ensemble's table with the spillover for each of its figures on total Delta."""
    found = {}
    for name in frame.filter(regex="^total_delta_"):
        own = 0 if name.endswith(("_std", "_stderr")) else 1
        found[name.replace("total_delta", "spillover")] = FALL * assets * (frame[name] - own)
    return frame.assign(**found)


def ensemble_text(frame: pd.DataFrame, networks: int, size: float) -> str:
    """How far the spillover and the default probability move with the unknown network."""
    frame = columns.ranked(frame, "spillover_mean", size)
    names, shown = list(frame.index), frame.iloc[: text.limit()]
    mean, low, high = text.amounts(
        [frame[f"spillover_{key}"].iloc[0] for key in ("mean", "min", "max")], size=size
    )
    answer = (
        f"Over {networks} minimum-density networks, {names[0]} has the largest spillover: {mean} "
        f"on average, and between {low} and {high}."
    )
    titles = {"maximum_entropy": "Even", "mean": "Mean", "min": "Least", "max": "Most"}
    titles["stderr"] = "Noise"
    tables = []
    for field in ("spillover", "default_probability"):
        heading, _, decimals, scale = columns.COLUMNS[field]
        values = scale * shown[[f"{field}_{key}" for key in titles]].to_numpy()
        flat = text.amounts(values.ravel(), decimals, size if decimals is None else 0)
        cells = dict(zip(titles.values(), np.reshape(flat, values.shape).T.tolist(), strict=True))
        if field == "spillover":
            cells["Total Delta"] = text.amounts(shown["total_delta_mean"], 4)
        tables.append(text.table(names, cells, heading=heading))
    meanings = columns.meanings(["spillover", "total_delta", "default_probability"]) | {
        "Even": "in the maximum-entropy network, where loans are spread evenly",
        "Mean, Least, Most": "over the minimum-density networks; total Delta is their mean",
        "Noise": "the standard error of the simulation for one network",
    }
    return text.join(text.paragraph(answer), *tables, text.legend(meanings))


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


def by_loss(frame: pd.DataFrame) -> pd.DataFrame:
    """The firms from the largest loss beyond the shock, and then from the lowest net worth."""
    frame = frame.sort_values("net_worth", kind="stable")
    beyond = frame["network_loss"] + frame.get("fire_sale_loss", 0)
    return frame.iloc[np.argsort(-text.denoised(beyond), kind="stable")]


def loss_columns(frame: pd.DataFrame, size: float) -> dict[str, list[str]]:
    """Each firm's losses as text."""
    titles = {"initial_net_worth": "Net worth", **_LOSSES, "net_worth": "After"}
    cells = {
        title: text.amounts(frame[key], size=size) for key, title in titles.items() if key in frame
    }
    cause = np.where(frame["first_round_defaulted"], "shock", "contagion")
    return cells | {"Default": list(np.where(frame["defaulted"], cause, "no"))}


def loss_meanings(cells: dict[str, list[str]]) -> dict[str, str]:
    """What the columns of :func:`loss_columns` mean."""
    return {title: _LOSS_MEANINGS[title] for title in cells}


def loss_summary(frame: pd.DataFrame, size: float) -> str:
    """The system's defaults and losses in two sentences."""
    totals = stress_totals(frame)
    first, network, *sales = (text.figure(totals[k], size=size) for k in _LOSSES if k in totals)
    later = f" and {network} through the network"
    if sales:
        later = f", {network} through the network and {sales[0]} from fire sales"
    return (
        f"{totals['defaults']:,} of {len(frame):,} firms default at once, "
        f"{totals['first_round_defaults']:,} of them from the shock alone. "
        f"Losses are {first} in the first round{later}."
    )


def stress_text(frame: pd.DataFrame, size: float) -> str:
    """Each firm's losses, in the order of ``frame``."""
    cells = loss_columns(frame.iloc[: text.limit()], size)
    table = text.table(list(frame.index), {text.stacked(key): x for key, x in cells.items()})
    return text.join(table, text.legend(loss_meanings(cells)))


def shift_summary(before: dict[str, float], after: dict[str, float]) -> str:
    """The expected defaults before and after a shock, in a sentence."""
    was, now = (summary.system_figure(system, "defaults", 0) for system in (before, after))
    return (
        f"By maturity, as assets go on moving, {now} defaults are expected after the shock, "
        f"against {was} without it."
    )


def shift_text(frame: pd.DataFrame, size: float) -> str:
    """The Greeks before and after a shock, in the order of ``frame``."""
    fields = ["spillover", "total_delta", "default_probability", columns.REAL_WORLD]
    fields = [field for field in fields if f"before_{field}" in frame]
    cells, errors = columns.compact(frame, fields, size, ("before_", "after_"))
    table = text.table(list(frame.index), cells)
    return text.join(table, text.legend(columns.meanings(fields) | errors))
