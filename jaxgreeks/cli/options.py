"""The options that commands share.

A command takes each group of options as one parameter; see ``option_groups.py``.
Nothing here imports JAX or pandas until it is called, so that ``--help`` stays quick.
"""

import math
import os
import sys
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks._base.unstated import MATURITY, RATE, Unstated, UnstatedCount
from jaxgreeks.cli.option_groups import RARE
from jaxgreeks.model.plausible import likely_percent

if TYPE_CHECKING:
    from jaxgreeks._base.types import Numbers
    from jaxgreeks.io import BalanceSheets
    from jaxgreeks.model.factors import Factors
    from jaxgreeks.model.jumps import Jumps

_TOP = 10


def number(text: str | float) -> float:
    """A finite number, such as ``0.03`` or ``3%``."""
    if isinstance(text, Unstated):
        return text
    try:
        value = float(str(text).removesuffix("%")) / (100 if str(text).endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise typer.BadParameter(f"{text!r} is not a number such as 0.03 or 3%")
    return value


def number_or_path(flag: str, text: Any) -> float | os.PathLike[str]:
    """The value of an option that takes either."""
    if isinstance(text, os.PathLike):
        return text
    try:
        return number(text)
    except typer.BadParameter:
        if text == "-" or Path(text).exists() or Path(text.rpartition("#")[0]).is_file():
            return Path(text)
    raise ValueError(f"{flag} {text!r} is neither a number such as 0.5 nor a file")


def number_option(text: str) -> typer.models.OptionInfo:
    """An option that takes a :func:`number`, with ``text`` as its help."""
    return typer.Option(parser=number, metavar="X", help=text)


def annual_option(flag: str, text: str, metavar: str = "X") -> typer.models.OptionInfo:
    """A :func:`number_option` with a notice if its size suggests a forgotten percent sign."""

    def parse(given: str | float) -> float | os.PathLike[str]:
        try:
            value = number_or_path(flag, given) if "FILE" in metavar else number(given)
        except ValueError as error:
            raise typer.BadParameter(str(error)) from None
        quantity = flag.removeprefix("--").replace("-", "_")
        large = isinstance(value, float) and abs(value) >= likely_percent(quantity)
        if large and not str(given).endswith("%"):
            print(
                f"warning: {flag} {given} is read as {value:.0%} a year; write {given}% if percent "
                "is meant",
                file=sys.stderr,
            )
        return value

    return typer.Option(parser=parse, metavar=metavar, help=text)


def file_option(text: str) -> typer.models.OptionInfo:
    """An option that names a file to read."""
    return typer.Option(metavar="FILE", help=text)


PathCount = Annotated[int, typer.Option(metavar="N", help="Monte Carlo paths.")]
SeedOption = Annotated[
    int, typer.Option(metavar="N", min=0, max=2**63 - 1, help="The random seed.")
]
By = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="Sum the firms by this column of their table."),
]
Unit = Annotated[
    str | None, typer.Option(metavar="TEXT", help='The unit of every amount, such as "EUR m".')
]
Scenarios = Annotated[
    Path | None,
    file_option(
        "Run each row as one scenario: columns scenario, and any of shock, volatility, "
        "correlation, rate, maturity, recovery and name. Over 50 have fewer --paths by default."
    ),
]
Level = Annotated[float, number_option("The confidence level of the expected shortfall.")]
Sort = Annotated[
    Literal["spillover", "total_delta", "default_probability", "name"] | None,
    typer.Option(
        metavar="FIELD",
        help="Order the firms by spillover, total_delta, default_probability or name. Without it, "
        "tables are ranked and the other formats keep the order of the input.",
    ),
]


_USUAL_PATHS = UnstatedCount(4096)


