"""``jaxgreeks hedge``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxgreeks._base.messages import notice
from jaxgreeks.cli import cases, options, output

if TYPE_CHECKING:
    from jaxgreeks.hedging.delta import Hedge
    from jaxgreeks.hedging.problem import Problem
    from jaxgreeks.report.view import View

Positions = Annotated[Path, options.file_option("The portfolio: columns name, kind and fraction.")]
Trade = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KIND[:NAME]",
        help="What can be traded: assets, equity or debt, of one firm or of all. Repeatable. "
        "By default all external assets.",
    ),
]


def _tradable(trade: list[str], firms: tuple[str, ...]) -> dict[str, list[str]]:
    chosen: dict[str, list[str]] = {}
    for item in trade:
        kind, colon, name = item.partition(":")
        if kind not in ("assets", "equity", "debt"):
            raise ValueError(
                f"--trade {item!r} is an unknown instrument; write assets, equity or debt, or one "
                f"of them with a firm, as in 'equity:{firms[0]}'"
            )
        chosen.setdefault(kind, []).extend([name.strip()] if colon else firms)
    return chosen


def _risks(problem: "Problem", hedge: "Hedge", **draws: Any) -> dict[str, dict[str, Any]]:
    """The portfolio's risks before and after the hedge."""
    import jax

    from jaxgreeks import hedging

    risk = {"before": {"volatility": hedge.risk_before}, "after": {"volatility": hedge.risk_after}}
    measures: dict[str, Any] = {
        "standard_deviation": jax.numpy.std,
        "expected_shortfall": hedging.ExpectedShortfall(0.95),
    }
    for side, held in (("before", 0 * hedge.holdings), ("after", hedge.holdings)):
        profit = hedging.profit_and_loss(problem, hedging.BuyAndHold(held), **draws)
        for name, measure in measures.items():
            estimate = hedging.evaluate(measure, profit)
            risk[side] |= {name: estimate.mean, f"{name}_stderr": estimate.stderr}
    if risk["before"]["standard_deviation"] < 1e-6 * hedge.risk_before:
        notice(
            "the portfolio pays the same on every simulated path, so the risk held to maturity "
            "misses its rare losses; raise --paths"
        )
    return risk


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    positions: Positions,
    trade: Trade = None,
    paths: options.PathCount = 4096,
    seed: options.SeedOption = 0,
) -> None:
    """Find a portfolio's Delta-neutral or minimum-variance hedge, with risk before and after."""
    import jax

    from jaxgreeks import hedging
    from jaxgreeks.io.positions import read_portfolio
    from jaxgreeks.report.views import assumptions as said
    from jaxgreeks.report.views.hedge import hedge

    fitting, judging = jax.random.split(jax.random.key(seed))

    def run(case: cases.Case) -> "View":
        network, market, drift = case.network, case.market, case.drift
        portfolio = read_portfolio(positions, network, **files.dialect)
        instruments = hedging.Instruments(network, **_tradable(trade or [], case.sheets.names))
        problem = hedging.Problem(network, market, portfolio, instruments, drift=drift)
        found = hedging.delta_hedge(problem, key=fitting, paths=paths)
        risk = _risks(problem, found, key=judging, paths=paths)
        view = hedge(problem, found.holdings, risk, said.largest(network, market.spot))
        return said.stating(view, network, market, drift, "Risks held to maturity")

    output.emit(to, cases.joined(cases.read(files, law, costs, positions=positions), run))
