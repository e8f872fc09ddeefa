"""From the options to the runs of a command: one ``Case`` for each date and scenario."""

import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

import typer

from jaxgreeks._base.messages import notice
from jaxgreeks.cli import output, record
from jaxgreeks.cli.options import Discounting, FirmsFile, Recoveries
from jaxgreeks.cli.shocks import Sales, Shares, ShockOptions, shares
from jaxgreeks.report import notices

if TYPE_CHECKING:
    import numpy as np

    from jaxgreeks import Market, Network
    from jaxgreeks._base.types import Numbers
    from jaxgreeks.io import BalanceSheets
    from jaxgreeks.io.scenarios import Scenario
    from jaxgreeks.model.jumps import Jumps
    from jaxgreeks.report.view import View
    from jaxgreeks.report.views.greeks import Priced
    from jaxgreeks.sampling.options import SamplingOptions

T = TypeVar("T")

_FEW_SIZES = 3


@dataclass(frozen=True)
class Case:
    """One run. Each part is read when it is first needed.

    Attributes:
        key: Its ``date`` and ``scenario``, of those that a command has several of.
        law: The command's options for the market, of which a scenario may have replaced some.
        shock: The shares of ``shocks``, or those of a scenario.
        label: What messages call it.
    """

    key: dict[str, str]
    sheets: "BalanceSheets"
    law: Any
    costs: Recoveries
    shock: Shares = field(default_factory=dict)
    shocks: ShockOptions = field(default_factory=ShockOptions)
    label: str = ""

    @cached_property
    def terms(self) -> dict[str, float]:
        """The ``rate`` and the ``maturity``."""
        rate = self.sheets.rate if isinstance(self.law.rate, os.PathLike) else self.law.rate
        terms = self.sheets.terms(rate, self.law.maturity)
        if terms["maturity"] <= 0:
            raise ValueError(f"maturity is {terms['maturity']:g}; it must be positive")
        return terms

    @cached_property
    def network(self) -> "Network":
        return self.sheets.network(**self.costs.arguments)

    @cached_property
    def jumps(self) -> "Jumps | tuple[Jumps, ...] | None":
        return self.law.jumps(self.sheets, self.terms["maturity"])

    @cached_property
    def volatility(self) -> "Numbers":
        return self.sheets.column("volatility", self.law.volatility)

    @cached_property
    def market(self) -> "Market":
        """Before the shock."""
        from jaxgreeks import Market

        sheets = self.sheets
        law = {"correlation": self.law.dependence(sheets), "jumps": self.jumps, **self.terms}
        return Market(sheets.external_assets, self.volatility, **law, names=sheets.names)

    @cached_property
    def drift(self) -> "Numbers | None":
        return self.law.growth(self.sheets)

    @property
    def falls(self) -> Shares:
        """The part of the shock that is for single markets."""
        return {market: share for market, share in self.shock.items() if market}

    @cached_property
    def lost(self) -> "np.ndarray":
        """What each firm loses in the shock."""
        assets = self.sheets.external_assets
        lost = self.shock.get("", 0) * assets + self.shocks.losses(self.sheets, self.falls)
        too_much = lost > assets * (1 + 1e-12)
        if too_much.any():
            firm = too_much.argmax()
            raise ValueError(
                f"the shocks take more than the external assets of {self.sheets.names[firm]!r}"
            )
        return lost.clip(max=assets)

    @property
    def shock_in_words(self) -> str:
        from jaxgreeks.report.views.assumptions import span

        parts = [f"{span(100 * share)}% on {market}" for market, share in self.falls.items()]
        if "" in self.shock or not parts:
            parts.insert(0, f"{span(100 * self.shock.get('', 0))}% of external assets")
        return " and ".join(parts)

    @property
    def after_shock(self) -> str:
        return f"All figures are after a loss of {self.shock_in_words}." if self.shock else ""

    @cached_property
    def shocked(self) -> "Market":
        from jaxgreeks.stress import shocked

        return shocked(self.market, self.lost)

    @property
    def discount(self) -> float:
        return math.exp(-self.terms["rate"] * self.terms["maturity"])

    def grouped(
        self,
        view: "View",
        by: str | None,
        states: "Mapping[str, Priced] | None" = None,
        **options: "Unpack[SamplingOptions]",
    ) -> "View":
        """``view``, summed by the column ``by`` if there is one."""
        from jaxgreeks.report.views.groups import grouped

        return (
            view if by is None else grouped(view, self.sheets.labels(by), states or {}, **options)
        )


