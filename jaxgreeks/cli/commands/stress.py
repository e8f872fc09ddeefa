"""``jaxgreeks stress``."""

from collections.abc import Sequence
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks._base.messages import notice
from jaxgreeks.cli import cases, options, output
from jaxgreeks.cli.shocks import Sales

if TYPE_CHECKING:
    from jaxgreeks._base.types import Numbers
    from jaxgreeks.model.network import Network
    from jaxgreeks.report.view import View
    from jaxgreeks.report.views.greeks import Priced
    from jaxgreeks.stress import FireSales


class _UsualModel(str):
    """The default, which gives way to default costs."""


_USUAL_MODEL = _UsualModel("eisenberg_noe")


def _recovery_in_words(model: str, network: "Network", recovery: "Numbers | None") -> str:
    from jaxgreeks.report.views.assumptions import span

    if model == "rogers_veraart":
        pair = (network.recovery_external, network.recovery_interbank)
        external, interbank = (span(1 if x is None else x) for x in pair)
        return f"; recovery {external} of external and {interbank} of interbank assets"
    if "exante" not in model:
        return ""
    default = int(model == "exante_merton")
    return f"; recovery {span(default if recovery is None else recovery)}"


def _test(
    case: cases.Case,
    model: str,
    equilibrium: str,
    sales: "FireSales | None",
    sort: str | None,
) -> "View":
    """The view of one stress test, without Greeks."""
    from jaxgreeks.report.views import assumptions as said
    from jaxgreeks.report.views import stress
    from jaxgreeks.stress.contagion import due_now

    assets, network, terms = case.sheets.external_assets, due_now(case.network, **case.terms), {}
    if model.startswith("exante"):
        terms = {"volatility": case.volatility, "maturity": case.terms["maturity"]}
        terms["recovery"] = case.sheets.recovery(None, case.costs.recovery)
        if case.jumps is not None:
            raise ValueError(
                f"--model {model} values loans on lognormal assets, and cannot honour jumps; "
                "choose another model, or give --jump-intensity 0 and --crash-intensity 0"
            )
    test = stress.Test(network, assets, model, sales, equilibrium=equilibrium, **terms)
    result, sales = test.after(case.lost, case.falls)
    view = stress.stress(network, assets, result, test.without_shock, sort)
    recovered = _recovery_in_words(model, network, terms.get("recovery"))
    stated = [f"Model {model}; a loss of {case.shock_in_words}{recovered}."]
    stated += [
        said.present_value(**case.terms),
        "This is the worst equilibrium." if equilibrium == "worst" else "",
    ]
    if sales is not None:
        view = stress.with_fire_sales(view, stress.fire_sales(result, sales, case.sheets.names))
        for remark in stress.remarks(result, sales, network.debt, equilibrium):
            advice = "; choose with --equilibrium" if "equilibria" in remark else ""
            notice(remark + advice)
    return view.adding(*stated, discount_factor=case.discount)


def _has_greeks(case: cases.Case) -> bool:
    """They need a volatility and, with default costs, that every firm's assets move."""
    if case.law.volatility is None and "volatility" not in case.sheets:
        return False
    moving = case.volatility * (case.sheets.external_assets - case.lost)
    return bool(moving.all()) or case.network.recovery_external is None


def stress_view(
    runs: Sequence[cases.Case],
    selling: Sales,
    draws: options.Sampling,
    model: str = _USUAL_MODEL,
    equilibrium: str = "best",
    greeks: bool | None = None,
    sort: str | None = None,
    by: str | None = None,
) -> Any:
    """The stress tests of all ``runs``, with the Greeks of all of them from one batch."""
    from jaxgreeks.report.fields import order_in_words
    from jaxgreeks.report.views import stress

    if model is _USUAL_MODEL:
        model = stress.settlement(*cases.each(runs, lambda case: case.network))
    draws = draws.for_scenarios(len(runs) if "scenario" in runs[0].key else 0)
    shocked = any(case.falls for case in runs)
    sales = cache(lambda sheets: selling.read(sheets, shocked))
    name = "name" if sort == "name" else None
    views = cases.each(runs, lambda x: _test(x, model, equilibrium, sales(x.sheets), name))
    if all(cases.each(runs, _has_greeks)) if greeks is None else greeks:
        priced = cases.priced(runs, "market", "shocked", **draws.options)
    else:
        reason = "it applies to the Greeks, which need a volatility; give --greeks"
        runs[0].law.refuse(reason, "drift", *(() if "exante" in model else ("jump", "crash")))
        if sort != name:
            raise ValueError(f"--sort {sort} cannot be used here: {reason}")
        priced = [()] * len(runs)

    def view(case: cases.Case, losses: "View", states: "Sequence[Priced]") -> "View":
        both = stress.with_greeks(losses, states[0], states[1], sort) if states else losses
        return case.grouped(
            both, by, dict(zip(("before", "after"), states, strict=False)), **draws.options
        )

    sold = f"Fire sales have {selling.assumptions}, and are not in any Greeks."
    order = f"In order of {order_in_words(sort)}." if sort else ""
    return cases.joined(runs, view, views, priced).adding(
        sold if selling.markets else "", order, model=model, equilibrium=equilibrium
    )


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    selling: Sales,
    draws: options.Sampling,
    scenarios: options.Scenarios = None,
    sort: options.Sort = None,
    by: options.By = None,
    model: Annotated[
        str,
        typer.Option(
            parser=lambda name: name,
            metavar="NAME",
            help="How loans are valued: eisenberg_noe, rogers_veraart, furfine, linear_debtrank, "
            "exante_merton or exante_black_cox. By default the first, or with default costs the "
            "second.",
        ),
    ] = _USUAL_MODEL,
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
) -> None:
    """Shock the external assets, and show who fails through the network and fire sales."""
    runs = cases.read(files, law, costs, selling, scenarios)
    if not any(case.shock for case in runs) and scenarios is None:
        runs[0].sheets.column("shock")  # says how to give one
    output.emit(to, stress_view(runs, selling, draws, model, equilibrium, greeks, sort, by))
