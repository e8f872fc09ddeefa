"""The options that commands share, and the step from those options to a network and a market.

Nothing here imports JAX or pandas until it is called, so that ``--help`` stays quick.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from jaxgreeks import Market, Network
    from jaxgreeks.io import BalanceSheets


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


Firms = Annotated[
    Path, typer.Argument(metavar="FIRMS", help="One row for each firm: CSV, Excel, Parquet, JSON.")
]
Holdings = Annotated[
    list[Path] | None,
    typer.Option(metavar="FILE", help="Loans or shareholdings, as a list or a matrix. Repeatable."),
]
LoanRank = Annotated[
    int | None, typer.Option(metavar="N", help="The rank of loans that state none; 1 is senior.")
]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The code page of files that are not Unicode.")
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    typer.Option(help="The decimal mark, for files whose numbers do not show it."),
]

Volatility = Annotated[
    float | None, number_option("Annual volatility of all external assets; replaces the column.")
]
Correlation = Annotated[
    str | None,
    typer.Option(metavar="X|FILE", help="One correlation for all pairs of assets, or a matrix."),
]
Rate = Annotated[float, number_option("The riskless rate, continuously compounded.")]
Maturity = Annotated[float, number_option("Years until the debt is due.")]

Recovery = Annotated[float | None, number_option("The share of assets recovered in a default.")]
RecoveryExternal = Annotated[float | None, number_option("The same, for external assets only.")]
RecoveryInterbank = Annotated[
    float | None, number_option("The same, for claims on other firms only.")
]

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

Format = Annotated[
    Literal["table", "csv", "json"] | None,
    typer.Option("--format", help="By default a table, or what the name of --out implies."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="PATH", help="Write here in place of standard output.")
]


def read_sheets(
    firms: Path,
    holdings: list[Path] | None = None,
    loan_rank: int | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
) -> "BalanceSheets":
    """The files named on the command line."""
    from jaxgreeks.io import BalanceSheets

    return BalanceSheets(firms, holdings, loan_rank=loan_rank, encoding=encoding, decimal=decimal)


def build_network(
    sheets: "BalanceSheets",
    recovery: float | None = None,
    recovery_external: float | None = None,
    recovery_interbank: float | None = None,
) -> "Network":
    """The network, where the two specific recoveries come before the general one."""
    if recovery is not None and not 0 <= recovery <= 1:
        raise ValueError(f"--recovery is {recovery:g}; it must be between 0 and 1")
    return sheets.network(
        recovery_external=recovery if recovery_external is None else recovery_external,
        recovery_interbank=recovery if recovery_interbank is None else recovery_interbank,
    )


def shock_amounts(sheets: "BalanceSheets", share: float | None) -> Any:
    """What each firm loses: ``--shock`` of its external assets, or the column ``shock``."""
    if share is not None and not 0 <= share <= 1:
        raise ValueError(
            f"--shock is {share:g}; it must be the share of external assets that is lost, between "
            "0 and 1, such as 0.05 or 5%"
        )
    return sheets.column("shock", None if share is None else share * sheets.external_assets)


def number_or_path(correlation: str | None) -> float | Path | None:
    """The value of ``--correlation``."""
    if correlation is None:
        return None
    try:
        return number(correlation)
    except typer.BadParameter:
        if Path(correlation).exists() or Path(correlation.rpartition("#")[0]).is_file():
            return Path(correlation)
    raise ValueError(f"--correlation {correlation!r} is neither a number such as 0.5 nor a file")


def load(
    firms: Path,
    holdings: list[Path] | None = None,
    *,
    volatility: float | None = None,
    correlation: str | None = None,
    rate: float = 0.0,
    maturity: float = 1.0,
    recovery: float | None = None,
    recovery_external: float | None = None,
    recovery_interbank: float | None = None,
    loan_rank: int | None = None,
    encoding: str | None = None,
    decimal: Literal["point", "comma"] | None = None,
) -> tuple["Network", "Market"]:
    """The network and the market that the options describe."""
    sheets = read_sheets(firms, holdings, loan_rank, encoding, decimal)
    network = build_network(sheets, recovery, recovery_external, recovery_interbank)
    market = sheets.market(
        volatility=volatility, rate=rate, maturity=maturity, correlation=number_or_path(correlation)
    )
    return network, market
