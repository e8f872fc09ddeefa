"""The description of a column, from which the terminal, files, JSON and HTML all work."""

import re
from collections.abc import Mapping
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from jaxgreeks.model.results import Estimate
from jaxgreeks.report import text

_SCALES = {"%": 100, "bp": 10_000}


class Field(NamedTuple):
    """One column of a result. Its standard error, if any, is the column ``<name>_stderr``.

    Attributes:
        label: Its title. A name and a label may hold ``{}``, which stands for a rank or a market.
        unit: Files hold a fraction where people are shown ``%`` or ``bp``.
        digits: After the decimal point; by default they suit the largest value and its error.
        adds_up: Whether a sum over firms means something.
        listed: Whether people are shown it without a table asking for it by name.
    """

    label: str
    meaning: str
    unit: Literal["money", "%", "bp", ""] = "money"
    digits: int | None = None
    adds_up: bool = False
    listed: bool = True

    def money_size(self, size: float) -> float:
        """The size of the system, beside which tiny amounts are rounding; 0 if this is no money."""
        return size if self.unit == "money" else 0.0

    @property
    def scale(self) -> int:
        return _SCALES.get(self.unit, 1)

    @property
    def title(self) -> str:
        return f"{self.label} {self.unit}" if self.unit in _SCALES else self.label


Description = Mapping[str, Field]

KEYS = {
    "date": Field("Date", "the reporting date", ""),
    "scenario": Field("Scenario", "the name of the scenario", ""),
}
"""The columns that lead a table of several runs."""


def only(fields: Description, *names: str) -> Description:
    """The named fields, in that order, for a table that is to show them."""
    return {name: fields[name]._replace(listed=True) for name in names}


def in_states(fields: Description, *states: str) -> Description:
    """``<state>_<name>`` for each field and state, such as ``before_spillover``."""
    return {
        f"{state}_{name}": field._replace(label=f"{field.label} {state}")
        for name, field in fields.items()
        for state in states
    }


def present(rows: pd.DataFrame, fields: Description) -> Description:
    """The fields that ``rows`` has, with each ``{}`` filled in."""
    found = {}
    for name, field in fields.items():
        pattern = re.compile(re.escape(name).replace(r"\{\}", "(.+)(?<!_stderr)"), re.DOTALL)
        if "{}" not in name and name not in rows:
            continue
        for column in rows.columns if "{}" in name else [name]:
            if match := pattern.fullmatch(column):
                found[column] = field._replace(label=field.label.format(*match.groups()))
    return found


def cells(
    values: pd.Series, errors: pd.Series | np.ndarray | float, field: Field, size: float
) -> list[str]:
    """A column as text.

    Args:
        size: The largest balance sheet, beside which tiny amounts of money are rounding.
    """
    if values.dtype.kind == "b":
        return ["yes" if value else "no" for value in values]
    if values.dtype.kind != "f":
        form = "{:,}" if values.dtype.kind == "i" else "{}"
        return ["-" if pd.isna(value) else form.format(value) for value in values]
    errors = field.scale * np.broadcast_to(errors, len(values))
    return text.estimates(field.scale * values, errors, field.digits, field.money_size(size))


def order(rows: pd.DataFrame, name: str, size: float = 0) -> np.ndarray:
    """The row numbers by firm's name, or from the largest of a column.

    Of firms that tie, the likeliest to default comes first; other ties keep their order.
    """
    if name == "name":
        return np.argsort([str(label).casefold() for label in rows.index], kind="stable")
    values = rows[name].to_numpy(float)
    if name.endswith("total_delta"):
        values, size = values - 1, 1
    elif name.endswith("probability"):
        size = 0
    ties = np.broadcast_to(rows.get("default_probability", 0), len(rows))
    return np.lexsort((-ties, -text.denoised(values, size)))


def ranked(rows: pd.DataFrame, name: str, size: float = 0) -> pd.DataFrame:
    """The rows in that :func:`order`."""
    return rows.iloc[order(rows, name, size)]


def order_in_words(name: str) -> str:
    """What :func:`order` sorts by, for a sentence."""
    words = {
        "total_delta": "total Delta",
        "shortfall_contribution": "contribution to the shortfall",
    }
    return words.get(name, name.replace("_", " "))


def with_errors(**estimates: Estimate | None) -> dict[str, np.ndarray]:
    """The columns ``name`` and ``name_stderr`` of each ``Estimate``; ``None`` gives NaN."""
    return {
        name + end: np.asarray(np.nan if estimate is None else getattr(estimate, part))
        for name, estimate in estimates.items()
        for end, part in (("", "mean"), ("_stderr", "stderr"))
    }
