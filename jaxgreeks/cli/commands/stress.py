"""``jaxgreeks stress``."""

from typing import Annotated, Any, Literal

import typer

from jaxgreeks.cli import options, output
from jaxgreeks.cli.fire_sales import Sales


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    selling: Sales,
    sort: options.Sort = None,
    model: options.Model = "eisenberg_noe",
    shock: Annotated[
        float | None,
        options.number_option(
            "The share of its external assets that every firm loses, such as 0.05 or 5%. "
            "Replaces the column 'shock', which holds amounts or percentages."
        ),
    ] = None,
    equilibrium: Annotated[
        Literal["best", "worst"],
        typer.Option(help="Of several equilibria, the one with the least losses or the most."),
    ] = "best",
    greeks: Annotated[
        bool | None,
        typer.Option(
            "--greeks/--no-greeks",
            help="Add the network Greeks before and after the shock. By default they are added "
            "if a volatility is given.",
        ),
    ] = None,
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
) -> None:
    """Shock the external assets, and show the losses from the network and fire sales."""
    import warnings

    import jax

    import jaxgreeks as jg
    from jaxgreeks.report import columns, defaults, fire_sales, scenarios, summary, text

    output.check_destination(
        to.out, *files.paths, law.correlation, selling.securities, selling.markets
    )
    sheets = files.read()
    assets, names = sheets.external_assets, sheets.names
    amounts = options.shock_amounts(sheets, shock)
    exante = model.startswith("exante")
    known = law.volatility is not None or "volatility" in sheets
    needed = exante or (known if greeks is None else greeks)
    sigma = sheets.column("volatility", law.volatility) if needed else None
    if exante and law.jumps(sheets) is not None:
        raise ValueError(
            f"--model {model} values loans on lognormal assets, and cannot honour jumps; choose "
            "another model, or give --jump-intensity 0 and --crash-intensity 0"
        )
    network = costs.network(sheets)
    recovered = sheets.recovery(None, costs.recovery) if exante else None
    sales = selling.read(sheets)
    result = jg.stress.stress_test(
        network,
        assets,
        amounts,
        model,
        recovery=recovered,
        volatility=sigma,
        maturity=law.maturity,
        fire_sales=sales,
        equilibrium=equilibrium,
    )
    frame = jg.io.to_frame(result, names)
    stated = scenarios.stress_assumptions(model, network, assets, amounts, recovered)
    fields: dict[str, Any] = {"model": model, "system": scenarios.stress_totals(frame)}
    if sales is not None:
        stated += f" Fire sales have {selling.assumptions}; {fire_sales.leverage_text(sales)}."
    if equilibrium == "worst":
        stated += " This is the worst equilibrium."
    fields["equilibrium"] = equilibrium

    if sales is not None:
        sold = fire_sales.sold_frame(result, sales, frame.index)
        markets = fire_sales.markets_frame(result, sales)
        frame = frame.join(sold.add_prefix("sold_"))
        fields["markets"] = markets.reset_index().to_dict("records")
        fields["equilibria_differ"] = result.equilibria_differ
        for remark in fire_sales.remarks(result, sales, network.debt, equilibrium):
            advice = "; choose with --equilibrium" if "equilibria" in remark else ""
            warnings.warn(remark + advice, stacklevel=2)

    if greeks is None:  # with default costs, only assets that move have Greeks
        greeks = sigma is not None and bool(
            (sigma * (assets - amounts)).all() or network.recovery_external is None
        )
    if not greeks:
        reason = "it applies to the Greeks, which need a volatility; give --greeks"
        law.refuse(reason, "drift", *(() if exante else ("jump", "crash")))
        if sort not in (None, "name"):
            raise ValueError(f"--sort {sort} cannot be used here: {reason}")
    else:
        drift = law.growth(sheets)
        market = jg.Market(assets, sigma, **law.arguments(sheets))
        states = {"before": market, "after": jg.stress.shocked(market, amounts)}
        for when, state in states.items():
            with output.progress_bar() as progress:
                key = jax.random.key(seed)
                totals = jg.total_greeks(network, state, key=key, paths=paths, progress=progress)
                real = defaults.real_world(network, state, drift, key=key, paths=paths)
            firms = summary.firms_frame(network, state, totals).assign(**real)
            frame = frame.join(firms.add_prefix(f"{when}_"))
            fields[when] = summary.system_fields(totals)
        fields["assumptions"] = summary.assumptions(network, market, drift)
        fields["measures"] = defaults.measures(frame)
        stated += f" The Greeks have {summary.in_words(fields['assumptions'])}."
        stated += "" if sales is None else " They leave out fire sales."

    size = summary.largest(network, assets)
    if sort:
        frame = columns.ranked(frame, sort if sort == "name" else f"after_{sort}", size)

    def table() -> str:
        answer = scenarios.loss_summary(frame, size)
        order = columns.order_in_words(sort) if sort else "the loss beyond the shock"
        parts = [scenarios.stress_text(frame if sort else scenarios.by_loss(frame), size)]
        if sales is not None:
            parts.append(fire_sales.sales_text(markets, sold))
        if greeks:
            answer += f" {scenarios.shift_summary(fields['before'], fields['after'])}"
            order += "" if sort else ", then of spillover after it"
            rows = frame if sort else columns.ranked(frame, "after_spillover", size)
            parts.append(scenarios.shift_text(rows, size))
        errors = " ± is one standard error." * ("±" in answer)
        closing = text.paragraph(f"In order of {order}.{errors} {stated}")
        return text.join(text.paragraph(answer), *parts, closing)

    output.emit(to, columns.new_last(frame), table, fields=fields)
