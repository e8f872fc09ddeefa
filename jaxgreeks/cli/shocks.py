"""The options for shocks and fire sales."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks._base.messages import notice
from jaxgreeks.cli.options import file_option, number, number_option

if TYPE_CHECKING:
    import numpy as np

    from jaxgreeks.io import BalanceSheets
    from jaxgreeks.stress import FireSales


Shares = dict[str, float]
"""The share lost in each market of the securities, and under ``""`` of all external assets."""


def shares(texts: Iterable[str] | None) -> Shares:
    """The values of ``--shock``."""
    found: Shares = {}
    for text in texts or ():
        market, _, share = (part.strip() for part in text.rpartition("="))
        if market in found:
            message = f"--shock is given twice for {market or 'all assets'}; the last is used"
            notice(message)
        found[market] = number(share)
        if not 0 <= found[market] <= 1:
            raise ValueError(
                f"--shock is {text}; it must be the share that is lost, between 0 and 1, such as "
                "0.05 or 5%"
            )
    return found


@lru_cache(maxsize=1)  # all scenarios of a date share it
def _securities(path: Path, sheets: "BalanceSheets") -> Any:
    from jaxgreeks.io.securities import read_securities

    return read_securities(path, sheets)


@dataclass(frozen=True)
class ShockOptions:
    """What the firms lose, of all external assets and of the securities in some markets."""

    shock: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[MARKET=]X",
            help="The share of external assets that is lost, such as 5%, in place of any column "
            "'shock'; or of one market of --securities, as in IT=20%. Repeatable: the losses add.",
        ),
    ] = None
    securities: Annotated[
        Path | None,
        file_option("Each firm's securities, with a column for each market."),
    ] = None

    def losses(self, sheets: "BalanceSheets", falls: Shares) -> "np.ndarray | int":
        """What each firm loses as the prices in some markets fall by these shares."""
        if not falls:
            return 0
        if self.securities is None:
            raise ValueError(f"a shock to {next(iter(falls))!r} needs --securities")
        held = _securities(self.securities, sheets)
        for market in (market for market in falls if market not in held):
            known = ", ".join(map(repr, held))
            raise ValueError(f"--shock: unknown market {market!r}; {self.securities} has {known}")
        return held[list(falls)].to_numpy() @ list(falls.values())


@dataclass(frozen=True)
class Sales(ShockOptions):
    """The same, with the sales of securities by firms whose leverage is too high."""

    markets: Annotated[
        Path | None,
        file_option("For fire sales: market, daily_volatility and daily_volume."),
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

    def read(self, sheets: "BalanceSheets", shocked: bool) -> "FireSales | None":
        """The fire sales, if their options are given. Securities alone may be ``shocked``."""
        from jaxgreeks.io import read_fire_sales

        given: dict[str, Any] = {key: x for key, x in vars(self).items() if x is not None}
        given.pop("shock", None)
        if not given or (shocked and list(given) == ["securities"]):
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
