"""``jaxgreeks greeks``."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxgreeks.cli import cases, options, output
from jaxgreeks.cli.shocks import ShockOptions

if TYPE_CHECKING:
    from jaxgreeks.report.view import View
    from jaxgreeks.report.views.greeks import Priced


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    draws: options.Sampling,
    shocks: ShockOptions,
    sort: options.Sort = None,
    by: options.By = None,
    firm: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Show whom this firm depends on, and who on it."),
    ] = None,
    scenarios: options.Scenarios = None,
    full: Annotated[
        bool, typer.Option("--full", help="Add each firm's Greeks in every firm's assets.")
    ] = False,
    target_error: Annotated[
        float | None,
        options.number_option(
            "Draw more paths until this bounds the standard errors of Deltas, default "
            "probabilities and prices as shares of firm value."
        ),
    ] = None,
    max_paths: Annotated[
        int, typer.Option(metavar="N", help="Where --target-error gives up.")
    ] = 1_048_576,
) -> None:
    """Price the firms and rank them by the loss that they pass on."""
    import jaxgreeks as jg
    from jaxgreeks.io.cells.names import clean
    from jaxgreeks.report.views import cross_greeks, greeks, links
    from jaxgreeks.risk.reverse import firm_index

    if firm is not None and by is not None:
        raise ValueError("give --firm or --by, not both")
    firm = None if firm is None else clean(firm)
    runs = cases.with_firm(cases.read(files, law, costs, shocks, scenarios), firm)
    draws = draws.for_scenarios(len(runs) if scenarios else 0)
    market = "shocked" if shocks.shock or scenarios else "market"
    run: Any = draws.options | {"target_error": target_error, "max_paths": max_paths}

    def matrices(case: cases.Case) -> Any:
        """These come first, since they may be refused for their size."""
        place = None if firm is None else firm_index(firm, case.network)
        if not full and firm is None:
            return None, None
        with output.progress_bar() as progress:
            return jg.greeks(case.network, getattr(case, market), progress=progress, **run), place

    def view(case: cases.Case, found: Any, states: "Sequence[Priced]") -> "View":
        (each, place), (priced,) = found, states
        result = greeks.greeks(priced, sort)
        same: dict[str, Any] = draws.options | {"paths": priced.totals.paths}
        if place is not None:
            held = links.transmitted(case.network, priced.market, **same)
            result = cross_greeks.one_firm(result, priced, each, place, held)
        if full:
            result = cross_greeks.with_matrices(result, priced, each, to.format == "json")
        return case.grouped(result, by, {"": priced}, **same).adding(case.after_shock)

    results = cases.each(runs, matrices), cases.priced(runs, market, **run)
    output.emit(to, cases.joined(runs, view, *results).adding(**draws.stated))
