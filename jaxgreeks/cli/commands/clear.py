"""``jaxgreeks clear``."""

from typing import TYPE_CHECKING

from jaxgreeks.cli import cases, options, output
from jaxgreeks.cli.shocks import ShockOptions

if TYPE_CHECKING:
    from jaxgreeks.report.view import View


def command(
    files: options.Files,
    terms: options.Discounting,
    costs: options.Recoveries,
    to: options.Destination,
    shocks: ShockOptions,
    scenarios: options.Scenarios = None,
    by: options.By = None,
) -> None:
    """Settle all debts now, at their present value: who pays what, and who defaults."""
    from jaxgreeks.report.views.clearing import clearing

    def run(case: cases.Case) -> "View":
        view = clearing(case.network, case.sheets.external_assets - case.lost, **case.terms)
        return case.grouped(view, by).adding(case.after_shock)

    output.emit(to, cases.joined(cases.read(files, terms, costs, shocks, scenarios), run))
