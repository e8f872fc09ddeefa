"""The options for fire sales, which ``stress`` and ``report`` share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks.cli.options import number_option

if TYPE_CHECKING:
    from jaxgreeks.io import BalanceSheets
    from jaxgreeks.stress import FireSales


@dataclass(frozen=True)
class Sales:
    """The securities that firms sell when their leverage is too high."""

    securities: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="For fire sales: each firm's securities, with a column for each market.",
        ),
    ] = None
    markets: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Their markets: market, daily_volatility and daily_volume."
        ),
    ] = None
    max_leverage: Annotated[
        float | None,
        number_option("Total assets over net worth above which a firm sells; by default 33."),
    ] = None
    impact: Annotated[
        Literal["square_root", "linear", "exponential"] | None,
        typer.Option(
            metavar="NAME",
            help="How a price falls with the amount sold: square_root, the default, linear or "
            "exponential.",
        ),
    ] = None
    impact_constant: Annotated[
        float | None,
        number_option(
            "The discount for selling a day's volume, in daily volatilities; by default 1."
        ),
    ] = None

    def read(self, sheets: "BalanceSheets") -> "FireSales | None":
        """The fire sales, if any of their options is given."""
        from jaxgreeks.io import read_fire_sales

        given: dict[str, Any] = {key: x for key, x in vars(self).items() if x is not None}
        if not given:
            return None
        if missing := [f"--{key}" for key in ("securities", "markets") if key not in given]:
            raise ValueError(f"fire sales need {' and '.join(missing)}")
        return read_fire_sales(sheets=sheets, **given)

    @property
    def assumptions(self) -> str:
        """The impact, in words."""
        impact = (self.impact or "square_root").replace("_", "-")
        constant = 1 if self.impact_constant is None else self.impact_constant
        return f"{impact} impact with the constant {constant:g}"
