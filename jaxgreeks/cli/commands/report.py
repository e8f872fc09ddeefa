"""``jaxgreeks report``."""

from pathlib import Path
from typing import Annotated

import typer

from jaxgreeks.cli import options, output


def command(
    firms: options.Firms,
    holdings: options.Holdings = None,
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
    volatility: options.Volatility = None,
    correlation: options.Correlation = None,
    rate: options.Rate = 0.0,
    maturity: options.Maturity = 1.0,
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
    sampling: options.Sampling = "sobol",
    recovery: options.Recovery = None,
    recovery_external: options.RecoveryExternal = None,
    recovery_interbank: options.RecoveryInterbank = None,
    loan_rank: options.LoanRank = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
) -> None:
    """Write one self-contained HTML page on the system's risk."""
    import sys

    import jax

    import jaxgreeks as jg

    output.check_destination(out, firms, correlation, *holdings or ())
    sheets = options.read_sheets(firms, holdings, loan_rank, encoding, decimal)
    network = options.build_network(sheets, recovery, recovery_external, recovery_interbank)
    market = sheets.market(
        volatility=volatility,
        rate=rate,
        maturity=maturity,
        correlation=options.number_or_path(correlation),
    )
    amounts = (
        options.shock_amounts(sheets, shock) if shock is not None or "shock" in sheets else None
    )
    notes = {
        "Seed": str(seed),
        "Firms": firms.name,
        "Holdings": ", ".join(path.name for path in holdings or ()) or "no file",
    }
    with output.progress_bar("stages") as progress:
        page = jg.report.html_report(
            network,
            market,
            shock=amounts,
            title=title,
            notes=notes,
            progress=progress,
            key=jax.random.key(seed),
            paths=paths,
            sampling=sampling,
        )
    output.write(page, out)
    print(f"wrote {out}", file=sys.stderr)
