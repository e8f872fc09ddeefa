"""``jaxgreeks reverse-stress``."""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxgreeks.cli import cases, options, output

if TYPE_CHECKING:
    from jaxgreeks.report.view import View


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
    from jaxgreeks.report.views import assumptions, reverse_stress

    if (firm is None) == (loss is None):
        raise ValueError("give either --firm, the one that is to default, or --loss, an amount")
    amount = None if loss is None else options.number(loss)
    if amount is not None and amount <= 0:
        raise ValueError(f"--loss is {loss}; it must be positive")
    firm = None if firm is None else clean(firm)

    def run(case: cases.Case) -> "View":
        network, market, lost = case.network, case.market, amount
        if market.jumps is not None:
            raise ValueError(
                "reverse-stress measures distance in normals, and cannot honour jumps; to leave "
                "them out, give --jump-intensity 0 and --crash-intensity 0"
            )
        if lost is not None and str(loss).endswith("%"):
            lost *= float(network.debt.sum())
        found = jg.risk.reverse_stress(network, market, firm=firm, loss=lost, drift=case.drift)
        view = reverse_stress.reverse_stress(network, market, found, firm, lost)
        return assumptions.stating(view, network, market, case.drift, "Distances")

    output.emit(to, cases.joined(cases.with_firm(cases.read(files, law, costs), firm), run))
