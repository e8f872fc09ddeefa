"""``jaxgreeks clear``."""

from jaxgreeks.cli import options, output


def command(
    files: options.Files,
    costs: options.Recoveries,
    to: options.Destination,
) -> None:
    """Settle all debts now: who pays what, and who defaults."""
    import jaxgreeks as jg
    from jaxgreeks.report import text

    output.check_destination(to.out, *files.paths)
    sheets = files.read()
    network = costs.network(sheets)
    frame = jg.io.to_frame(jg.clear(network, sheets.external_assets), sheets.names)
    system = {key: float(frame[key].sum()) for key in ("equity", "debt", "deadweight_loss")}
    defaults = int((~frame["solvent"]).sum())

    def table() -> str:
        titles = {"equity": "Equity", "debt": "Debt paid"}
        titles |= {key: f"Rank {key[5:]} paid" for key in frame if key.startswith("debt_")}
        if network.recovery_external is not None:
            titles["deadweight_loss"] = "Deadweight loss"
        columns = {title: text.amounts(frame[key]) for key, title in titles.items()}
        columns["Solvent"] = ["yes" if solvent else "no" for solvent in frame["solvent"]]
        sums = ", ".join(
            f"{titles[key].lower()} {text.amounts(system[key])[0]}"
            for key in system
            if key in titles
        )
        summary = f"{defaults:,} of {len(frame):,} firms default. In all: {sums}."
        return f"{text.table(sheets.names, columns)}\n\n{text.paragraph(summary)}"

    output.emit(to, frame, table, fields={"system": system | {"defaults": defaults}})
