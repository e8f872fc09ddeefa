"""The options that commands share, and the step from those options to a network and a market.

A command takes each group of options as one parameter; see ``groups.py``.
Nothing here imports JAX or pandas until it is called, so that ``--help`` stays quick.
"""

import math
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from jaxgreeks.cli.groups import RARE

if TYPE_CHECKING:
    from jaxgreeks import Market, Network
    from jaxgreeks.io import BalanceSheets

_TOP = 10


def number(text: Any) -> float:
    """A finite number, such as ``0.03`` or ``3%``."""
    try:
        value = float(str(text).removesuffix("%")) / (100 if str(text).endswith("%") else 1)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise typer.BadParameter(f"{text!r} is not a number such as 0.03 or 3%")
    return value


def number_option(text: str) -> Any:
    """An option that takes a :func:`number`, with ``text`` as its help."""
    return typer.Option(parser=number, metavar="X", help=text)


def annual_option(flag: str, likely_percent: float, text: str) -> Any:
    """A :func:`number_option` with a notice if its size suggests a forgotten percent sign."""

    def parse(given: Any) -> float:
        value = number(given)
        if abs(value) >= likely_percent and not str(given).endswith("%"):
            print(
                f"warning: {flag} {given} is read as {value:.0%} a year; write {given}% if percent "
                "is meant",
                file=sys.stderr,
            )
        return value

    return typer.Option(parser=parse, metavar="X", help=text)


Model = Annotated[
    str,
    typer.Option(
        metavar="NAME",
        help="How loans are valued: eisenberg_noe, rogers_veraart, furfine, linear_debtrank, "
        "exante_merton or exante_black_cox.",
    ),
]

