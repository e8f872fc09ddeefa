"""``jaxgreeks measures``."""

from typing import Annotated, Literal

import typer

from jaxgreeks.cli import options, output


def command(
    firms: options.Firms,
    holdings: options.Holdings = None,
    show: Annotated[
        Literal["firms", "links", "portfolios", "approximations"],
        typer.Option(
            help="Each firm's measures, the holdings that matter most, outside investors' implied "
            "portfolios, or the errors of the local approximations."
        ),
    ] = "firms",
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
    output_format: options.Format = None,
    out: options.Out = None,
) -> None:
    """Measure the systemic risk of each firm or each holding."""
    import jax

    from jaxgreeks.report import summary
    from jaxgreeks.report.paper import measures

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
    view = getattr(measures, show)
    frame, table = view(network, market, key=jax.random.key(seed), paths=paths, sampling=sampling)
    fields = {
        "seed": seed,
        "sampling": sampling,
        "assumptions": summary.assumptions(network, market),
    }
    output.emit(output_format, out, frame, table, records=show, fields=fields)
