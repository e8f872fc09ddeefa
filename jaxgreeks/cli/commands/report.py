"""``jaxgreeks report``."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import typer

from jaxgreeks.cli import cases, options, output, record
from jaxgreeks.cli.commands.stress import stress_view
from jaxgreeks.cli.commands.term_structure import Monitoring, curves_view
from jaxgreeks.cli.shocks import Sales


def _names(files: Path | list[Path]) -> str:
    return ", ".join(file.name for file in (files if isinstance(files, list) else [files]))


def command(
    files: options.Files,
    law: options.Assets,
    costs: options.Recoveries,
    selling: Sales,
    tests: Monitoring,
    draws: options.Sampling,
    out: Annotated[Path, typer.Option(metavar="PATH", help="The page to write.")] = Path(
        "report.html"
    ),
    title: Annotated[
        str, typer.Option(metavar="TEXT", help="Its heading.")
    ] = "Systemic risk report",
    unit: options.Unit = None,
    scenarios: options.Scenarios = None,
    by: options.By = None,
    sort: Annotated[
        Literal[
            "spillover", "total_delta", "shortfall_contribution", "default_probability", "name"
        ],
        typer.Option(
            metavar="FIELD",
            help="Order the firms by spillover, total_delta, shortfall_contribution, "
            "default_probability or name.",
        ),
    ] = "spillover",
    level: options.Level = 0.99,
) -> None:
    """Write one self-contained HTML page on the system's risk.

    It compares today with a shock, by default of 5%. With several dates it plots the risk through
    time, and analyses the last. With --monitor or a column 'due', it adds credit curves.
    """
    from jaxgreeks.report import page
    from jaxgreeks.report.formats import html
    from jaxgreeks.report.views.greeks import greeks

    dates = cases.read(files, law, costs, selling, scenarios, cross=False)
    last = replace(dates[-1], key={}, label="")
    trials = [] if scenarios is None else cases.in_scenarios([last])
    notes = {"Seed": str(draws.seed), "Firms": _names(files.firms)}
    notes["Holdings"] = _names(files.holdings or []) or "no file"
    notes |= {"Date": last.sheets.date.isoformat()} if last.sheets.date else {}
    if selling.securities and selling.markets:
        notes["Fire sales"] = (
            f"{selling.securities.name}, {selling.markets.name}; {selling.assumptions}"
        )
    sales = selling.read(last.sheets, any(x.falls for x in (last, *trials)))
    notes |= {"Shock": last.shock_in_words} if last.shock else {}
    lost = last.lost if last.shock else None
    system = last.network, last.market, lost, last.falls, sales, last.drift
    network, schedule = tests.read(last)
    tried = trials and stress_view(trials, selling, draws)
    notes |= record.current().notes()
    with output.progress_bar("stages") as progress:
        content = page.analyse(*system, level, sort, notes, progress, **draws.options)
    if by is not None or len(dates) > 1:
        priced = [today for (today,) in cases.priced(dates, "market", **draws.options)]
    if len(dates) > 1:
        content = page.through_time(content, cases.joined(dates, lambda _, x: greeks(x), priced))
    if by is not None:
        view = last.grouped(greeks(priced[-1]), by, {"": priced[-1]}, **draws.options)
        content = page.led_by(content, f"By {by}", view)
    if len(schedule.dates) > 1:
        curves = curves_view(last, network, schedule, "curves", greeks=False, **draws.options)
        content = page.with_curves(content, curves)
    if tried:
        content = page.led_by(content, "Scenarios", tried, page.valued_as(tried.extra["model"]))
    output.write(html.render(title, content, record.current().warnings), out)
    print(f"wrote {out}", file=sys.stderr)
