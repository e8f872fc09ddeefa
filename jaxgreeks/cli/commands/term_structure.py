"""``jaxgreeks term-structure``."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks._base.messages import notice
from jaxgreeks._base.unstated import Unstated
from jaxgreeks.cli import cases, options, output

if TYPE_CHECKING:
    import numpy as np

    from jaxgreeks.model.network import Network
    from jaxgreeks.model.schedule import Schedule
    from jaxgreeks.report.view import View


@dataclass(frozen=True)
class Monitoring:
    """When a firm can fail before the last date, beside the dates in a column ``due``."""

    monitor: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="The time between tests for failure, such as 1m."),
    ] = None
    barrier: Annotated[
        float,
        options.number_option("A firm fails a test if its assets are below X times its debt."),
    ] = Unstated(1.0)

    def step(self, case: cases.Case) -> float | None:
        """The years between tests: as given, or else as a fitted table states them."""
        from jaxgreeks.model.periods import years

        if self.monitor is not None:
            return years(self.monitor)
        return float(case.sheets.column("monitor")[0]) if "monitor" in case.sheets else None

    def read(self, case: cases.Case) -> "tuple[Network, Schedule]":
        """The network, with a class of debt for each rank and date, and its schedule."""
        terms = {"maturity": case.law.maturity, **case.costs.arguments}
        network, schedule = case.sheets.schedule(self.monitor, self.barrier, **terms)
        if len(schedule.dates) == 1 and (self.barrier != 1 or self.monitor is not None):
            notice(
                "no date comes before the maturity, so no firm fails early and the barrier plays "
                "no part; give a --monitor that is shorter than the maturity"
            )
        return network, schedule


def _quotes(case: cases.Case, last: float) -> "np.ndarray | None":
    """The firms' quoted spreads, unless a fit says that they are for another horizon."""
    sheets = case.sheets
    if (
        "cds_spread" not in sheets
        or abs(sheets.terms(maturity=Unstated(last))["maturity"] - last) > 1e-6
    ):
        return None
    return sheets.column("cds_spread", blank=float("nan"))


def curves_view(
    case: cases.Case, network: "Network", schedule: "Schedule", show: str, **run: Any
) -> "View":
    """The view of one term structure."""
    import jaxgreeks as jg
    from jaxgreeks.model.padding import Padding
    from jaxgreeks.report.views import assumptions as said
    from jaxgreeks.report.views.term_structure import term_structure

    market = replace(case, law=replace(case.law, maturity=schedule.dates[-1])).market
    recovery = run["cds_recovery"] = case.sheets._cds_recovery(run.get("cds_recovery"))
    with output.progress_bar("pairs of paths") as progress:
        padding = Padding(network, market, other_axes=(len(schedule.dates),))
        system = padding.network, padding.market(market)
        result = padding.trim(jg.term_structure(*system, schedule, progress=progress, **run))
    size, quotes = said.largest(network, market.spot), _quotes(case, schedule.dates[-1])
    view = term_structure(result, network.names, market.spot, size, show, quotes)
    tested = ""
    if len(schedule.dates) > 1:
        tested = (
            f"Firms are tested on {len(schedule.dates):,} dates, at a barrier of "
            f"{said.span(schedule.barrier)} times their debt."
        )
    fixed = "" if recovery is None else f"The spreads have a recovery of {recovery:g}."
    alone = "" if said.has_holdings(network) else said.NO_LOANS
    view = view.adding(tested, fixed, alone, barrier=schedule.barrier)
    return said.stating(view, network, market, None, "Probabilities")


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    tests: Monitoring,
    to: options.Destination,
    draws: options.Sampling,
    cds_recovery: Annotated[
        float | None,
        options.number_option(
            "A fixed recovery for the spreads; by default that of a fit, or what creditors get."
        ),
    ] = None,
    greeks: Annotated[
        bool, typer.Option("--greeks/--no-greeks", help="Add each firm's total Delta and vega.")
    ] = True,
    show: Annotated[
        Literal["curves", "firms"],
        typer.Option(help="The rows of a file of one table: by firm and horizon, or by firm."),
    ] = "curves",
) -> None:
    """Give default probabilities and CDS spreads by horizon, if firms can fail early.

    Debts and loans may have a column 'due'.
    """
    law.refuse("the curves are risk-neutral", "drift")
    run = draws.options | {"cds_recovery": cds_recovery, "greeks": greeks}

    def curves(case: cases.Case) -> "View":
        network, schedule = tests.read(case)
        return curves_view(case, network, schedule, show, **run)

    view = cases.joined(cases.read(files, law, costs), curves)
    output.emit(to, view.adding(paths=draws.paths, **draws.stated))
