"""``jaxgreeks calibrate``."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks.cli import cases, options, output, record

if TYPE_CHECKING:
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
    """The column that jumps are fitted to, if any."""
    found = [column for column in ("cds_spread", "default_probability") if column in sheets]
    if len(found) > 1:
        raise ValueError(
            "the firms have both 'cds_spread' and 'default_probability'; set one aside, as with "
            "--column default_probability="
        )
    return found[0] if found else None


def _jump_arguments(case: cases.Case, column: str | None, cds_recovery: float) -> dict[str, Any]:
    """The jumps that are given, and what is needed to fit the firms' own to ``column``."""
    sheets, terms = case.sheets, case.law
    if terms.drift is not None and column != "default_probability":
        raise ValueError(
            "calibrate uses --drift only to fit a column 'default_probability'; equity prices and "
            "CDS spreads do not depend on it"
        )
    if column is None:
        return {"jumps": case.jumps}
    if terms.jump_intensity is not None:
        raise ValueError(
            f"--jump-intensity is fitted to the column {column!r}; leave it out, or set the column "
            f"aside with --column {column}="
        )
    arguments = {column: sheets.column(column, blank=float("nan"))}
    for name in ("jump_mean", "jump_deviation"):
        if (given := getattr(terms, name)) is not None or name in sheets:
            arguments[name] = sheets.column(name, given)
    more = {"cds_recovery": cds_recovery} if column == "cds_spread" else {"drift": case.drift}
    return arguments | more | {"jumps": terms.jumps(sheets, case.terms["maturity"], own=False)}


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
    equity_volatility: Annotated[
        float | None,
        options.annual_option(
            "--equity-volatility", "Annual volatility of all equity; replaces the column."
        ),
    ] = None,
    cds: Annotated[
        Path | None, options.file_option("CDS spreads by date and firm, in place of the column.")
    ] = None,
    cds_recovery: Annotated[
        float, options.number_option("The recovery that turns CDS spreads into probabilities.")
    ] = 0.4,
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
    jumps have a mean of -0.3 and a deviation of 0.15, unless options or columns give others.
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

    def fit(case: cases.Case, **run: Any) -> tuple["Calibration", str, str]:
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
            found = jg.calibration.calibrate_history(case.network, history, date=sheets.date, **run)
            return found, observed, target
        if not (
            observed in sheets or "equity_volatility" in sheets or equity_volatility is not None
        ):
            raise ValueError(f"{files.firms}: there is no column 'market_cap' or 'equity' to fit")
        equity = sheets.column(observed, blank=blank)
        volatility = sheets.column("equity_volatility", equity_volatility, blank=blank)
        return jg.calibration.calibrate(case.network, equity, volatility, **run), observed, target

    def view(case: cases.Case) -> "View":
        network, column = case.network, _defaults_column(case.sheets)
        run = _jump_arguments(case, column, cds_recovery) | case.terms
        run |= {"tolerance": tolerance, "partial": partial, "key": jax.random.key(seed)}
        with output.progress_bar("steps at most") as progress:
            result, observed, target = fit(case, **run, paths=paths, progress=progress)
        stated = said.assumptions(network, result.market)
        del stated["volatility"]
        extra, matched = {"observed": observed, "assumptions": stated}, None
        if column is not None:
            extra["measure"] = said.measure(run.get("drift"))
            matched = f"the {extra['measure']} default probabilities from the column {column!r}"
            stated |= {"CDS recovery": f"{cds_recovery:g}"} if column == "cds_spread" else {}
            stated |= {} if run.get("drift") is None else {"drift": said.span(case.drift)}
        if result.correlation_stderr is not None:
            extra |= _save_correlation(result, case.sheets.names, past)
        frame = fitted_frame(result, network, drift=case.drift, loan_rank=files.loan_rank)
        labels = case.sheets._carried(case.terms["maturity"])
        frame = frame.join(labels[labels.columns.difference(frame.columns, sort=False)])
        note = f"With {said.in_words(stated)}. Saved with --out, the table carries these terms."
        return calibration(frame, target, matched).adding(note, **extra)

    fits = replace(cases.joined(dates, view), caveats=())
    output.emit(to, fits.adding(paths=paths, seed=seed, method=past.method))
