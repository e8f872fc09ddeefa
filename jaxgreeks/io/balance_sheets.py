"""The firms and holdings of an analyst's files, as a network and a market."""

import copy
import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgreeks._base.messages import notice, some
from jaxgreeks._base.types import Numbers, ScipySparse
from jaxgreeks._base.unstated import MATURITY, RATE, Unstated
from jaxgreeks.io import fitted, law, ledger, maturities
from jaxgreeks.io.cells import names
from jaxgreeks.io.cells.grid import Dialect, Source, from_frame, read_grid
from jaxgreeks.io.correlation import read_correlation
from jaxgreeks.io.firms import distinct_firms
from jaxgreeks.io.frames import loans_frame
from jaxgreeks.io.history import as_equity
from jaxgreeks.io.holdings import EQUITY, HOLDINGS, Due, read_holdings
from jaxgreeks.io.identities import stated
from jaxgreeks.io.layouts.schema import is_heading
from jaxgreeks.io.layouts.table import Table, find_table
from jaxgreeks.io.records import Day, Records
from jaxgreeks.io.study import SCHEMAS, Study, is_study, read_study
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.labels import suggestion
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.network import Network
from jaxgreeks.model.periods import years
from jaxgreeks.model.schedule import Schedule, monitored
from jaxgreeks.model.validation import firm_label, per_item

_BARRIER = Unstated(1.0)
_SIGNED = ("drift", "jump_mean", "crash_mean", "loading")
_WITH_OPTION = ("target", "volatility", "equity_volatility", "shock", "drift", "jump_", "crash_")


def _checked_columns(columns: Mapping[str, str]) -> dict[str, str]:
    for column, heading in columns.items():
        if column != "date" and not any(schema.spelt(column) for schema in SCHEMAS.values()):
            known = [x for schema in SCHEMAS.values() for x in (*schema.text, *schema.numeric)]
            known = list(dict.fromkeys([*known, "date", "history", "rates", "cds"]))
            known.remove("value")
            raise ValueError(
                f"cannot read {heading!r} as {column!r}: write this program's name first and your "
                f"heading second. The names are {', '.join(known)}"
            )
    return {column: str(heading or "") for column, heading in columns.items()}


def _read(
    firms: Source,
    holdings: Source | Sequence[Source] | None,
    rates: Source | None,
    cds: Source | None,
    dialect: Dialect,
) -> tuple[Study, Records]:
    """The files, of which ``firms`` may be a study that names the others."""
    if isinstance(firms, str | os.PathLike) and is_study(firms):
        study, dialect = read_study(firms).reading(dialect)
        stated = [study.files.get(table) for table in ("holdings", "cds")]
        return study, Records(
            study.files["firms"],
            stated[0] if holdings is None else holdings,
            study.file("rate") if rates is None else rates,
            stated[1] if cds is None else cds,
            replace(dialect, columns=_checked_columns(dialect.columns)),
        )
    dialect = replace(dialect, columns=_checked_columns(dialect.columns))
    return Study({}, {}), Records(firms, holdings, rates, cds, dialect)


