"""``jaxgreeks greeks``."""

from typing import Annotated, Any

import typer

from jaxgreeks.cli import options, output


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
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
) -> None:
    """Price the firms and rank them by systemic impact."""
    import jax

    import jaxgreeks as jg
    from jaxgreeks.report import defaults, matrices, summary

    output.check_destination(to.out, *files.paths, law.correlation)
    sheets = files.read()
    network, market = costs.network(sheets), law.market(sheets)
    drift = law.growth(sheets)
    run: dict[str, Any] = {"key": jax.random.key(seed), "paths": paths, "sampling": sampling}
    run |= {"target_error": target_error, "max_paths": max_paths}
    with output.progress_bar() as progress:
        # The matrices come first, since they may be refused for their size.
        each = jg.greeks(network, market, progress=progress, **run) if full else None
        totals = jg.total_greeks(network, market, progress=progress, **run)
        real = defaults.real_world(network, market, drift, progress=progress, **run)

    frame = summary.firms_frame(network, market, totals).assign(**real)
    fields = {"system": summary.system_fields(totals), "paths": totals.paths, "seed": seed}
    fields |= {"sampling": sampling, "assumptions": summary.assumptions(network, market, drift)}
    fields |= {"measures": defaults.measures(frame)}
    names = list(frame.index)
    if each is not None:
        if output.chosen_format(to) == "json":
            fields |= matrices.fields(each)
        else:
            frame = frame.join(matrices.wide_frame(each, names))

    def table() -> str:
        ranking = summary.greeks_text(network, market, totals, drift, real)
        return ranking if each is None else f"{ranking}\n\n{matrices.as_text(each, names)}"

    output.emit(to, frame, table, fields=fields)
