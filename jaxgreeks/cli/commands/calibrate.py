"""``jaxgreeks calibrate``."""

from typing import Annotated

import typer

from jaxgreeks.cli import options, output


def command(
    firms: options.Firms,
    holdings: options.Holdings = None,
    equity_volatility: Annotated[
        float | None, options.number_option("Annual volatility of all equity; replaces the column.")
    ] = None,
    correlation: options.Correlation = None,
    rate: options.Rate = 0.0,
    maturity: options.Maturity = 1.0,
    paths: options.Paths = 16_384,
    seed: options.Seed = 0,
    tolerance: Annotated[
        float, options.number_option("The relative error within which a firm is fitted.")
    ] = 2e-3,
    partial: Annotated[
        bool, typer.Option("--partial", help="Leave blank the firms that cannot be fitted.")
    ] = False,
    recovery: options.Recovery = None,
    recovery_external: options.RecoveryExternal = None,
    recovery_interbank: options.RecoveryInterbank = None,
    loan_rank: options.LoanRank = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    output_format: options.Format = None,
    out: options.Out = None,
) -> None:
    """Find external assets and their volatilities from equity values and volatilities."""
    import jax
    import numpy as np

    import jaxgreeks as jg
    from jaxgreeks.report import scenarios

    output.check_destination(out, firms, correlation, *holdings or ())
    sheets = options.read_sheets(firms, holdings, loan_rank, encoding, decimal)
    network = options.build_network(sheets, recovery, recovery_external, recovery_interbank)
    observed = "market_cap" if "market_cap" in sheets else "equity"
    if observed not in sheets:
        raise ValueError(f"{firms}: there is no column 'market_cap' or 'equity' to fit")
    with output.progress_bar("steps at most") as progress:
        result = jg.calibration.calibrate(
            network,
            sheets.column(observed),
            sheets.column("equity_volatility", equity_volatility),
            rate=rate,
            maturity=maturity,
            correlation=sheets.correlation(options.number_or_path(correlation)),
            tolerance=tolerance,
            partial=partial,
            progress=progress,
            key=jax.random.key(seed),
            paths=paths,
        )
    # With the debts and recoveries, the output is a table of firms for the other commands.
    frame = jg.io.to_frame(result, sheets.names)
    for rank, debt in enumerate(np.atleast_2d(network.debt), 1):
        frame.insert(rank, "debt" if network.debt.ndim == 1 else f"debt_{rank}", debt)
    if network.recovery_external is not None:
        for key in ("recovery_external", "recovery_interbank"):
            frame[key] = np.asarray(getattr(network, key))
    output.emit(
        output_format,
        out,
        frame,
        lambda: scenarios.calibration_text(frame, observed),
        fields={"observed": observed, "paths": paths, "seed": seed},
    )
