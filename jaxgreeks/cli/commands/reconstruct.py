"""``jaxgreeks reconstruct``."""

from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks.cli import cases, options, output

if TYPE_CHECKING:
    from jaxgreeks.io import BalanceSheets
    from jaxgreeks.report.view import View


def _draw(
    sheets: "BalanceSheets", method: str, count: int, seed: int, density: float | None
) -> Any:
    """``count`` matrices of loans that meet the firms' totals."""
    from jaxgreeks import networks

    totals, names = sheets.interbank_totals(), sheets.names
    if method == "maximum_entropy":
        return [networks.maximum_entropy(*totals, names=names)]
    if method == "minimum_density":
        return (networks.minimum_density(*totals, seed=seed + k, names=names) for k in range(count))
    with output.progress_bar("networks drawn") as progress:
        return networks.bayesian(
            *totals, density=density, samples=count, seed=seed, names=names, progress=progress
        )


def command(
    files: options.FirmsFile,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    method: Annotated[
        Literal["maximum_entropy", "minimum_density", "bayesian"] | None,
        typer.Option(
            help="Loans spread evenly, the default; few and large ones; or a draw from Gandy and "
            "Veraart's model. The last two are random, by --seed."
        ),
    ] = None,
    density: Annotated[
        float | None,
        options.number_option("For bayesian: the share of all pairs of firms that have a loan."),
    ] = None,
    seed: options.SeedOption = 0,
    draws: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=10_000, help="Write N random networks, with a column 'draw'."
        ),
    ] = None,
    ensemble: Annotated[
        int | None,
        typer.Option(
            metavar="N",
            min=2,
            max=10_000,
            help="In place of loans, show the range of the Greeks over N random networks, by "
            "default of minimum density. The market options apply to this.",
        ),
    ] = None,
    paths: options.PathCount = 4096,
) -> None:
    """Estimate who lent to whom from each firm's interbank totals."""
    import jax

    import jaxgreeks as jg
    from jaxgreeks.report.views import greeks, reconstruction

    count = ensemble or draws
    usual = "minimum_density" if count else "maximum_entropy"
    chosen = method or (usual if density is None else "bayesian")
    if ensemble and draws:
        raise ValueError("give --draws for the loans or --ensemble for their Greeks, not both")
    if count and chosen == "maximum_entropy":
        flag = "--ensemble" if ensemble else "--draws"
        raise ValueError(f"maximum entropy gives one network only; leave out --method or {flag}")
    if (chosen == "bayesian") != (density is not None):
        raise ValueError("--method bayesian and --density, such as 0.2, go together")
    law.refuse("an ensemble's figures are risk-neutral; save its loans and run greeks", "drift")
    if ensemble is None:
        law.refuse("the loans do not depend on it; add --ensemble for Greeks", "jump", "crash")

    def loans(case: cases.Case) -> "View":
        drawn = _draw(case.sheets, chosen, count or 1, seed, density)
        lists = [jg.io.loans_frame(x, case.sheets.names) for x in drawn]
        return reconstruction.draws(lists) if draws else reconstruction.loans(*lists)

    def ranges(case: cases.Case) -> "View":
        run: Any = {"key": jax.random.key(seed), "paths": paths}
        (spread,) = _draw(case.sheets, "maximum_entropy", 1, seed, None)
        even = replace(case, sheets=case.sheets.with_loans(spread))
        (priced,) = greeks.price_all([(even.network, even.market, None)], **run)
        drawn = _draw(case.sheets, chosen, count or 1, seed, density)
        networks = [case.sheets.with_loans(x).network(**costs.arguments) for x in drawn]
        with output.progress_bar("networks") as progress:
            result = jg.stress.ensemble_greeks(networks, even.market, progress=progress, **run)
        kind = "Bayesian" if chosen == "bayesian" else "minimum-density"
        return reconstruction.ensemble(result, priced, kind)

    view = cases.joined(cases.read(files, law, costs), ranges if ensemble else loans)
    if not ensemble:
        how = {"bayesian": "as a random draw"}.get(chosen, f"by {chosen.replace('_', ' ')}")
        view = replace(view, caveats=(f"the loans were estimated from totals, {how}",))
    output.emit(to, view.adding(method=chosen, density=density, seed=seed))
