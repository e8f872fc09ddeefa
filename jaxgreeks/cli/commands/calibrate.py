"""``jaxgreeks calibrate``."""

from typing import Annotated

import typer

from jaxgreeks.cli import options, output


def command(
    files: options.Files,
    terms: options.Terms,
    costs: options.Recoveries,
    to: options.Destination,
    equity_volatility: Annotated[
        float | None,
        options.annual_option(
            "--equity-volatility", 2, "Annual volatility of all equity; replaces the column."
        ),
    ] = None,
    paths: options.Paths = 16_384,
    seed: options.Seed = 0,
    tolerance: Annotated[
        float, options.number_option("The relative error within which a firm is fitted.")
    ] = 2e-3,
    partial: Annotated[
        bool, typer.Option("--partial", help="Leave blank the firms that cannot be fitted.")
    ] = False,
) -> None:
    """Find external assets and their volatilities from equity values and volatilities."""
    import jax
    import numpy as np

    import jaxgreeks as jg
    from jaxgreeks.report import scenarios

    output.check_destination(to.out, *files.paths, terms.correlation)
    sheets = files.read()
    network = costs.network(sheets)
    observed = "market_cap" if "market_cap" in sheets else "equity"
    has_volatility = equity_volatility is not None or "equity_volatility" in sheets
    if observed not in sheets and not has_volatility:
        raise ValueError(f"{files.firms}: there is no column 'market_cap' or 'equity' to fit")
    blank = 0.0 if partial else None  # such a firm is left out
    with output.progress_bar("steps at most") as progress:
        result = jg.calibration.calibrate(
            network,
            sheets.column(observed, blank=blank),
            sheets.column("equity_volatility", equity_volatility, blank=blank),
            **terms.arguments(sheets),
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
        to,
        frame,
        lambda: scenarios.calibration_text(frame, observed if observed in sheets else None),
        fields={"observed": observed, "paths": paths, "seed": seed},
    )
