"""``jaxgreeks greeks``."""

from typing import Annotated, Any

import typer

from jaxgreeks.cli import options, output


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    sort: options.Sort = None,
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
    """Price the firms and rank them by the loss that they pass on."""
    import jax

    import jaxgreeks as jg
    from jaxgreeks.report import columns, defaults, matrices, summary, text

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
    names, size = list(frame.index), summary.largest(network, market.spot)
    order = columns.order(frame, sort, size) if sort else list(range(len(names)))
    rows = frame
    if each is not None and to.format == "json":
        fields |= matrices.fields(each, order)
    elif each is not None:
        rows = frame.join(matrices.wide_frame(each, names))

    def table() -> str:
        by = sort or "spillover"
        parts = [summary.greeks_text(network, market, totals, frame, drift=drift, sort=by)]
        if each is not None:
            parts.append(matrices.as_text(each, names, columns.order(frame, by, size), size))
        return text.join(*parts)

    output.emit(to, columns.new_last(rows).iloc[order], table, fields=fields)