def _with_shock_column(case: Case) -> Case:
    """The column ``shock`` is the general shock, unless the option replaces it."""
    import numpy as np

    sheets, assets = case.sheets, case.sheets.external_assets
    if "shock" not in sheets:
        return case
    lost = sheets.column("shock", case.shock[""] * assets if "" in case.shock else None)
    return replace(case, shock=case.shock | {"": lost / np.where(assets > 0, assets, 1)})


def _in_scenario(case: Case, scenario: "Scenario") -> Case:
    """``case`` with the scenario's values in place of the options of the same names."""
    import numpy as np

    sheets, values = case.sheets, dict(scenario.values)
    try:
        shock = shares(values.pop("shock").split(";")) if "shock" in values else case.shock
    except typer.BadParameter as error:
        raise ValueError(f"shock: {error.message}") from None
    usual = {"shock": shock.get("", 0), "recovery": case.costs.recovery}
    usual["volatility"] = getattr(case.law, "volatility", None)
    for name, own in scenario.firms.items():
        rest = values.get(name, usual[name])
        if rest is None and len(own) < len(sheets.names):
            rest = sheets.column(name) if name == "volatility" else _recovery(sheets)
        pairs = zip(
            sheets.names, np.broadcast_to(np.array(rest, float), len(sheets.names)), strict=True
        )
        values[name] = np.array([own.get(firm, other) for firm, other in pairs])
    shock = shock | ({"": values.pop("shock")} if "shock" in values else {})
    parts = [
        x for x in ("external", "interbank") if getattr(case.costs, f"recovery_{x}") is not None
    ]
    if parts and "recovery" in values:
        options = " and ".join(f"--recovery-{part}" for part in parts)
        effect = "plays no part" if len(parts) > 1 else f"is not for {parts[0]} assets"
        notice(f"beside {options}, the scenarios' recovery {effect}")
    costs = replace(case.costs, recovery=values.pop("recovery", case.costs.recovery))
    for name in [name for name in values if not hasattr(case.law, name)]:
        notice(f"the scenarios' {name} plays no part in this command")
        del values[name]
    key = case.key | {"scenario": scenario.name}
    return replace(case, key=key, law=replace(case.law, **values), costs=costs, shock=shock)


def _recovery(sheets: "BalanceSheets") -> "Numbers | None":
    """The one recovery of each firm that a scenario leaves as it is."""
    external, interbank = (sheets.recovery(part) for part in ("external", "interbank"))
    if external is not interbank and (
        external is None or interbank is None or any(external != interbank)
    ):
        raise ValueError(
            "the firms' external and interbank recoveries differ, so a recovery for some firms "
            "needs one for the others too: add a row without a name"
        )
    return 1 if external is None else external


def read(
    files: FirmsFile,
    law: Discounting,
    costs: Recoveries,
    shocks: ShockOptions | None = None,
    scenarios: Path | None = None,
    *,
    cross: bool = True,
    positions: Path | None = None,
    **more: Any,
) -> list[Case]:
    """The cases, by date and then by scenario. With ``Sales``, the column ``shock`` counts.

    Args:
        cross: If false, the scenarios are only read, for :func:`in_scenarios`.
        positions: A further file that the command will read.
    """
    from jaxgreeks.io.scenarios import read_scenarios

    shocks = shocks or ShockOptions()
    given, run = shares(shocks.shock), record.current()
    others = {"scenarios": scenarios, "positions": positions, **vars(shocks)}
    rates = law.rate if isinstance(law.rate, os.PathLike) else None
    dated = files.read(rates=rates, elsewhere=_headings_elsewhere(files, others), **more)
    cases = []
    for date, sheets in dated.items():
        key = {"date": date.isoformat()} if len(dated) > 1 else {}
        cases.append(Case(key, sheets, law, costs, given, shocks, key.get("date", "")))
    if scenarios is not None:
        names = {name: None for case in cases for name in case.sheets.names}
        run.scenarios = read_scenarios(scenarios, list(names), **files.dialect)
    run.note_what_was_read(list(dated.values()), each(cases, lambda case: case.terms["rate"]))
    cases = each(cases, _with_shock_column) if isinstance(shocks, Sales) else cases
    cases = in_scenarios(cases) if scenarios is not None and cross else cases
    idle = "securities" not in run.call.files and not any(x.falls for x in cases)
    if shocks.securities and not isinstance(shocks, Sales) and idle:
        raise ValueError("--securities needs a shock to one of its markets, as in --shock IT=20%")
    return cases