def _paths(text: str | int) -> int:
    try:
        return text if isinstance(text, UnstatedCount) else int(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is not a whole number") from None


@dataclass(frozen=True)
class Sampling:
    """The paths."""

    paths: Annotated[int, typer.Option(parser=_paths, metavar="N", help="Monte Carlo paths.")] = (
        _USUAL_PATHS
    )
    seed: SeedOption = 0
    sampling: Annotated[
        Literal["sobol", "plain"],
        typer.Option(help="Sobol points with variance reduction, or plain."),
    ] = "sobol"

    def for_scenarios(self, count: int) -> "Sampling":
        """A long table of scenarios has fewer paths, unless they were given."""
        fewer = count > 50 and isinstance(self.paths, UnstatedCount)
        return replace(self, paths=512 if count > 100 else 1024) if fewer else self

    @property
    def options(self) -> dict[str, Any]:
        """The sampling arguments of the engine."""
        import jax

        return {
            "key": jax.random.key(self.seed),
            "paths": int(self.paths),
            "sampling": self.sampling,
        }

    @property
    def stated(self) -> dict[str, Any]:
        """The entries for JSON."""
        return {"seed": self.seed, "sampling": self.sampling}


@dataclass(frozen=True)
class FirmsFile:
    """The table of firms, and how to read it."""

    firms: Annotated[
        Path,
        typer.Argument(
            metavar="FIRMS",
            help="One row for each firm: CSV, Excel, Parquet, JSON; - for standard input. Or a "
            "study.toml, whose files and options stand unless they are given here.",
        ),
    ]
    date: Annotated[
        str | None,
        typer.Option(
            metavar="WHEN",
            help="The dates to take from dated tables: 2008-06-30, 2008Q2, 2006Q4:2009Q4 or all. "
            "By default the latest.",
        ),
    ] = None
    day_first: Annotated[
        bool | None,
        typer.Option("--day-first/--month-first", help="For dates that do not show their order."),
    ] = field(default=None, metadata=RARE)
    loan_rank: Annotated[
        int | None,
        typer.Option(metavar="N", help="The rank of loans that state none; 1 is senior."),
    ] = field(default=None, metadata=RARE)
    encoding: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The code page of files that are not Unicode."),
    ] = field(default=None, metadata=RARE)
    decimal: Annotated[
        Literal["point", "comma"] | None,
        typer.Option(help="The decimal mark, for files whose numbers do not show it."),
    ] = field(default=None, metadata=RARE)
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=HEADING",
            help="Read your own heading as this column, as in total_assets=Bilanzsumme. With no "
            "heading, the column is not read. Repeatable.",
        ),
    ] = field(default=None, metadata=RARE)

    save_study: Annotated[
        Path | None,
        typer.Option(
            metavar="PATH", help="Also write the run as a study, with every guess spelt out."
        ),
    ] = field(default=None, metadata=RARE)

    @property
    def columns(self) -> dict[str, str]:
        """The user's heading for each column."""
        columns: dict[str, str] = {}
        for item in self.column or ():
            name, equals, heading = (part.strip() for part in item.partition("="))
            if not equals or name in columns:
                raise ValueError(f"--column {item!r} must be NAME=HEADING, with each name once")
            columns[name] = heading
        return columns

    @property
    def dialect(self) -> dict[str, Any]:
        """The arguments for reading any other file in the same way."""
        return {"encoding": self.encoding, "decimal": self.decimal, "columns": self.columns}

    def read(self, **more: Any) -> dict[Any, "BalanceSheets"]:
        """The balance sheets of each date, or of ``None``."""
        from jaxgreeks.io import BalanceSheets

        more |= {"date": self.date, "day_first": self.day_first, "loan_rank": self.loan_rank}
        return BalanceSheets.by_date(self.firms, **self.dialect, **more)


@dataclass(frozen=True)
class Files(FirmsFile):
    """The table of firms and their holdings."""

    holdings: Annotated[
        list[Path] | None,
        file_option("Loans or shareholdings, as a list or a matrix. Repeatable."),
    ] = None
    rows: Annotated[
        Literal["lenders", "borrowers", "holders", "issuers"] | None,
        typer.Option(metavar="WHO", help="The rows of a matrix: lenders or borrowers."),
    ] = field(default=None, metadata=RARE)

    def read(self, **more: Any) -> dict[Any, "BalanceSheets"]:
        """The balance sheets of each date, or of ``None``."""
        return super().read(holdings=self.holdings, rows=self.rows, **more)


@dataclass(frozen=True)
class Recoveries:
    """Default costs."""

    recovery: Annotated[
        float | None, number_option("The share of assets recovered in a default.")
    ] = None
    recovery_external: Annotated[
        float | None, number_option("The same, for external assets only.")
    ] = None
    recovery_interbank: Annotated[
        float | None, number_option("The same, for claims on other firms only.")
    ] = None

    @property
    def arguments(self) -> dict[str, Any]:
        """As a network takes them. The two specific recoveries come before the general one."""
        both, external, interbank = self.recovery, self.recovery_external, self.recovery_interbank
        if isinstance(both, float) and not 0 <= both <= 1:
            raise ValueError(f"--recovery is {both:g}; it must be between 0 and 1")
        return {
            "recovery_external": both if external is None else external,
            "recovery_interbank": both if interbank is None else interbank,
        }