class BalanceSheets:
    """Firms and their holdings, read from files or DataFrames and matched by name.

    A column is read and checked when it is first needed. Wherever a method takes a value for each
    firm, it takes one number, an array in the order of ``names``, or a Series indexed by name.

    Args:
        firms: A CSV, TSV, Excel, Parquet or JSON file, or a DataFrame, with a row for each firm.
            The path ``"-"`` is standard input. A path that ends in ``.toml`` is a study, whose
            files and options stand wherever an argument here, or of a method, is not given.
        holdings: One or more lists or matrices of loans and shareholdings.
        loan_rank: The rank of the loans that state none; 1 is the most senior.
        encoding: The code page of text files that are not Unicode.
        decimal: The decimal mark, for files whose numbers do not show it.
        columns: Your own heading for each column that has one, as in ``{"name": "Institution"}``.
            An empty heading sets a column aside.
        rows: Whether ``"lenders"`` or ``"borrowers"`` are the rows of matrices that do not say.
        date: The reporting date to take from dated tables, such as ``"2008-06-30"`` or
            ``"2008Q2"``. By default it is the latest, with a notice. :meth:`by_date` takes several.
        rates: Riskless rates by date.
        cds: CDS spreads by date and firm. Those of the date stand for a column ``cds_spread``.
        day_first: Whether 01/02/2006 is in February. It is needed only if no date settles that.

    Attributes:
        names: The firms at that date, in the order of their table.
        date: The date, or ``None`` if none is in question.
        study: The ``options`` and the ``files`` of the study, which are empty without one. Any
            reader in ``jaxgreeks.io`` takes such a file in place of a path.
    """

    def __init__(
        self,
        firms: Source,
        holdings: Source | Sequence[Source] | None = None,
        *,
        loan_rank: int | None = None,
        encoding: str | None = None,
        decimal: Literal["point", "comma"] | None = None,
        columns: Mapping[str, str] | None = None,
        rows: Literal["lenders", "borrowers"] | None = None,
        date: str | datetime.date | None = None,
        rates: Source | None = None,
        cds: Source | None = None,
        day_first: bool | None = None,
    ) -> None:
        dialect = Dialect(encoding, decimal, columns or {}, rows, day_first)
        study, records = _read(firms, holdings, rates, cds, dialect)
        date = date or study.text("date")
        day, *later = records.choose(date)
        if later:
            raise ValueError(f"{date!r} is several dates; choose one, or use BalanceSheets.by_date")
        self._take(study, records, day, loan_rank)

    @classmethod
    def by_date(
        cls,
        firms: Source,
        holdings: Source | Sequence[Source] | None = None,
        *,
        date: str | datetime.date | None = None,
        rates: Source | None = None,
        cds: Source | None = None,
        loan_rank: int | None = None,
        columns: Mapping[str, str] | None = None,
        **dialect: Any,
    ) -> dict[datetime.date | None, "BalanceSheets"]:
        """The balance sheets of several dates, oldest first, from one reading of the files.

        The arguments are those of the class. ``date`` may also be ``"all"``, a range such as
        ``"2006Q4:2009Q4"``, or several dates joined by commas.
        """
        study, records = _read(
            firms, holdings, rates, cds, Dialect(columns=columns or {}, **dialect)
        )
        days = records.choose(date or study.text("date"))
        every = (cls.__new__(cls)._take(study, records, day, loan_rank) for day in days)
        return {sheets.date: sheets for sheets in every}

    def _take(
        self, study: Study, records: Records, day: Day, loan_rank: int | None
    ) -> "BalanceSheets":
        self.study, self._records, self._day = study, records, day
        self._loan_rank = study.number("loan_rank") if loan_rank is None else loan_rank
        self._dialect, self._rows = records.dialect, records.firms_on(day)
        self._table = fitted.usable(distinct := distinct_firms(self._rows))
        self._holdings = records.holdings_on(day, self._table)
        self.names: tuple[str, ...] = tuple(self._table.text("name"))
        self.date = None if day is None else datetime.date.fromisoformat(str(day))
        rows = set(self._rows.text("name")).difference(distinct.text("name"))  # of totals
        absent = set(records.names).difference(self.names, rows)
        self._left_out = [name for name in records.names if name in absent]
        return self

    @cached_property
    def rate(self) -> float | None:
        """The last of the ``rates`` that was known at the date; ``None`` without them."""
        rates = self._records.rates
        return None if rates is None else rates.rate(self._day or rates.dates[-1])

    def __contains__(self, column: str) -> bool:
        """Whether the firms have this column."""
        return column in self._table or (column == "cds_spread" and self._records.cds is not None)

    def __repr__(self) -> str:
        return f"BalanceSheets({len(self.names):,} firms from {self._table.grid.source})"

    def _read_holdings(self, due: Due) -> pd.DataFrame:
        ranks = max(len(ledger.debt_columns(self._table)), 1)
        rank = fitted.term(self._table, "loan_rank", self._loan_rank)
        return read_holdings(
            self._holdings, self._table, ranks, rank and int(rank), self._dialect, due
        )

    @cached_property
    def _entries(self) -> pd.DataFrame:
        """The holdings. Their due dates are only told apart, and not read."""
        return self._read_holdings(
            lambda x: pd.factorize(x.text("due"))[0] if "due" in x else np.zeros(len(x))
        )

    @cached_property
    def _debt(self) -> np.ndarray:
        return ledger.nominal_debt(self._table, self._entries)

    @cached_property
    def external_assets(self) -> np.ndarray:
        """Each firm's assets outside the network."""
        return ledger.external_assets(self._table, self._entries, self._debt)

    def _holdings_in_words(self) -> str:
        """The number and the sum of the loans, and the number of any stakes."""
        entries, stakes = self._entries, int((self._entries["claim"] == EQUITY).sum())
        loans = entries[entries["claim"] != EQUITY]
        if loans["is_fraction"].any():
            loans = ledger.as_loans(entries, self._debt)
        total = loans["size"].sum()
        words = f"{len(loans):,} loan{'' if len(loans) == 1 else 's'}" if len(loans) else "no loans"
        if len(loans):
            words += f" of {total:,.0f} in all" if total >= 1e5 else f" of {total:,.6g} in all"
        return f"{words} and {stakes:,} stake{'' if stakes == 1 else 's'}" if stakes else words

    def column(
        self, name: str, given: Numbers | None = None, *, blank: float | None = None
    ) -> np.ndarray:
        """A numeric column of the table of firms, or the values ``given`` in its place.

        A ``shock`` written in percent is converted to an amount of external assets. Without a
        column ``equity``, that is assets less debt, with a notice.

        Args:
            blank: The value of an empty cell, which is otherwise an error.
        """
        table = self._table
        if given is None and name != "shock":
            given = self.study.number(name)
        if given is not None:
            given = self._aligned(given, name)
            fitted.point_out_override(table, name, given)
            return given
        if name == "cds_spread" and (cds := self._records.cds) is not None:
            if name in table:
                self._replaces(f"file {cds.source}", "CDS spreads")
            spreads = cds.spreads(self._day or cds.dates[-1], self.names)
            return spreads if blank is None else np.nan_to_num(spreads, nan=blank)
        if name == "equity" and name not in table:
            equity = ledger.book_equity(table, self._entries, self._debt)
            notice(
                f"{table.grid.source} states no equity, so its book equity is used, which is "
                "assets less debt"
            )
            return equity
        flag = f"; add it, or give --{name.replace('_', '-')}"
        table.require(name, advice=flag if name.startswith(_WITH_OPTION) else "")
        if name == "shock":
            return self._shocks()
        low = -np.inf if name.startswith(_SIGNED) else 0
        high = 1 if name.startswith(("recovery", "default_probability", "target")) else np.inf
        values = table.numbers(name, low, high, may_be_empty=blank is not None)
        if name == "cds_spread":
            cause = "is 100% a year or more; for basis points, head the column 'cds_spread (bp)'"
            table.refuse(name, values >= 1, cause)
        table.doubt_percent(name, "year")
        if name == "volatility":
            fitted.point_out_errors(table)
        return values if blank is None else np.nan_to_num(values, nan=blank)

    def labels(self, heading: str) -> pd.Series:
        """The text in any column of the table of firms, such as their country, by name."""
        table = self._table
        found = [k for k, own in enumerate(table.headings) if is_heading(heading, own)]
        if len(found) > 1:
            raise ValueError(f"{table.grid.source} has several columns {heading!r}; rename one")
        if not found and heading not in table:
            known = [own for own in table.headings if own]
            raise ValueError(
                f"{table.grid.source}: there is no column {heading!r}; the header has "
                f"{some(known, 20)}{suggestion(heading, known)}"
            )
        place = found[0] if found else table.columns[heading]
        texts = pd.Series(names.clean_all(table.grid.cells[:, place]), self.names)
        return texts.replace("", "(blank)").rename(table.headings[place] or heading)

    def _carried(self, maturity: float) -> pd.DataFrame:
        """The columns that a fit does not use, and that a fitted table keeps for other commands."""
        table = self._table
        frame = table.labels()
        frame = frame.loc[:, names.matched(frame.columns.to_numpy(object), self.names) == ""]
        if "shock" in table:
            values, percent = table.written("shock", may_be_empty=True)
            frame["shock"] = [
                f"{100 * x:.15g}%" if share else x for x, share in zip(values, percent, strict=True)
            ]
        if len(self._rows) > len(table) and "due" in table and len(self._debt) == 1:
            _, faces, classes = self._by_class(maturity, at_least=True)
            frame["due"] = maturities.as_ladders(faces, classes["due"])
        else:
            for column in (x for x in table.columns if x.startswith("due")):
                frame[column] = maturities.as_lengths(table, column, self._today)
        return frame.set_axis(pd.Index(self.names, name="name"))

    def _shocks(self) -> np.ndarray:
        table, assets = self._table, self.external_assets
        table.check_meaning("shock")
        values, percent = table.written("shock")
        if not percent.all():
            table.compare_unit(table.unit("shock"), table.signs("shock"), table.grid.source)
        values = np.where(percent, values * assets, values)
        table.refuse("shock", values > assets, "is more than the external assets")
        if not percent.any() and 0 < values.max() <= min(1, 1e-3 * assets.mean()):
            notice(
                f"{table.grid.source}: the shocks are read as amounts, and are tiny beside the "
                "assets; for shares of external assets, write percent signs"
            )
        return values

    def interbank_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each firm's lending and borrowing. Without its own column, borrowing equals lending."""
        lent = self.column("interbank_assets")
        if "interbank_liabilities" in self:
            return lent, self.column("interbank_liabilities")
        notice(
            f"{self._table.grid.source} has no column 'interbank_liabilities'; each firm is taken "
            "to borrow as much as it lends"
        )
        return lent, lent

    def with_loans(self, exposures: Numbers | ScipySparse) -> "BalanceSheets":
        """The same firms with these loans added: amounts, with lenders in rows."""
        other = copy.copy(self)
        for cached in ("_entries", "_debt", "external_assets"):
            vars(other).pop(cached, None)
        grid = from_frame(loans_frame(exposures, self.names), "the loans")
        other._holdings = [*self._holdings, find_table(grid, HOLDINGS, self._dialect) or grid]
        return other

    def _aligned(self, values: Any, argument: str) -> np.ndarray:
        if isinstance(values, pd.Series):
            labels = np.array([names.clean(str(label)) for label in values.index], dtype=object)
            names.check_distinct(labels, lambda _: argument)
            names.positions(labels, self.names, lambda _: argument)
            values = values.set_axis(labels).reindex(self.names)
            if values.isna().any():
                raise ValueError(f"{argument} has no value for {values.isna().idxmax()!r}")
        label, size = firm_label(self.names), len(self.names)
        each = per_item(values, argument, size, None, label, allow=np.isreal)
        return each if np.ndim(values) else np.asarray(each[0])

    def recovery(
        self, part: Literal["external", "interbank"] | None, given: Numbers | None = None
    ) -> Any:
        """``given``, else the column ``recovery_<part>``, else ``recovery``, else ``None``."""
        if given is None:
            options = (self.study.number(key) for key in (f"recovery_{part}", "recovery"))
            given = next((x for x in options if x is not None), None)
        column = f"recovery_{part}" if f"recovery_{part}" in self else "recovery"
        return self.column(column, given) if given is not None or column in self else None

    def network(
        self, *, recovery_external: Numbers | None = None, recovery_interbank: Numbers | None = None
    ) -> Network:
        """The network. Recoveries that are not given come from their columns, or are 1."""
        for table in (self._table, *self._holdings):
            if isinstance(table, Table) and any(key.startswith("due") for key in table.columns):
                notice(
                    f"{table.grid.source}: only the term structure reads 'due'; here all debt is "
                    "due at the maturity"
                )
        network = self._network(self._entries, self._debt, recovery_external, recovery_interbank)
        fitted.check_holdings(self._table, network)
        return network

    def schedule(
        self,
        monitor: str | float | None = None,
        barrier: Numbers = _BARRIER,
        *,
        maturity: float = MATURITY,
        recovery_external: Numbers | None = None,
        recovery_interbank: Numbers | None = None,
    ) -> tuple[Network, Schedule]:
        """The network with a class of debt for each rank and ``due`` date, and its schedule.

        The arguments default to those of a fitted table.

        Args:
            monitor: The time between tests for failure, such as ``"1m"``. Due dates are tests too.
            barrier: As in :class:`jaxgreeks.Schedule`.
            maturity: The last date, on which debt without a date is due. By default it is that of
                :meth:`terms`, or the latest due date if that is later.
        """
        monitor = self.study.text("monitor") if monitor is None else monitor
        barrier, maturity = (
            self._or_option("barrier", barrier),
            self._or_option("maturity", maturity),
        )
        last = fitted.term(self._table, "maturity", maturity)
        step = None if monitor is None else years(monitor, "the time between two dates")
        monitor = fitted.term(self._table, "monitor", step) if "monitor" in self else monitor
        barrier = fitted.term(self._table, "barrier", barrier)
        entries, debt, classes = self._by_class(last, isinstance(maturity, Unstated))
        due = [*classes["due"], max(last, *classes["due"])]
        times = (
            np.unique(np.round(due, 9)) if monitor is None else monitored(monitor, np.round(due, 9))
        )
        network = self._network(entries, debt, recovery_external, recovery_interbank)
        if "claims_held" in self:
            fitted.check_holdings(self._table, self._network(self._entries, self._debt, None, None))
        return network, Schedule(times, barrier, classes["due"], classes["claim"] - 1)

    def _has_due_dates(self) -> bool:
        """Whether the firms or the holdings have a column for them."""
        own = any(column.startswith("due") for column in self._table.columns)
        return own or bool(
            self._read_holdings(lambda x: np.full(len(x), 1.0 * ("due" in x)))["due"].any()
        )

    def _cds_recovery(self, given: float | None) -> float | None:
        """``given``, or else the recovery in the spreads that the table was fitted to."""
        return fitted.term(self._table, "cds_recovery", given)

    @property
    def _today(self) -> Day:
        offered = self._records.firms.dates
        return self._day or (offered[-1] if offered.size else None)

    def _by_class(
        self, maturity: float, at_least: bool
    ) -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
        entries = self._read_holdings(lambda table: maturities.due_years(table, "due", self._today))
        given = (self._rows, self._table, entries, self._debt, self._today)
        return maturities.by_class(*given, maturity, at_least)

    def _or_option(self, name: str, given: Numbers | None) -> Any:
        """The study's option in place of a default."""
        stated = self.study.number(name) if isinstance(given, Unstated) else None
        return given if stated is None else stated

    def _network(
        self,
        entries: pd.DataFrame,
        debt: np.ndarray,
        recovery_external: Numbers | None,
        recovery_interbank: Numbers | None,
    ) -> Network:
        owned, *owed = ledger.holdings_matrices(entries, debt)
        ranked, claims = len(debt) > 1, entries["claim"]
        return Network(
            debt if ranked else debt[0],
            (owed if ranked else owed[0]) if (claims != EQUITY).any() else None,
            owned if (claims == EQUITY).any() else None,
            recovery_external=self.recovery("external", recovery_external),
            recovery_interbank=self.recovery("interbank", recovery_interbank),
            names=self.names,
        )

    def terms(self, rate: float | None = RATE, maturity: float = MATURITY) -> dict[str, Any]:
        """The ``rate`` and ``maturity``: as given, else those of the files, else 0 and 1."""
        if isinstance(rate, Unstated) and self.rate is not None:
            rate = self.rate
        rate, maturity = self._or_option("rate", rate), self._or_option("maturity", maturity)
        table, given = self._table, {"rate": rate, "maturity": maturity}
        unstated = all(isinstance(value, Unstated) for value in given.values())
        if unstated and "fitted" in table and "rate" not in table:
            notice(
                f"{table.grid.source} does not state the terms of its fit; unless they were a rate "
                "of 0 and a maturity of 1, give them again, and the correlation too"
            )
        return {name: fitted.term(table, name, value) for name, value in given.items()}

    def correlation(
        self, source: Numbers | Factors | Source | None, *, nearest: bool = False
    ) -> Any:
        """A matrix from a file or DataFrame in the order of ``names``; other values unchanged.

        The matrix may be one triangle, and may have more firms. If rounding has made it invalid,
        the nearest valid one is taken, with a notice. A table of loadings gives
        :class:`jaxgreeks.Factors`, and so does ``None`` if the firms have columns of them. For a
        fitted table, ``None`` gives the correlation of the fit.

        Args:
            nearest: Whether to take that one however large the defect is, for an array too.
        """
        if source is None:
            source = self.study.file("correlation") or self.study.number("correlation")
        nearest = nearest or self.study.options.get("nearest_correlation") is True
        if law.loading_columns(self._table):
            if source is None:
                return Factors(law.read_loadings(self._table))
            self._replaces("correlation", "loadings")
        return fitted.correlation(self._table, self._read_correlation(source, nearest))

    def _read_correlation(self, source: Any, nearest: bool) -> Any:
        if source is None or isinstance(source, Real | Factors):
            return source
        if not isinstance(source, str | os.PathLike | pd.DataFrame):
            if not nearest or np.ndim(source) != 2:
                return np.asarray(source)
            source = pd.DataFrame(np.asarray(source))
        grid, _ = read_grid(source, self._dialect, "correlation")
        factors = law.factors_in(grid, self.names, self._dialect)
        return factors or read_correlation(grid, self.names, self._dialect, nearest)

    def _replaces(self, given: str, columns: str) -> None:
        notice(f"{self._table.grid.source}: the {given} replaces the {columns} in the table")

    def jumps(
        self,
        intensity: Numbers | None = None,
        mean: Numbers | None = None,
        deviation: Numbers | None = None,
        common: bool = False,
    ) -> Jumps | None:
        """The firms' own jumps, or if ``common`` their crash; ``None`` if they have none.

        Values that are not given come from the columns ``jump_intensity``, ``jump_mean`` and
        ``jump_deviation``, or from ``crash_intensity`` and so on.
        """
        given = dict(zip(law.JUMP_FIELDS, (intensity, mean, deviation), strict=True))
        kind = "crash" if common else "jump"
        given |= {k: self.study.number(f"{kind}_{k}") for k, x in given.items() if x is None}
        return law.read_jumps(self._table, kind, given, self.column)

    def history(
        self, source: Source | Sequence[Source] | None = None, *, day_first: bool | None = None
    ) -> pd.DataFrame:
        """The firms' market values up to the date; see :func:`read_history`.

        Without a column ``market_cap`` they stand for all of a firm's equity, so they are converted
        to the unit of the debt, and compared with book equity.
        """
        if "equity_volatility" in self:
            self._replaces("history", "equity volatilities")
        files = self.study.files.get("history", ()) if source is None else source
        past = self._records.history(files, day_first)
        values = past.values.loc[: self.date and pd.Timestamp(self.date), list(self.names)]
        if values.empty:
            raise ValueError(f"{past.source} has no values up to {self.date}")
        if "market_cap" in self:
            return values
        debt = self._debt.sum(axis=0)
        book = stated(self._table, "equity")
        book = np.where(np.isnan(book), stated(self._table, "total_assets") - debt, book)
        return as_equity(replace(past, values=values), self._table, debt, book)

    def market(
        self,
        *,
        volatility: Numbers | None = None,
        rate: float = RATE,
        maturity: float = MATURITY,
        correlation: Numbers | Factors | Source | None = None,
        jumps: Jumps | Sequence[Jumps] | None = None,
    ) -> Market:
        """The market of the firms' external assets.

        ``volatility``, ``correlation`` and ``jumps`` default to their columns. An empty list of
        jumps sets those aside. The rate and the maturity default to those of a fitted table.
        """
        spot, volatility = self.external_assets, self.column("volatility", volatility)
        if jumps is None:
            jumps = law.together(self.jumps(), self.jumps(common=True))
        terms = self.terms(rate, maturity) | {"correlation": self.correlation(correlation)}
        market = Market(spot, volatility, **terms, jumps=jumps, names=self.names)
        law.check_frequency(jump_kinds(market), terms["maturity"], self.names)
        return market
