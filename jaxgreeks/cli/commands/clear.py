"""``jaxgreeks clear``."""

from jaxgreeks.cli import options, output


def command(
    files: options.Files,
    costs: options.Recoveries,
    to: options.Destination,
) -> None:
    """Settle all debts now: who pays what, and who defaults."""
    import jaxgreeks as jg
    from jaxgreeks.report import scenarios

    output.check_destination(to.out, *files.paths)
    sheets = files.read()
    network = costs.network(sheets)
    frame = jg.io.to_frame(jg.clear(network, sheets.external_assets), sheets.names)
    system = {key: float(frame[key].sum()) for key in ("equity", "debt", "deadweight_loss")}
    defaults = int((~frame["solvent"]).sum())

    output.emit(
        to,
        frame,
        lambda: scenarios.clearing_text(frame, network),
        fields={"system": system | {"defaults": defaults}},
    )
