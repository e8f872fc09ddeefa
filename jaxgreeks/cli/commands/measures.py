"""``jaxgreeks measures``."""

from typing import Annotated, Any, Literal

import typer

from jaxgreeks.cli import options, output

_ORDERS = {
    "firms": ("spillover", "total_delta", "shortfall_contribution", "default_probability", "name"),
    "links": ("transmitted_loss", "effect"),
}


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    show: Annotated[
        Literal["firms", "links", "portfolios", "approximations", "defaults", "pairs", "shortfall"],
        typer.Option(
            help="Each firm's measures, the holdings that matter most, outside investors' implied "
            "portfolios, the errors of the local approximations, the number of defaults, joint "
            "defaults, or creditors' expected shortfall. The last three take --drift."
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
    level: options.Level = 0.99,
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
    sampling: options.Sampling = "sobol",
) -> None:
    """Measure the systemic risk of each firm or each holding."""
    import jax

    from jaxgreeks.report import columns, defaults, measures, summary, text

    output.check_destination(to.out, *files.paths, law.correlation)
    if sort is not None and sort not in _ORDERS.get(show, ()):
        allowed = ", ".join(_ORDERS.get(show, ())) or "no field"
        raise ValueError(f"--sort is {sort!r}, but --show {show} is sorted by {allowed}")
    sheets = files.read()
    network, market = costs.network(sheets), law.market(sheets)
    run: dict[str, Any] = {"key": jax.random.key(seed), "paths": paths, "sampling": sampling}
    run |= {"level": level} if show in ("firms", "shortfall") else {}
    run |= {"sort": sort} if show in _ORDERS else {}
    if show in ("defaults", "pairs", "shortfall"):
        drift = law.growth(sheets)
        frame, table, fields = getattr(defaults, show)(network, market, drift, **run)
    else:
        law.refuse(f"--show {show} rests on prices; try defaults, pairs or shortfall", "drift")
        drift = None
        frame, table, fields = getattr(measures, show)(network, market, **run)
    stated = summary.assumptions(network, market, drift)
    fields |= {"measure": defaults.measure(drift)}
    fields |= {"seed": seed, "sampling": sampling, "assumptions": stated}
    note = f"{text.ERRORS} With {summary.in_words(stated)}. Expectations are {fields['measure']}"
    note += ": they price risk and are not forecasts." if drift is None else "."
    if show in _ORDERS:
        note = f"In order of {columns.order_in_words(sort or _ORDERS[show][0])}. {note}"
    output.emit(
        to, frame, lambda: text.join(table(), text.paragraph(note)), records=show, fields=fields
    )
