"""``jaxgreeks greeks``."""

from typing import Annotated, Any

import typer

from jaxgreeks.cli import options, output


def command(
    firms: options.Firms,
    holdings: options.Holdings = None,
    volatility: options.Volatility = None,
    correlation: options.Correlation = None,
    rate: options.Rate = 0.0,
    maturity: options.Maturity = 1.0,
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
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
    sampling: options.Sampling = "sobol",
    recovery: options.Recovery = None,
    recovery_external: options.RecoveryExternal = None,
    recovery_interbank: options.RecoveryInterbank = None,
    loan_rank: options.LoanRank = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    output_format: options.Format = None,
    out: options.Out = None,
) -> None:
    """Price the firms and rank them by systemic impact."""
    import jax

    import jaxgreeks as jg
    from jaxgreeks.report import matrices, summary

    output.check_destination(out, firms, correlation, *holdings or ())
    network, market = options.load(
        firms,
        holdings,
        volatility=volatility,
        correlation=correlation,
        rate=rate,
        maturity=maturity,
        recovery=recovery,
        recovery_external=recovery_external,
        recovery_interbank=recovery_interbank,
        loan_rank=loan_rank,
        encoding=encoding,
        decimal=decimal,
    )
    run: dict[str, Any] = {"key": jax.random.key(seed), "paths": paths, "sampling": sampling}
    run |= {"target_error": target_error, "max_paths": max_paths}
    with output.progress_bar() as progress:
        # The matrices come first, since they may be refused for their size.
        each = jg.greeks(network, market, progress=progress, **run) if full else None
        totals = jg.total_greeks(network, market, progress=progress, **run)

    frame = summary.firms_frame(network, market, totals)
    fields = {"system": summary.system_fields(totals), "paths": totals.paths, "seed": seed}
    fields |= {"sampling": sampling, "assumptions": summary.assumptions(network, market)}
    names = list(frame.index)
    if each is not None:
        if output.chosen_format(output_format, out) == "json":
            fields |= matrices.fields(each)
        else:
            frame = frame.join(matrices.wide_frame(each, names))

    def table() -> str:
        ranking = summary.greeks_text(network, market, totals)
        return ranking if each is None else f"{ranking}\n\n{matrices.as_text(each, names)}"

    output.emit(output_format, out, frame, table, fields=fields)