@dataclass(frozen=True)
class Discounting:
    """When the debt is due, and what it is worth today. A fitted file brings its own."""

    rate: Annotated[
        float,
        annual_option(
            "--rate", "The riskless rate, continuously compounded, or a table by date.", "X|FILE"
        ),
    ] = RATE
    maturity: Annotated[float, number_option("Years until the debt is due.")] = MATURITY


@dataclass(frozen=True)
class Terms(Discounting):
    """The parts of the market that calibration takes as given."""

    correlation: Annotated[
        str | None,
        typer.Option(
            metavar="X|FILE",
            help="One correlation for all pairs of assets, a matrix, or a table of loadings. "
            "Replaces the columns loading_1, loading_2, ...",
        ),
    ] = None
    nearest_correlation: Annotated[
        bool,
        typer.Option(
            "--nearest-correlation", help="If the matrix is not valid, take the nearest that is."
        ),
    ] = field(default=False, metadata=RARE)
    jump_intensity: Annotated[
        float | None, number_option("Each firm's own jumps a year; replaces the column.")
    ] = None
    jump_mean: Annotated[
        float | None, number_option("The mean of such a jump's logarithm; -0.3 loses 26%.")
    ] = None
    jump_deviation: Annotated[float | None, number_option("Its standard deviation.")] = None
    crash_intensity: Annotated[
        float | None, number_option("Crashes a year, in which all assets jump together.")
    ] = None
    crash_mean: Annotated[float | None, number_option("The mean of a crash's logarithm.")] = None
    crash_deviation: Annotated[float | None, number_option("Its standard deviation.")] = None
    drift: Annotated[
        float | None,
        annual_option(
            "--drift",
            "The assets' yearly growth, for real-world figures; replaces the column.",
        ),
    ] = None

    def dependence(self, sheets: "BalanceSheets") -> "Numbers | Factors | None":
        """The correlation, as a market takes it."""
        given = self.correlation
        source = None if given is None else number_or_path("--correlation", given)
        return sheets.correlation(source, nearest=self.nearest_correlation)

    def jumps(
        self, sheets: "BalanceSheets", maturity: float, own: bool = True
    ) -> "Jumps | tuple[Jumps, ...] | None":
        """The crash and, unless they are to be fitted, the firms' ``own`` jumps."""
        from jaxgreeks.io import law

        kinds = [
            sheets.jumps(self.jump_intensity, self.jump_mean, self.jump_deviation) if own else None,
            sheets.jumps(self.crash_intensity, self.crash_mean, self.crash_deviation, common=True),
        ]
        law.check_frequency([kind for kind in kinds if kind], maturity, sheets.names)
        return law.together(*kinds)

    def growth(self, sheets: "BalanceSheets") -> "Numbers | None":
        """``--drift``, else its column, else ``None`` for risk-neutral figures only."""
        known = self.drift is not None or "drift" in sheets
        return sheets.column("drift", self.drift) if known else None

    def refuse(self, reason: str, *stems: str) -> None:
        """Refuse the options that start with one of ``stems``, since they would have no effect."""
        for name, value in vars(self).items():
            if name.startswith(stems) and value is not None:
                raise ValueError(f"--{name.replace('_', '-')} cannot be used here: {reason}")


@dataclass(frozen=True)
class Assets(Terms):
    """The law of the external assets."""

    volatility: Annotated[
        float | None,
        annual_option(
            "--volatility", "Annual volatility of all external assets; replaces the column."
        ),
    ] = None


@dataclass(frozen=True)
class Destination:
    """Where the result goes, and in which format."""

    output_format: Annotated[
        Literal["table", "csv", "json"] | None,
        typer.Option("--format", help="By default a table, or what the name of --out implies."),
    ] = None
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="Write here in place of standard output.")
    ] = None
    top: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help=f"The rows that a table shows; by default {_TOP}."),
    ] = None
    all_rows: Annotated[bool, typer.Option("--all", help="Show every table and every row.")] = False
    details: Annotated[bool, typer.Option("--details", help="Show the further tables.")] = False
    unit: Unit = None

    def __post_init__(self) -> None:
        if self.top is not None and self.all_rows:
            raise typer.BadParameter("give --top or --all, not both")
        if self.top is not None and self.format != "table":
            raise typer.BadParameter(f"--top shortens a table; {self.format} holds every row")

    @property
    def format(self) -> str:
        """``--format`` if it is given, else the format that the name of ``--out`` implies."""
        suffix = "" if self.out is None else self.out.suffix.lower()[1:]
        known = suffix in ("csv", "tsv", "xlsx", "parquet", "json")
        return self.output_format or (suffix if known else "table")

    @property
    def rows(self) -> int | None:
        """How many rows a table shows; ``None`` for all."""
        return None if self.all_rows else self.top or _TOP
