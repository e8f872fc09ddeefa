"""``jaxgreeks calibrate``."""

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxgreeks.cli import options, output
from jaxgreeks.cli.groups import RARE

if TYPE_CHECKING:
    import pandas as pd

    from jaxgreeks import Network
    from jaxgreeks.calibration import Calibration
    from jaxgreeks.io import BalanceSheets


@dataclass(frozen=True)
class Past:
    """The history of market values, and what to estimate from it."""

    history: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Market values by date and firm, for equity volatilities and the correlation.",
        ),
    ] = None
    factors: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Estimate N factors, as columns of the output."),
    ] = None
    correlation_out: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Write the estimated correlation, for --correlation."),
    ] = None
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="For dates that do not show their order."),
    ] = field(default=None, metadata=RARE)

    def check(self, terms: options.Terms, out: Path | None, *inputs: Any) -> None:
        """Refuse options that contradict each other, before the work starts."""
        from jaxgreeks.io.writing import TABLE_SUFFIXES

        for flag, value in (
            ("--factors", self.factors),
            ("--correlation-out", self.correlation_out),
        ):
            if value is not None and (self.history is None or terms.correlation is not None):
                raise ValueError(
                    f"{flag} is for an estimated correlation; give --history and no --correlation"
                )
        if (path := self.correlation_out) is not None:
            output.check_destination(path, *inputs)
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


def _jump_arguments(
    sheets: "BalanceSheets", terms: options.Terms, column: str | None, cds_recovery: float
) -> dict[str, Any]:
    """The jumps that are given, and what is needed to fit the firms' own to ``column``."""
    if terms.drift is not None and column != "default_probability":
        raise ValueError(
            "calibrate uses --drift only to fit a column 'default_probability'; equity prices and "
            "CDS spreads do not depend on it"
        )
    if column is None:
        return {"jumps": terms.jumps(sheets)}
    if terms.jump_intensity is not None:
        raise ValueError(
            f"--jump-intensity is fitted to the column {column!r}; leave it out, or set the column "
            f"aside with --column {column}="
        )
    arguments = {column: sheets.column(column, blank=float("nan"))}
    for name in ("jump_mean", "jump_deviation"):
        if (given := getattr(terms, name)) is not None or name in sheets:
            arguments[name] = sheets.column(name, given)
    more = (
        {"cds_recovery": cds_recovery}
        if column == "cds_spread"
        else {"drift": terms.growth(sheets)}
    )
    return arguments | more | {"jumps": terms.jumps(sheets, own=False)}


def _firms_table(result: "Calibration", network: "Network", drift: Any) -> "pd.DataFrame":
    """With all that was taken as given, the fit is a table of firms for the other commands."""
    import numpy as np

    import jaxgreeks as jg
    from jaxgreeks.io.law import JUMP_FIELDS
    from jaxgreeks.model.market import jump_kinds

    frame = jg.io.to_frame(result, network.names)
    for rank, debt in enumerate(np.atleast_2d(network.debt), 1):
        frame.insert(rank, "debt" if network.debt.ndim == 1 else f"debt_{rank}", debt)
    given = {key: getattr(network, key) for key in ("recovery_external", "recovery_interbank")}
    if network.recovery_external is not None:  # these stand right after the first errors
        place = list(frame).index("equity_volatility_error") + 1
        for key in reversed(given):
            frame.insert(place, key, np.asarray(given[key]))
    given = {"drift": drift}
    for kind in jump_kinds(result.market):
        stem = "crash" if kind.common else "jump"
        given |= {f"{stem}_{name}": getattr(kind, name) for name in JUMP_FIELDS}
    if isinstance(factors := result.market.correlation, jg.Factors):
        given |= {f"loading_{k}": x for k, x in enumerate(np.asarray(factors.loadings).T, 1)}
    new = {key: np.asarray(x) for key, x in given.items() if x is not None and key not in frame}
    return frame.assign(**new)


