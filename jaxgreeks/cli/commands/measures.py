"""``jaxgreeks measures``."""

from typing import Annotated, Literal

import typer

from jaxgreeks.cli import options, output


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    show: Annotated[
        Literal["firms", "links", "portfolios", "approximations"],
        typer.Option(
            help="Each firm's measures, the holdings that matter most, outside investors' implied "
            "portfolios, or the errors of the local approximations."
        ),
    ] = "firms",
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
    sampling: options.Sampling = "sobol",
) -> None:
    """Measure the systemic risk of each firm or each holding."""
    import jax

    from jaxgreeks.report import summary
    from jaxgreeks.report.paper import measures

    output.check_destination(to.out, *files.paths, law.correlation)
    sheets = files.read()
    network, market = costs.network(sheets), law.market(sheets)
    view = getattr(measures, show)
    frame, table = view(network, market, key=jax.random.key(seed), paths=paths, sampling=sampling)
    fields = {
        "seed": seed,
        "sampling": sampling,
        "assumptions": summary.assumptions(network, market),
    }
    output.emit(to, frame, table, records=show, fields=fields)
