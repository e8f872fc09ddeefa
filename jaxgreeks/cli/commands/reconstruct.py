"""``jaxgreeks reconstruct``."""

from dataclasses import replace
from typing import Annotated, Any, Literal

import typer

from jaxgreeks.cli import cases, options, output


def command(
    files: options.FirmsFile,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    method: Annotated[
        Literal["maximum_entropy", "minimum_density"] | None,
        typer.Option(help="Loans spread evenly, the default, or few and large ones, by --seed."),
    ] = None,
    seed: options.Seed = 0,
    ensemble: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=2,
            max=10_000,
            help="In place of loans, show the Greeks of N minimum-density networks beside those "
            "of maximum entropy. The market options apply to this.",
        ),
    ] = None,
    paths: options.PathCount = 4096,
) -> None:
    """Estimate who lent to whom from each firm's interbank totals."""
    import jax

    import jaxgreeks as jg
    from jaxgreeks.report.views import greeks, reconstruction

    if ensemble is not None and method == "maximum_entropy":
        raise ValueError("maximum entropy gives one network only; leave out --method or --ensemble")
    method = method or ("minimum_density" if ensemble else "maximum_entropy")
    law.refuse("an ensemble's figures are risk-neutral; save its loans and run greeks", "drift")
    if ensemble is None:
        law.refuse("the loans do not depend on it; add --ensemble for Greeks", "jump", "crash")

    def draw(sheets: Any, method: str, count: int = 1) -> Any:
        totals, names = sheets.interbank_totals(), sheets.names
        if method == "maximum_entropy":
            return [jg.networks.maximum_entropy(*totals, names=names)]
        return (
            jg.networks.minimum_density(*totals, seed=seed + k, names=names) for k in range(count)
        )

    def loans(case: cases.Case) -> Any:
        (found,) = draw(case.sheets, method)
        return reconstruction.loans(jg.io.loans_frame(found, case.sheets.names))

    def ranges(case: cases.Case) -> Any:
        run: Any = {"key": jax.random.key(seed), "paths": paths}
        even = replace(case, sheets=case.sheets.with_loans(*draw(case.sheets, "maximum_entropy")))
        (priced,) = greeks.price_all([(even.network, even.market, None)], **run)
        drawn = draw(case.sheets, method, ensemble or 1)
        networks = [case.sheets.with_loans(x).network(**costs.arguments) for x in drawn]
        with output.progress_bar("networks") as progress:
            result = jg.stress.ensemble_greeks(networks, even.market, progress=progress, **run)
        return reconstruction.ensemble(result, priced, method.replace("_", "-"))

    view = cases.joined(cases.read(files, law, costs), ranges if ensemble else loans)
    output.emit(to, view.adding(method=method, seed=seed))
