"""``jaxgreeks hedge``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxgreeks.cli import options, output

Positions = Annotated[
    Path, typer.Option(metavar="FILE", help="The portfolio: columns name, kind and fraction.")
]
Trade = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KIND[:NAME]",
        help="What can be traded: assets, equity or debt, of one firm or of all. Repeatable. "
        "By default all external assets.",
    ),
]

_RISKS = {
    "volatility": "Annual volatility today",
    "standard_deviation": "Held to maturity: standard deviation",
    "expected_shortfall": "Held to maturity: 95% expected shortfall",
}
_MEANINGS = {
    "Before, After": "the risk without and with the hedge, in money; the expected shortfall is "
    "the mean loss in the worst 5% of outcomes",
    "Fraction": "the share of the firm's assets, equity or debt to buy; negative is a short sale",
    "Value": "the price of that position today",
}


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


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    to: options.Destination,
    positions: Positions,
    trade: Trade = None,
    paths: options.Paths = 4096,
    seed: options.Seed = 0,
) -> None:
    """Find a portfolio's Delta-neutral or minimum-variance hedge, with risk before and after."""
    import warnings

    import jax
    import pandas as pd

    from jaxgreeks import hedging
    from jaxgreeks.io.positions import read_portfolio
    from jaxgreeks.report import defaults, summary, text

    output.check_destination(to.out, *files.paths, positions, law.correlation)
    sheets = files.read()
    network = costs.network(sheets)
    market = law.market(sheets)
    portfolio = read_portfolio(positions, network, columns=files.columns, **files.dialect)
    instruments = hedging.Instruments(network, **_tradable(trade or [], sheets.names))
    drift = law.growth(sheets)
    problem = hedging.Problem(network, market, portfolio, instruments, drift=drift)
    fitting, judging = jax.random.split(jax.random.key(seed))
    hedge = hedging.delta_hedge(problem, key=fitting, paths=paths)

    risk = {}
    for side, held, local in (
        ("before", 0 * hedge.holdings, hedge.risk_before),
        ("after", hedge.holdings, hedge.risk_after),
    ):
        profit = hedging.profit_and_loss(
            problem, hedging.BuyAndHold(held), key=judging, paths=paths
        )
        risk[side] = {"volatility": local}
        for name, measure in (
            ("standard_deviation", jax.numpy.std),
            ("expected_shortfall", hedging.ExpectedShortfall(0.95)),
        ):
            estimate = hedging.evaluate(measure, profit)
            risk[side] |= {name: estimate.mean, f"{name}_stderr": estimate.stderr}
    if risk["before"]["standard_deviation"] < 1e-6 * hedge.risk_before:
        warnings.warn(
            "the portfolio pays the same on every simulated path, so the risk held to maturity "
            "misses its rare losses; raise --paths",
            stacklevel=2,
        )
    columns = {"fraction": hedge.holdings, "value": hedge.holdings * problem.prices}
    frame = pd.DataFrame(jax.device_get(columns), index=pd.Index(instruments.labels, name="name"))

    fields: dict[str, Any] = {"value": problem.value, "risk": risk}
    fields["measure"] = defaults.measure(drift)
    fields["assumptions"] = summary.assumptions(network, market, drift)

    def table() -> str:
        ranked = frame.sort_values("value", key=abs, ascending=False, kind="stable")
        size = summary.largest(network, market.spot)
        trades = {
            "Fraction": text.amounts(ranked["fraction"], size=1),
            "Value": text.amounts(ranked["value"], size=size),
        }
        sides = {
            side.title(): [
                text.figure(found[name], found.get(f"{name}_stderr", 0), size=size)
                for name in _RISKS
            ]
            for side, found in risk.items()
        }
        answer = (
            f"The hedge takes the portfolio's annual volatility from {sides['Before'][0]} to "
            f"{sides['After'][0]}. The portfolio is worth {text.figure(problem.value, size=size)}."
        )
        stated = summary.in_words(fields["assumptions"])
        return text.join(
            text.paragraph(answer),
            text.table(list(_RISKS.values()), sides, heading="Risk", whole=True),
            text.table(list(ranked.index), trades, heading="Hedge"),
            text.legend(_MEANINGS),
            text.paragraph(
                f"{text.ERRORS} Risk held to maturity is {fields['measure']}, with {stated}."
            ),
        )

    output.emit(to, frame, table, records="instruments", fields=fields)
