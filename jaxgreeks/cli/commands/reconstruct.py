"""``jaxgreeks reconstruct``."""

from typing import Annotated, Any, Literal

import typer

from jaxgreeks.cli import options, output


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
    paths: options.Paths = 4096,
) -> None:
    """Estimate who lent to whom from each firm's interbank totals."""
    import warnings

    import jax

    import jaxgreeks as jg
    from jaxgreeks.networks.reconstruction import maximum_entropy, minimum_density
    from jaxgreeks.report import defaults, scenarios, summary, text

    output.check_destination(to.out, *files.paths, law.correlation)
    if ensemble is not None and method == "maximum_entropy":
        raise ValueError("maximum entropy gives one network only; leave out --method or --ensemble")
    sheets = files.read()
    totals, names = sheets.interbank_totals(), sheets.names
    law.refuse("an ensemble's figures are risk-neutral; save its loans and run greeks", "drift")
    if ensemble is None:
        law.refuse("the loans do not depend on it; add --ensemble for Greeks", "jump", "crash")
        method = method or "maximum_entropy"
        if method == "minimum_density":
            loans = jg.io.loans_frame(minimum_density(*totals, seed=seed, names=names), names)
        else:
            loans = jg.io.loans_frame(maximum_entropy(*totals, names=names), names)
        fields: dict[str, Any] = {"method": method, "seed": seed}
        output.emit(
            to,
            loans,
            lambda: scenarios.loans_text(loans),
            records="loans",
            fields=fields,
        )
        return

    even = sheets.with_loans(maximum_entropy(*totals, names=names))
    network = costs.network(even)
    market = law.market(even)
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # given once above
        drawn = (minimum_density(*totals, seed=seed + k, names=names) for k in range(ensemble))
        networks = [costs.network(sheets.with_loans(loans)) for loans in drawn]
    with output.progress_bar("networks") as progress:
        key = jax.random.key(seed)
        result = jg.stress.ensemble_greeks(
            networks, market, key=key, paths=paths, progress=progress
        )
        baseline = jg.io.to_frame(jg.total_greeks(network, market, key=key, paths=paths), names)
    frame = jg.io.to_frame(result, names)
    compared = [column for column in baseline if f"{column}_mean" in frame]
    frame = frame.join(baseline[compared].add_suffix("_maximum_entropy"))
    frame = scenarios.with_spillover(frame, even.external_assets)
    fields = {"networks": ensemble, "seed": seed, "paths": result.members[0].paths}
    stated = summary.assumptions(network, market)
    fields |= {"assumptions": stated, "measures": defaults.measures(frame)}
    note = text.paragraph(f"With {summary.in_words(stated)}; probabilities are risk-neutral.")
    size = summary.largest(network, market.spot)
    output.emit(
        to,
        frame,
        lambda: text.join(scenarios.ensemble_text(frame, ensemble, size), note),
        fields=fields,
    )