def _headings_elsewhere(files: FirmsFile, others: dict[str, Any]) -> frozenset[str]:
    """Those of ``--column`` that one of the ``others`` files has, so that the firms need not."""
    from jaxgreeks.io.cells.grid import Dialect, read_grid
    from jaxgreeks.io.layouts.schema import has_heading
    from jaxgreeks.io.study import SCHEMAS

    found: set[str] = set()
    for table, source in others.items():
        keys = [key for key in files.columns if table in SCHEMAS and SCHEMAS[table].spelt(key)]
        if source is None or not keys:
            continue
        try:
            if os.path.isfile(source):  # a pipe can be read only once
                with notices.recorded(lambda *_: None):
                    grid, _ = read_grid(source, Dialect(files.encoding), table)
                keys = [key for key in keys if has_heading(grid, files.columns[key])]
        except ValueError:  # its own reader will say why, or can choose among its sheets
            pass
        found.update(keys)
    return frozenset(found)


def in_scenarios(cases: Sequence[Case]) -> list[Case]:
    """Each case in each scenario that was read."""
    pairs = [(case, row) for case in cases for row in record.current().scenarios]
    labels = [", ".join(filter(None, (case.label, row.where))) for case, row in pairs]
    return notices.for_each(labels, lambda k: replace(_in_scenario(*pairs[k]), label=labels[k]))


def with_firm(cases: list[Case], firm: str | None) -> list[Case]:
    """The cases of the dates at which ``firm`` has figures, if there are any."""
    kept = [case for case in cases if firm in case.sheets.names] or cases
    if missing := {x.sheets.date for x in cases} - {x.sheets.date for x in kept}:
        message = f"{firm!r} has no figures at {len(missing):,} of the dates, which are left out"
        notice(message)
    return kept


@contextmanager
def _one_size(cases: Sequence[Case]) -> Iterator[None]:
    """Where the number of firms keeps changing, a program for each would take most of the time."""
    from jaxgreeks.model.padding import padding_to

    sizes = {len(case.sheets.names) for case in cases}
    with padding_to(max(sizes) if len(sizes) > _FEW_SIZES else None):
        yield


def each(cases: Sequence[Case], run: Callable[[Case], T]) -> list[T]:
    """``run`` for each case, which errors and warnings name, with a progress bar."""
    if len(cases) <= 1:
        with output.working():
            return notices.for_each([case.label for case in cases], lambda k: run(cases[k]))
    with output.progress_bar("runs") as progress, _one_size(cases):

        def counted(k: int) -> T:
            progress(k, len(cases))
            return run(cases[k])

        return notices.for_each([case.label for case in cases], counted)


def priced(cases: Sequence[Case], *markets: str, **options: Any) -> list[Sequence["Priced"]]:
    """For each case, the Greeks in each of its named ``markets``. All are checked, then all run."""
    from jaxgreeks.report.views.greeks import price_all

    found = each(cases, lambda x: [(x.network, getattr(x, name), x.drift) for name in markets])
    labels = [case.label for case in cases for _ in markets]
    with output.progress_bar() as progress, _one_size(cases):
        flat = price_all([x for xs in found for x in xs], labels, progress=progress, **options)
    return [flat[k : k + len(markets)] for k in range(0, len(flat), len(markets))]


def joined(cases: Sequence[Case], run: Callable[..., "View"], *results: Sequence[Any]) -> "View":
    """The views that ``run`` makes of each case, and of its item of any ``results``, as one."""
    from jaxgreeks.report.views.series import series

    rest = {id(case): items for case, *items in zip(cases, *results, strict=True)}
    return series([case.key for case in cases], each(cases, lambda x: run(x, *rest[id(x)])))
