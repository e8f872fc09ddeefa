"""``jaxgreeks report``."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxgreeks.cli import options, output
from jaxgreeks.cli.fire_sales import Sales


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    selling: Sales,
    out: Annotated[Path, typer.Option(metavar="PATH", help="The page to write.")] = Path(
        "report.html"
    ),
    title: Annotated[
        str, typer.Option(metavar="TEXT", help="Its heading.")
    ] = "Systemic risk report",
    shock: Annotated[
        float | None,
        options.number_option(
            "The share of external assets lost in the scenario that is compared with today. By "
            "default the column 'shock', or 5%."
        ),
    ] = None,
    sort: Annotated[
        Literal[
            "spillover", "total_delta", "shortfall_contribution", "default_probability", "name"
        ],
        typer.Option(
            metavar="FIELD",
            help="Order the firms by spillover, total_delta, shortfall_contribution, "
            "default_probability or name.",
        ),
    ] = "spillover",
    level: options.Level = 0.99,
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
    sampling: options.Sampling = "sobol",
) -> None:
    """Write one self-contained HTML page on the system's risk."""
    import sys

    import jax

    import jaxgreeks as jg

    output.check_destination(
        out, *files.paths, law.correlation, selling.securities, selling.markets
    )
    sheets = files.read()
    network = costs.network(sheets)
    market = law.market(sheets)
    amounts = (
        options.shock_amounts(sheets, shock) if shock is not None or "shock" in sheets else None
    )
    notes = {
        "Seed": str(seed),
        "Firms": files.firms.name,
        "Holdings": ", ".join(path.name for path in files.holdings or ()) or "no file",
    }
    sales = selling.read(sheets)
    if selling.securities and selling.markets:
        notes["Fire sales"] = (
            f"{selling.securities.name}, {selling.markets.name}; {selling.assumptions}"
        )
    with output.progress_bar("stages") as progress:
        page = jg.report.html_report(
            network,
            market,
            shock=amounts,
            fire_sales=sales,
            drift=law.growth(sheets),
            level=level,
            sort=sort,
            title=title,
            notes=notes,
            progress=progress,
            key=jax.random.key(seed),
            paths=paths,
            sampling=sampling,
        )
    output.write(page, out)
    print(f"wrote {out}", file=sys.stderr)
