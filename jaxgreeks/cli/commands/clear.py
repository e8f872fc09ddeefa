"""``jaxgreeks clear``."""

from jaxgreeks.cli import options, output


def command(
    firms: options.Firms,
    holdings: options.Holdings = None,
    recovery: options.Recovery = None,
    recovery_external: options.RecoveryExternal = None,
    recovery_interbank: options.RecoveryInterbank = None,
    loan_rank: options.LoanRank = None,
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    output_format: options.Format = None,
    out: options.Out = None,
) -> None:
    """Settle all debts now: who pays what, and who defaults."""
    import jaxgreeks as jg
    from jaxgreeks.report import text

    output.check_destination(out, firms, *holdings or ())
    sheets = options.read_sheets(firms, holdings, loan_rank, encoding, decimal)
    network = options.build_network(sheets, recovery, recovery_external, recovery_interbank)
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

    output.emit(
        output_format, out, frame, table, fields={"system": system | {"defaults": defaults}}
    )
