"""``jaxgreeks clear``."""

from typing import Any

from jaxgreeks.cli import cases, options, output
from jaxgreeks.cli.shocks import ShockTexts


def command(
    files: options.Files,
    terms: options.Discounting,
    costs: options.Recoveries,
    to: options.Destination,
    shock: ShockTexts = None,
    scenarios: options.Scenarios = None,
    by: options.By = None,
) -> None:
    """Settle all debts now, at their present value: who pays what, and who defaults."""
    from jaxgreeks.report.views.clearing import clearing

    def run(case: cases.Case) -> Any:
        view = clearing(case.network, case.sheets.external_assets - case.lost, **case.terms)
        return case.grouped(view, by)

    output.emit(to, cases.joined(cases.read(files, terms, costs, shock, scenarios), run))
