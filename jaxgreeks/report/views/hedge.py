"""A hedge, with the portfolio's risk before and after it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks._base.types import EitherArray
from jaxgreeks.report import text
from jaxgreeks.report.fields import Field
from jaxgreeks.report.view import Listing, Passage, View

FIELDS = {
    "fraction": Field(
        "Fraction",
        "the share of the firm's assets, equity or debt to buy; negative is short",
        "",
        4,
    ),
    "value": Field("Value", "the price of that position today"),
}
_RISKS = {
    "volatility": "Annual volatility today",
    "standard_deviation": "Held to maturity: standard deviation",
    "expected_shortfall": "Held to maturity: 95% expected shortfall",
}
_SIDES = {
    side: Field(side.title(), "the risk without and with the hedge, in money")
    for side in ("before", "after")
}


def hedge(
    problem: Any, holdings: EitherArray, risk: dict[str, dict[str, Any]], size: float
) -> View:
    """The trades. ``risk`` has each of the risks, with any error, ``before`` and ``after``."""
    columns = {"fraction": np.asarray(holdings), "value": np.asarray(holdings * problem.prices)}
    frame = pd.DataFrame(columns, pd.Index(problem.instruments.labels, name="name"))

    def blocks() -> Iterator[Passage]:
        before, after = (text.money(risk[side]["volatility"], 0, size) for side in _SIDES)
        yield (
            f"The hedge takes the portfolio's annual volatility from {before} to {after}. The "
            f"portfolio is worth {text.money(problem.value, 0, size)}."
        )
        sides = {
            side + end: [float(risk[side].get(name + end, 0)) for name in _RISKS]
            for side in _SIDES
            for end in ("", "_stderr")
        }
        yield Listing(pd.DataFrame(sides, list(_RISKS.values())), _SIDES, "Risk", share=None)
        yield Listing(frame.sort_values("value", key=lambda x: -abs(x)), FIELDS, "Hedge")
        yield "The expected shortfall is the mean loss in the worst 5% of outcomes."

    return View(
        {"instruments": frame}, FIELDS, blocks, {"value": problem.value, "risk": risk}, size
    )
