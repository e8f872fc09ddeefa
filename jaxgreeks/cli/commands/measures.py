"""``jaxgreeks measures``."""

from typing import Annotated, Any, Literal

import typer

from jaxgreeks.cli import options, output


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
    level: Annotated[float, options.number_option("The level of the expected shortfall.")] = 0.99,
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
    sampling: options.Sampling = "sobol",
) -> None:
    """Measure the systemic risk of each firm or each holding."""
    import jax

    from jaxgreeks.report import defaults, summary, text
    from jaxgreeks.report.paper import measures

    output.check_destination(to.out, *files.paths, law.correlation)
    sheets = files.read()
    network, market = costs.network(sheets), law.market(sheets)
    run: dict[str, Any] = {"key": jax.random.key(seed), "paths": paths, "sampling": sampling}
    if show in ("defaults", "pairs", "shortfall"):
        drift = law.growth(sheets)
        run |= {"level": level} if show == "shortfall" else {}
        frame, table, fields = getattr(defaults, show)(network, market, drift, **run)
    else:
        law.refuse(f"--show {show} rests on prices; try defaults, pairs or shortfall", "drift")
        frame, table = getattr(measures, show)(network, market, **run)
        drift, fields = None, {"measure": defaults.measure(None)}
    stated = summary.assumptions(network, market, drift)
    fields |= {"seed": seed, "sampling": sampling, "assumptions": stated}
    note = f"With {summary.in_words(stated)}; expectations are {fields['measure']}."
    output.emit(
        to, frame, lambda: f"{table()}\n\n{text.paragraph(note)}", records=show, fields=fields
    )
