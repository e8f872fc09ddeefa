"""``jaxgreeks measures``."""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from jaxgreeks.cli import cases, options, output

if TYPE_CHECKING:
    from jaxgreeks.report.view import View

_ORDERS = {
    "firms": ("spillover", "total_delta", "shortfall_contribution", "default_probability", "name"),
    "links": ("transmitted_loss", "effect"),
}


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    draws: options.Sampling,
    show: Annotated[
        Literal[
            "firms",
            "links",
            "portfolios",
            "approximations",
            "defaults",
            "pairs",
            "shortfall",
            "srisk",
        ],
        typer.Option(
            help="Each firm's measures, the holdings that matter most, outside investors' implied "
            "portfolios, the errors of the local approximations, the number of defaults, joint "
            "defaults, creditors' expected shortfall, or the capital that firms lack in a crisis "
            "(SRISK). The last four take --drift."
        ),
    ] = "firms",
    sort: Annotated[
        str | None,
        typer.Option(
            metavar="FIELD",
            help=f"Order firms by {', '.join(_ORDERS['firms'])}; or links by "
            f"{', '.join(_ORDERS['links'])}. Tables take the first by default.",
        ),
    ] = None,
    by: options.By = None,
    level: options.Level = 0.99,
    fall: Annotated[
        float, options.number_option("For srisk: the fall of all equity that makes a crisis.")
    ] = 0.4,
    capital_ratio: Annotated[
        float, options.number_option("For srisk: the share of equity that a firm should keep.")
    ] = 0.08,
) -> None:
    """Measure the systemic risk of each firm or each holding."""
    from jaxgreeks.report.views import assumptions, defaults, links, measures

    if sort is not None and sort not in _ORDERS.get(show, ()):
        allowed = ", ".join(_ORDERS.get(show, ())) or "no field"
        raise ValueError(f"--sort is {sort!r}, but --show {show} is sorted by {allowed}")
    if by is not None and show not in ("firms", "shortfall", "srisk"):
        raise ValueError(f"--by sums a table of firms, and --show {show} has other rows")
    drifting = show in ("defaults", "pairs", "shortfall", "srisk")
    if not drifting:
        law.refuse(
            f"--show {show} rests on prices; try defaults, pairs, shortfall or srisk", "drift"
        )
    make = getattr(defaults if drifting else links if show == "links" else measures, show)
    given = draws.options | ({"sort": sort} if show in _ORDERS else {})
    given |= {"level": level} if show in ("firms", "shortfall") else {}
    given |= {"fall": fall, "capital_ratio": capital_ratio} if show == "srisk" else {}

    def run(case: cases.Case) -> "View":
        system, drift = (case.network, case.market), case.drift if drifting else None
        if drifting:
            view = case.grouped(make(*system, drift, **given), by)
        else:
            groups = {} if by is None else {"labels": case.sheets.labels(by)}
            view = make(*system, **given, **groups)
        return assumptions.stating(view, *system, drift, "Expectations")

    output.emit(to, cases.joined(cases.read(files, law, costs), run).adding(**draws.stated))
