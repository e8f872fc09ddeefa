"""The fields of a table of firms: their titles, formats and meanings, and the order of the rows."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgreeks.report import text

REAL_WORLD = "real_world_default_probability"
SHORTFALL = "shortfall_contribution"


class Column(NamedTuple):
    """How a field is shown. Amounts of money have no fixed ``decimals``."""

    title: str
    meaning: str
    decimals: int | None = None
    scale: float = 1


COLUMNS = {
    "spillover": Column(
        "Spillover", "the further loss, in money, if the firm's external assets fall by 1%"
    ),
    "total_delta": Column(
        "Total Delta", "amplification, or the system's loss for each unit lost; 1 is none", 4
    ),
    SHORTFALL: Column(
        "Shortfall", "the mean loss on the firm's debt in the system's worst outcomes"
    ),
    "default_probability": Column(
        "Default %", "the probability of default by maturity, risk-neutral", 2, 100
    ),
    REAL_WORLD: Column(
        "Real-world default %", "that probability if assets grow at the drift", 2, 100
    ),
    "spread": Column("Spread bp", "the yield of its debt over the rate, in 0.01%", 1, 1e4),
    "equity": Column("Equity", "the price of its equity"),
    "debt": Column("Debt", "the price of its debt"),
    "total_vega": Column(
        "Total vega", "the system's gain (+) or loss (-) per unit of the firm's volatility"
    ),
    "deadweight_loss": Column("Deadweight loss", "the present value of its default costs"),
    "impact_index": Column("Impact index", "total Delta for a change in assets at maturity", 4),
    "expected_threat_index": Column(
        "Expected threat", "the fall in all debt payments for each unit lost at maturity", 4
    ),
    "threat_index": Column("Threat today", "the same if all debt were due today", 4),
    "outside_value": Column("Outside value", "the price of its claims that no firm holds"),
    "capital_ratio": Column("Capital ratio", "equity over equity and debt, at market prices", 4),
    "external_share": Column("External share", "external over all assets, at market prices", 4),
}


def cells(frame: pd.DataFrame, field: str, size: float = 0, prefix: str = "") -> list[str]:
    """The rows of ``prefix + field`` that are shown, with their standard errors.

    Args:
        size: The largest balance sheet, beside which tiny amounts of money are rounding.
    """
    _, _, decimals, scale = COLUMNS[field]
    shown, name = frame.iloc[: text.limit()], prefix + field
    errors = shown.get(f"{name}_stderr", np.zeros(len(shown)))
    return text.estimates(
        scale * shown[name], scale * errors, decimals, size if decimals is None else 0
    )


def present(frame: pd.DataFrame, *fields: str) -> list[str]:
    """Those of ``fields`` that were computed."""
    return [field for field in fields if field in frame and frame[field].notna().any()]


def titled(frame: pd.DataFrame, fields: Iterable[str], size: float) -> dict[str, list[str]]:
    """The :func:`cells` of each field under its title."""
    return {COLUMNS[field].title: cells(frame, field, size) for field in fields}


def compact(
    frame: pd.DataFrame, fields: Iterable[str], size: float, states: tuple[str, ...] = ("",)
) -> tuple[dict[str, list[str]], dict[str, str]]:
    """Narrow columns without errors, and an entry for the legend that gives the largest errors.

    Args:
        states: Show a column for each of these prefixes of a field, such as ``"before_"``.
    """
    shown, found, errors = frame.iloc[: text.limit()], {}, []
    for field in fields:
        title, _, decimals, scale = COLUMNS[field]
        names = [state + field for state in states]
        worst = shown.filter([f"{name}_stderr" for name in names]).to_numpy().max(initial=0)
        values = scale * np.append(shown[names].to_numpy().T, worst)
        *flat, error = text.amounts(values, decimals, size if decimals is None else 0)
        for state, column in zip(states, np.reshape(flat, (len(states), -1)), strict=True):
            found[f"{text.stacked(title)}\n{state[:-1]}".strip()] = column.tolist()
        if error.strip("0."):
            errors.append(f"{title} {error}")
    return found, {"Largest standard errors": ", ".join(errors)} if errors else {}


def meanings(fields: Iterable[str]) -> dict[str, str]:
    """What each field's title means."""
    return {COLUMNS[field].title: COLUMNS[field].meaning for field in fields}


def order(frame: pd.DataFrame, field: str, size: float = 0) -> Any:
    """The row numbers by name, or from the largest ``field``. Ties keep their order."""
    if field == "name":
        return np.argsort([str(name).casefold() for name in frame.index], kind="stable")
    values = frame[field].to_numpy(float)
    if field.endswith("total_delta"):
        values, size = values - 1, 1
    elif field.endswith("probability"):
        size = 0
    return np.argsort(-text.denoised(values, size), kind="stable")


def ranked(frame: pd.DataFrame, field: str, size: float = 0) -> pd.DataFrame:
    """The rows in that :func:`order`."""
    return frame.iloc[order(frame, field, size)]


def order_in_words(field: str) -> str:
    """What :func:`order` sorts by, for a sentence."""
    words = {"total_delta": "total Delta", SHORTFALL: "contribution to the shortfall"}
    return words.get(field, field.replace("_", " "))


def new_last(frame: pd.DataFrame) -> pd.DataFrame:
    """The spillovers behind all other columns, so that those of release 0.1.0 keep their places."""
    new = frame.columns.str.fullmatch(r"(before_|after_)?spillover(_stderr)?")
    return frame.iloc[:, np.argsort(new, kind="stable")]
