"""``jaxgreeks reverse-stress``."""

from typing import Annotated

import typer

from jaxgreeks.cli import options, output


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    firm: Annotated[
        str | None, typer.Option(metavar="NAME", help="The firm that is to default.")
    ] = None,
    loss: Annotated[
        str | None,
        typer.Option(
            metavar="X",
            help="In place of --firm: what creditors are to lose at maturity. An amount, or a "
            "share of all debt such as 2%.",
        ),
    ] = None,
) -> None:
    """Find the likeliest scenario in which a firm defaults, or creditors lose an amount."""
    import jaxgreeks as jg
    from jaxgreeks.io.cells.names import clean
    from jaxgreeks.report import defaults, reverse_stress, summary, text

    if (firm is None) == (loss is None):
        raise ValueError("give either --firm, the one that is to default, or --loss, an amount")
    amount = None if loss is None else options.number(loss)
    if amount is not None and amount <= 0:
        raise ValueError(f"--loss is {loss}; it must be positive")
    output.check_destination(to.out, *files.paths, law.correlation)
    sheets = files.read()
    network, market, drift = costs.network(sheets), law.market(sheets), law.growth(sheets)
    if market.jumps is not None:
        raise ValueError(
            "reverse-stress measures distance in normals, and cannot honour jumps; to leave them "
            "out, give --jump-intensity 0 and --crash-intensity 0"
        )
    if amount is not None and str(loss).endswith("%"):
        amount *= float(network.debt.sum())
    firm = None if firm is None else clean(firm)
    found = jg.risk.reverse_stress(network, market, firm=firm, loss=amount, drift=drift)

    frame = reverse_stress.scenarios_frame(network, market, found)
    stated = summary.assumptions(network, market, drift)
    scenarios = reverse_stress.scenario_fields(found, sheets.names)
    fields = {
        "event": {"firm": firm, "loss": amount},
        **scenarios[0],
        "alternatives": scenarios[1:],
        "measure": defaults.measure(drift),
        "assumptions": stated,
    }
    event = f"{firm} defaults"
    if amount is not None:
        event = f"creditors lose {text.amounts(amount)[0]} or more"
    note = f"With {summary.in_words(stated)}; distances are {fields['measure']}."
    output.emit(
        to, frame, lambda: reverse_stress.scenario_text(frame, found, event, note), fields=fields
    )