Paths = Annotated[int, typer.Option(metavar="N", help="Monte Carlo paths.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**63 - 1, help="The random seed.")]
Sampling = Annotated[
    Literal["sobol", "plain"], typer.Option(help="Sobol points with variance reduction, or plain.")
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


@dataclass(frozen=True)
class FirmsFile:
    """The table of firms, and how to read it."""

    firms: Annotated[
        Path,
        typer.Argument(
            metavar="FIRMS",
            help="One row for each firm: CSV, Excel, Parquet, JSON; - for standard input.",
        ),
    ]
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
    def paths(self) -> list[Path]:
        """Every file that is read."""
        return [self.firms]

    @property
    def dialect(self) -> dict[str, Any]:
        """The arguments for reading any other file in the same way."""
        return {"encoding": self.encoding, "decimal": self.decimal}

    def read(self, **more: Any) -> "BalanceSheets":
        """The balance sheets."""
        from jaxgreeks.io import BalanceSheets

        return BalanceSheets(
            self.firms, loan_rank=self.loan_rank, columns=self.columns, **self.dialect, **more
        )


@dataclass(frozen=True)
class Files(FirmsFile):
    """The table of firms and their holdings."""

    holdings: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Loans or shareholdings, as a list or a matrix. Repeatable."
        ),
    ] = None
    rows: Annotated[
        Literal["lenders", "borrowers"] | None,
        typer.Option(help="Who is in the rows of a matrix of loans that does not say."),
    ] = field(default=None, metadata=RARE)

    @property
    def paths(self) -> list[Path]:
        """Every file that is read."""
        return [self.firms, *(self.holdings or ())]

    def read(self, **more: Any) -> "BalanceSheets":
        """The balance sheets."""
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

    def network(self, sheets: "BalanceSheets") -> "Network":
        """The network, where the two specific recoveries come before the general one."""
        both, external, interbank = self.recovery, self.recovery_external, self.recovery_interbank
        if both is not None and not 0 <= both <= 1:
            raise ValueError(f"--recovery is {both:g}; it must be between 0 and 1")
        return sheets.network(
            recovery_external=both if external is None else external,
            recovery_interbank=both if interbank is None else interbank,
        )


@dataclass(frozen=True)
class Terms:
    """The parts of the market that calibration takes as given."""

    correlation: Annotated[
        str | None,
        typer.Option(
            metavar="X|FILE",
            help="One correlation for all pairs of assets, a matrix, or a table of loadings. "
            "Replaces the columns loading_1, loading_2, ...",
        ),
    ] = None
    rate: Annotated[
        float, annual_option("--rate", 0.25, "The riskless rate, continuously compounded.")
    ] = 0.0
    maturity: Annotated[float, number_option("Years until the debt is due.")] = 1.0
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
            0.5,
            "The assets' yearly growth, for real-world figures; replaces the column.",
        ),
    ] = None

    def dependence(self, sheets: "BalanceSheets") -> Any:
        """The correlation, as a market takes it."""
        source = _number_or_path(self.correlation)
        return sheets.correlation(source, nearest=self.nearest_correlation)

    def jumps(self, sheets: "BalanceSheets", own: bool = True) -> Any:
        """The crash and, unless they are to be fitted, the firms' ``own`` jumps."""
        from jaxgreeks.io import law

        kinds = [
            sheets.jumps(self.jump_intensity, self.jump_mean, self.jump_deviation) if own else None,
            sheets.jumps(self.crash_intensity, self.crash_mean, self.crash_deviation, common=True),
        ]
        law.check_frequency([kind for kind in kinds if kind], self.maturity, sheets.names)
        return law.together(*kinds)

    def growth(self, sheets: "BalanceSheets") -> Any:
        """``--drift``, else its column, else ``None`` for risk-neutral figures only."""
        known = self.drift is not None or "drift" in sheets
        return sheets.column("drift", self.drift) if known else None

    def refuse(self, reason: str, *stems: str) -> None:
        """Refuse the options that start with one of ``stems``, since they would have no effect."""
        for name, value in vars(self).items():
            if name.startswith(stems) and value is not None:
                raise ValueError(f"--{name.replace('_', '-')} cannot be used here: {reason}")

    def arguments(self, sheets: "BalanceSheets") -> dict[str, Any]:
        """``rate``, ``maturity``, ``correlation`` and ``jumps``, as a market takes them."""
        terms = {"rate": self.rate, "maturity": self.maturity}
        return terms | {"correlation": self.dependence(sheets), "jumps": self.jumps(sheets)}


@dataclass(frozen=True)
class Assets(Terms):
    """The law of the external assets."""

    volatility: Annotated[
        float | None,
        annual_option(
            "--volatility", 1, "Annual volatility of all external assets; replaces the column."
        ),
    ] = None

    def market(self, sheets: "BalanceSheets") -> "Market":
        """The market of the firms' external assets."""
        from jaxgreeks import Market

        spot, volatility = sheets.external_assets, sheets.column("volatility", self.volatility)
        return Market(spot, volatility, **self.arguments(sheets), names=sheets.names)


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
    all_rows: Annotated[
        bool, typer.Option("--all", help="Show every row, as the other formats always do.")
    ] = False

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


def shock_amounts(sheets: "BalanceSheets", share: float | None) -> Any:
    """What each firm loses: ``--shock`` of its external assets, or the column ``shock``."""
    if share is not None and not 0 <= share <= 1:
        raise ValueError(
            f"--shock is {share:g}; it must be the share of external assets that is lost, between "
            "0 and 1, such as 0.05 or 5%"
        )
    return sheets.column("shock", None if share is None else share * sheets.external_assets)


def _number_or_path(correlation: str | None) -> float | Path | None:
    """The value of ``--correlation``."""
    if correlation is None:
        return None
    try:
        return number(correlation)
    except typer.BadParameter:
        if (
            correlation == "-"
            or Path(correlation).exists()
            or Path(correlation.rpartition("#")[0]).is_file()
        ):
            return Path(correlation)
    raise ValueError(f"--correlation {correlation!r} is neither a number such as 0.5 nor a file")