def _save_correlation(result: "Calibration", names: tuple[str, ...], past: Past) -> dict[str, Any]:
    """Write an estimated correlation, and return its fields for JSON."""
    import jaxgreeks as jg

    estimate = result.market.correlation
    fields: dict[str, Any] = {"equity_correlation": result.equity_correlation}
    if isinstance(estimate, jg.Factors):
        table = jg.io.to_frame(result, names).filter(regex="^loading_")
    else:
        table = jg.io.matrix_frame(estimate, names)
        fields |= {"correlation": estimate, "correlation_stderr": result.correlation_stderr}
    if past.correlation_out is not None:
        jg.io.write_table(
            table.rename_axis("" if "name" in names else "name"), past.correlation_out
        )
    elif past.factors is None and len(names) > 1:
        warnings.warn(
            "the other commands will need the estimated correlation; save it for --correlation "
            "with --correlation-out FILE, or give --factors N to put it in this table",
            stacklevel=2,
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
            "--equity-volatility", 2, "Annual volatility of all equity; replaces the column."
        ),
    ] = None,
    cds_recovery: Annotated[
        float, options.number_option("The recovery that turns CDS spreads into probabilities.")
    ] = 0.4,
    paths: options.Paths = 16_384,
    seed: options.Seed = 0,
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
    from jaxgreeks.report import calibration, defaults, summary

    inputs = (*files.paths, terms.correlation, past.history)
    output.check_destination(to.out, *inputs)
    past.check(terms, to.out, *inputs)
    if past.history is not None and equity_volatility is not None:
        raise ValueError("--history gives the equity volatilities; leave out --equity-volatility")
    if not 0 <= cds_recovery < 1:
        raise ValueError(f"--cds-recovery is {cds_recovery:g}; it must be at least 0 and below 1")
    sheets = files.read()
    network, column = costs.network(sheets), _defaults_column(sheets)
    run = _jump_arguments(sheets, terms, column, cds_recovery)
    run |= {"rate": terms.rate, "maturity": terms.maturity, "tolerance": tolerance}
    run |= {"partial": partial, "key": jax.random.key(seed), "paths": paths}
    if past.history is None or terms.correlation is not None:
        run["correlation"] = terms.dependence(sheets)
    blank = 0.0 if partial else None  # such a firm is left out

    with output.progress_bar("steps at most") as run["progress"]:
        if past.history is None:
            observed = "market_cap" if "market_cap" in sheets else "equity"
            has_volatility = equity_volatility is not None or "equity_volatility" in sheets
            if observed not in sheets and not has_volatility:
                raise ValueError(
                    f"{files.firms}: there is no column 'market_cap' or 'equity' to fit"
                )
            equity = sheets.column(observed, blank=blank)
            volatility = sheets.column("equity_volatility", equity_volatility, blank=blank)
            result = jg.calibration.calibrate(network, equity, volatility, **run)
            target = f"the column {observed!r}" if observed in sheets else "their book equity"
        else:
            history = sheets.history(past.history, day_first=past.day_first)
            observed, target = "history", "their last values in the history"
            if "market_cap" in sheets:
                observed, target = "market_cap", "the column 'market_cap'"
                run["equity"] = sheets.column(observed, blank=blank)
            result = jg.calibration.calibrate_history(network, history, factors=past.factors, **run)

    drift = run["drift"] if "drift" in run else terms.growth(sheets)
    frame, stated = (
        _firms_table(result, network, drift),
        summary.assumptions(network, result.market),
    )
    del stated["volatility"]
    fields = {"observed": observed, "paths": paths, "seed": seed, "assumptions": stated}
    matched = None
    if column is not None:
        fields["measure"] = defaults.measure(run.get("drift"))
        matched = f"the {fields['measure']} default probabilities from the column {column!r}"
        stated |= {"CDS recovery": f"{cds_recovery:g}"} if column == "cds_spread" else {}
        stated |= {} if run.get("drift") is None else {"drift": summary.span(drift)}
    if result.correlation_stderr is not None:
        fields |= _save_correlation(result, sheets.names, past)
    note = f"With {summary.in_words(stated)}. Give the other commands the same rate and maturity."
    output.emit(
        to, frame, lambda: calibration.calibration_text(frame, target, matched, note), fields=fields
    )
