"""``jaxgreeks calibrate``."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks._base.messages import notice
from jaxgreeks.cli import cases, options, output, record
from jaxgreeks.cli.commands.term_structure import Monitoring

if TYPE_CHECKING:
    from jaxgreeks import Network, Schedule
    from jaxgreeks.calibration import Calibration
    from jaxgreeks.io import BalanceSheets
    from jaxgreeks.report.view import View

_TARGETS = {"history": "their last values in the history", "equity": "their book equity"}


@dataclass(frozen=True)
class Past:
    """The history of market values, and what to estimate from it."""

    history: Annotated[
        list[Path] | None,
        options.file_option(
            "Market values by date and firm, for volatilities and the correlation. Repeatable."
        ),
    ] = None
    window: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH", help="The history before each date, such as 1y or 6m; by default all."
        ),
    ] = None
    method: Annotated[
        Literal["constant", "iterative", "likelihood"],
        typer.Option(
            help="Take the volatility of equity as constant over the history, or let it move with "
            "leverage, by iteration (KMV) or maximum likelihood (Duan)."
        ),
    ] = "constant"
    factors: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Estimate N factors, as columns of the output."),
    ] = None
    correlation_out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Write the estimated correlation, for --correlation."),
    ] = None

    def check(self, terms: options.Terms, out: Path | None) -> None:
        """Refuse options that contradict each other, before the work starts."""
        from jaxgreeks.io.writing import TABLE_SUFFIXES

        if not self.history and (self.window is not None or self.method != "constant"):
            raise ValueError("--window and --method are for a history; give --history")
        for flag, value in (
            ("--factors", self.factors),
            ("--correlation-out", self.correlation_out),
        ):
            if value is not None and (not self.history or terms.correlation is not None):
                raise ValueError(
                    f"{flag} is for an estimated correlation; give --history and no --correlation"
                )
        if (path := self.correlation_out) is not None:
            if path.suffix.lower() not in TABLE_SUFFIXES:
                raise ValueError(f"--correlation-out must end in {', '.join(TABLE_SUFFIXES)}")
            if out is not None and path.resolve() == out.resolve():
                raise ValueError("--correlation-out and --out must be different files")


def _defaults_column(sheets: "BalanceSheets") -> str | None:
    """The column of quotes on default, if there is one."""
    found = [column for column in ("cds_spread", "default_probability") if column in sheets]
    if len(found) > 1:
        raise ValueError(
            "the firms have both 'cds_spread' and 'default_probability'; set one aside, as with "
            "--column default_probability="
        )
    return found[0] if found else None


def _default_arguments(
    case: cases.Case, column: str | None, cds_recovery: float, match: str
) -> dict[str, Any]:
    """The jumps that are given, and what is needed to fit ``column``."""
    sheets, terms = case.sheets, case.law
    if terms.drift is not None and column != "default_probability":
        raise ValueError(
            "calibrate uses --drift only to fit a column 'default_probability'; equity prices and "
            "CDS spreads do not depend on it"
        )
    if column is None and match == "cds":
        raise ValueError(
            "--match cds needs --cds, or a column 'cds_spread' or 'default_probability'"
        )
    if column is None:
        return {"jumps": case.jumps}
    arguments: dict[str, Any] = {column: sheets.column(column, blank=float("nan"))}
    arguments |= {"cds_recovery": cds_recovery} if column == "cds_spread" else {"drift": case.drift}
    if match == "cds":
        return arguments | {"jumps": case.jumps, "match": match}
    if terms.jump_intensity is not None:
        raise ValueError(
            f"--jump-intensity is fitted to the column {column!r}; leave it out, or set the column "
            f"aside with --column {column}="
        )
    for name in ("jump_mean", "jump_deviation"):
        if (given := getattr(terms, name)) is not None or name in sheets:
            arguments[name] = sheets.column(name, given)
    return arguments | {"jumps": terms.jumps(sheets, case.terms["maturity"], own=False)}


def _dated(
    case: cases.Case, tests: Monitoring, method: str, drifts: bool
) -> "tuple[Network, Schedule | None]":
    """The network, and its schedule if firms can fail before the last date."""
    asked = tests.monitor is not None or "monitor" in case.sheets
    if not asked and not case.sheets._has_due_dates():
        if tests.barrier != 1:
            raise ValueError("--barrier is for tests before the maturity; give --monitor too")
        return case.network, None
    if not asked and (drifts or method != "constant"):
        why = "--drift" if drifts else f"--method {method}"
        notice(f"with {why} the fit is that of one date, and leaves out the column 'due'")
        return case.network, None
    network, schedule = tests.read(case)
    return (network, schedule) if len(schedule.dates) > 1 else (case.network, None)


def _formula(schedule: "Schedule | None") -> str:
    """What a spread stands for."""
    if schedule is None:
        return (
            "A spread stands for the default probability 1 - exp(-spread * maturity / (1 - "
            "recovery)). term-structure has its own CDS; to fit that one, give --monitor."
        )
    return f"The spreads are those of term-structure, with tests on {len(schedule.dates):,} dates."


def _save_correlation(result: "Calibration", names: tuple[str, ...], past: Past) -> dict[str, Any]:
    """Write an estimated correlation, and return its fields for JSON."""
    import jaxgreeks as jg
    from jaxgreeks.io.cells.caveats import with_caveats

    estimate = result.market.correlation
    fields: dict[str, Any] = {"equity_correlation": result.equity_correlation}
    if isinstance(estimate, jg.Factors):
        table = jg.io.to_frame(result, names).filter(regex="^loading_")
    else:
        assert estimate is not None
        table = jg.io.matrix_frame(estimate, names)
        fields |= {"correlation": estimate, "correlation_stderr": result.correlation_stderr}
    if past.correlation_out is not None:
        table = with_caveats(table, record.current().caveats(notices_too=False))
        jg.io.write_table(
            table.rename_axis("" if "name" in names else "name"), past.correlation_out
        )
    return fields


def command(
    files: options.Files,
    terms: options.Terms,
    costs: options.Recoveries,
    to: options.Destination,
    past: Past,
    tests: Monitoring,
    match: Annotated[
        Literal["volatility", "cds"],
        typer.Option(help="What sets the assets' volatility: that of equity, or the CDS spread."),
    ] = "volatility",
    equity_volatility: Annotated[
        float | None,
        options.annual_option(
            "--equity-volatility", "Annual volatility of all equity; replaces the column."
        ),
    ] = None,
    cds: Annotated[
        Path | None, options.file_option("CDS spreads by date and firm, in place of the column.")
    ] = None,
    cds_recovery: Annotated[float, options.number_option("The recovery in the CDS spreads.")] = 0.4,
    paths: options.PathCount = 16_384,
    seed: options.SeedOption = 0,
    tolerance: Annotated[
        float, options.number_option("The relative error within which a firm is fitted.")
    ] = 2e-3,
    partial: Annotated[
        bool, typer.Option("--partial", help="Leave blank the firms that cannot be fitted.")
    ] = False,
) -> None:
    """Find external assets, volatilities, jumps and correlation from market data.

    With a column cds_spread or default_probability, each firm's jump intensity is fitted too. Those
    jumps have a mean of -0.3 and a deviation of 0.15, unless options or columns give others. With
    --match cds, that column sets the volatility in their place.
    """
    import jax

    import jaxgreeks as jg
    from jaxgreeks.io.fitted import fitted_frame
    from jaxgreeks.report.views import assumptions as said
    from jaxgreeks.report.views.calibration import calibration

    past.check(terms, to.out)
    if past.history and equity_volatility is not None:
        raise ValueError("--history gives the equity volatilities; leave out --equity-volatility")
    if not 0 <= cds_recovery < 1:
        raise ValueError(f"--cds-recovery is {cds_recovery:g}; it must be at least 0 and below 1")
    dates = cases.read(files, terms, costs, cds=cds)
    if past.correlation_out is not None and len(dates) > 1:
        raise ValueError("--correlation-out holds one date; the fitted table has every date's")
    blank = 0.0 if partial else None  # such a firm is left out

    def fit(case: cases.Case, network: "Network", **run: Any) -> tuple["Calibration", str, str]:
        """The result, and what it was fitted to, for JSON and in words."""
        sheets = case.sheets
        if not past.history or terms.correlation is not None:
            run["correlation"] = terms.dependence(sheets)
        observed = (
            "market_cap" if "market_cap" in sheets else "history" if past.history else "equity"
        )
        target = f"the column {observed!r}" if observed in sheets else _TARGETS[observed]
        if past.history:
            run |= {"equity": sheets.column(observed, blank=blank)} if observed in sheets else {}
            run |= {"factors": past.factors, "method": past.method, "window": past.window}
            history = sheets.history(past.history, day_first=files.day_first)
            run |= {"date": sheets.date, "asset_history": False}
            found = jg.calibration.calibrate_history(network, history, **run)
            return found, observed, target
        if not (
            observed in sheets or "equity_volatility" in sheets or equity_volatility is not None
        ):
            raise ValueError(f"{files.firms}: there is no column 'market_cap' or 'equity' to fit")
        equity = sheets.column(observed, blank=blank)
        volatility = None
        if match != "cds" or "equity_volatility" in sheets or equity_volatility is not None:
            missing = float("nan") if match == "cds" else blank
            volatility = sheets.column("equity_volatility", equity_volatility, blank=missing)
        return jg.calibration.calibrate(network, equity, volatility, **run), observed, target

    def view(case: cases.Case) -> "View":
        network, column = case.network, _defaults_column(case.sheets)
        run = _default_arguments(case, column, cds_recovery, match) | case.terms
        by_class, schedule = _dated(case, tests, past.method, run.get("drift") is not None)
        kept: dict[str, Any] = {"drift": case.drift, "loan_rank": files.loan_rank}
        if schedule is not None:
            run |= {"schedule": schedule, "maturity": schedule.dates[-1]}
            kept |= {"monitor": tests.step(case), "barrier": schedule.barrier}
        run |= {"tolerance": tolerance, "partial": partial, "key": jax.random.key(seed)}
        with output.progress_bar("steps at most") as progress:
            result, observed, target = fit(case, by_class, **run, paths=paths, progress=progress)
        stated = said.assumptions(network, result.market)
        del stated["volatility"]
        extra, matched = {"observed": observed, "assumptions": stated}, None
        if column is not None:
            extra["measure"] = said.measure(run.get("drift"))
            matched = f"the {extra['measure']} default probabilities from the column {column!r}"
            stated |= {"CDS recovery": f"{cds_recovery:g}"} if column == "cds_spread" else {}
            stated |= {} if run.get("drift") is None else {"drift": said.span(case.drift)}
        formula = ""
        if column == "cds_spread":
            formula, extra["cds"] = _formula(schedule), "schedule" if schedule else "formula"
            kept |= {"cds_spread": run[column], "cds_recovery": cds_recovery}
            matched = "the CDS spreads" if schedule or match == "cds" else matched
        if result.correlation_stderr is not None:
            extra |= _save_correlation(result, case.sheets.names, past)
        frame = fitted_frame(result, network, **kept)
        labels = case.sheets._carried(run["maturity"])
        frame = frame.join(labels[labels.columns.difference(frame.columns, sort=False)])
        note = f"With {said.in_words(stated)}. Saved with --out, the table carries these terms."
        return calibration(frame, target, matched).adding(formula, note, **extra)

    fits = replace(cases.joined(dates, view), caveats=())
    output.emit(to, fits.adding(paths=paths, seed=seed, method=past.method, match=match))
