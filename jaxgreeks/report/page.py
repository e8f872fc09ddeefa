"""The stress report: run the analyses, and choose what each part of the page shows."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

import jaxgreeks
from jaxgreeks._base.types import EitherArray, Numbers, Progress
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.greeks import greeks as full_greeks
from jaxgreeks.report import notices, text
from jaxgreeks.report.charts import plots
from jaxgreeks.report.charts.lines import plot_lines
from jaxgreeks.report.charts.network import plot_network
from jaxgreeks.report.fields import Field, only, order, order_in_words
from jaxgreeks.report.formats import html
from jaxgreeks.report.formats.html import Page, Section
from jaxgreeks.report.view import Chart, Listing, Passage, View
from jaxgreeks.report.views import assumptions as said
from jaxgreeks.report.views import defaults, greeks, series, stress
from jaxgreeks.report.views.greeks import Priced
from jaxgreeks.report.views.measures import RANKING
from jaxgreeks.report.views.term_structure import CURVES
from jaxgreeks.risk.transmission import transmitted_losses
from jaxgreeks.sampling.options import SamplingOptions
from jaxgreeks.stress import FireSales, shocked, stress_test
from jaxgreeks.stress.contagion import due_now
from jaxgreeks.stress.fire_sales import in_order_of

MOST_FIRMS = 1000
_TOP, _LEADERS = 25, 10
_STAGES = 4
_ALWAYS = ("eisenberg_noe", "furfine", "linear_debtrank")  # the models of the stress curve
_MODELS = {
    "eisenberg_noe": "Eisenberg-Noe",
    "rogers_veraart": "Rogers-Veraart",
    "furfine": "Furfine",
    "linear_debtrank": "Linear DebtRank",
}


def valued_as(model: str) -> str:
    """A stress model, in a sentence."""
    return f"Loans are valued as in {_MODELS[model]}."


def _first_chart(today: Priced, sort: str) -> Chart:
    name = today.ranking
    field, firms = greeks.RISKS[name], today.firms
    found: Any = [field.scale * firms[name + end].to_numpy() for end in ("", "_stderr")]
    shown: Any = {"names": today.network.names, "top": _LEADERS}
    if not today.spills:
        bars = partial(
            plots.plot_highest, Estimate(*found), title=field.title, money=False, **shown
        )
        return Chart("Firms by their default probability", bars)
    drawn = today.totals if sort == "total_delta" else Estimate(*found)
    return Chart("Firms by the loss they pass on", partial(plots.plot_ranking, drawn, **shown))


def _hardest_hit(rows: pd.DataFrame) -> Chart:
    lost: Any = 100 * rows["capital_lost"].fillna(0).to_numpy()
    shown: Any = {"names": rows.index, "top": _LEADERS, "title": "Capital lost %", "money": False}
    bars = partial(plots.plot_highest, Estimate(lost, 0 * lost), **shown)
    return Chart("Firms by the share of their capital that they lose", bars)


def _stress_curves(
    now: Network, spot: EitherArray, shock: np.ndarray, sales: FireSales | None
) -> Iterator[Passage]:
    steps, model = np.linspace(0, 1, 121), stress.settlement(now)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no recovery")
        # Go on until the shock alone would fell most firms.
        worth = stress_test(now, spot, np.outer(steps, spot)).initial_net_worth[0]
        cushion = np.quantile(np.asarray(worth) / np.where(spot > 0, spot, np.inf), 0.8)
        shares = steps * np.clip(1.25 * max(cushion, shock.sum() / (spot.sum() or 1)), 0.02, 1)
        test = partial(stress_test, now, spot, np.outer(shares, spot))
        results = {label: test(x) for x, label in _MODELS.items() if x in (model, *_ALWAYS)}
    recovered = ""
    if model == "rogers_veraart":
        recovered = "; under Rogers-Veraart, only what is recovered of it"
    yield (
        "Every firm loses the same share of its external assets, and loans are revalued at once "
        "until the losses settle. Under Eisenberg-Noe, creditors share what a failed firm has left"
        f"{recovered}; under Furfine they lose the whole loan; under DebtRank a loan loses value "
        "in step with the borrower's net worth. The gap above the dotted line is contagion."
    )
    if sales is not None:
        try:
            results[f"{_MODELS[model]} with fire sales"] = test(model, fire_sales=sales)
        except ValueError as error:  # a larger shock than the user's can exhaust a market
            yield f"There is no curve with fire sales, since at some shock {error}."
    draw = partial(plots.plot_stress_curve, shares, results)
    yield Chart("Defaults against the shock", draw, narrow=True)
    yield Chart("Network losses", partial(draw, losses=True), narrow=True)


def _network_sections(
    today: Priced, firms: np.ndarray, by: str, **options: Unpack[SamplingOptions]
) -> Iterator[Section]:
    """The links, the network and the heat map, of the first ``firms``."""
    network, names = today.network, today.network.names
    found = transmitted_losses(network, today.market, top=15, **options)
    losses = text.denoised([link.loss for link in found], today.size)
    found = [link for link, loss in zip(found, losses, strict=True) if loss > 0]
    title = "The links that carry the most loss"
    words = (
        "What the holder on the left loses on its claim on the firm on the right, to first order, "
        "when all external assets fall by 1%. A loan carries much if it is large and its borrower "
        "is near default. Whiskers are 95% intervals."
    )
    chart = Chart(title, partial(plots.plot_links, found, names))
    yield Section(title, [words, chart] if found else ["No holding carries a measurable loss."])

    many = network.n_firms > _TOP
    part = f" The {_TOP} firms with the highest {order_in_words(by)} are shown." if many else ""
    words = (
        "Arrows run from holder to issuer, grey for debt and orange for equity, and are wider for "
        f"larger holdings. Larger firms have larger circles.{part}"
    )
    if network.n_firms > 6:
        words += " Each has its largest claims and holders, up to 75 links."
    if many:
        words += " A box in the middle stands for any firm that is not shown."
    draw = partial(plot_network, network, today.totals, links=75, top=_TOP, order=firms)
    yield Section("The network", [words, Chart("Who holds whom", draw)])

    words = (
        "The change in the value of the firm in each row for one unit of the external assets of "
        f"the firm in each column. A firm's Delta in its own assets is left out.{part}"
    )
    matrices = full_greeks(network, today.market, **options)
    draw = partial(plots.plot_delta, matrices, names, top=_TOP, order=firms)
    yield Section("Delta heat map", [words, Chart("Delta between firms", draw)])


def _assumptions(stated: Mapping[str, str]) -> Iterator[Passage]:
    yield (
        "External assets are lognormal between any jumps, and all debt is due at one maturity, in "
        "years. A recovery is the share of its assets that a firm in default can pay out. "
        "Probabilities are risk-neutral unless they are marked real-world: they price risk and are "
        "not forecasts. Standard errors cover the simulation, and not errors in these assumptions."
    )
    rows = pd.DataFrame({"value": dict(stated)})
    yield Listing(rows, {"value": Field("Value", "", "")}, "Assumption")


def analyse(
    network: Network,
    market: Market,
    shock: Numbers | None,
    falls: Mapping[str, float],
    sales: FireSales | None,
    drift: Numbers | None,
    level: float,
    sort: str,
    notes: Mapping[str, str],
    advance: Callable[[int, int], None],
    **options: Unpack[SamplingOptions],
) -> Page:
    """The page of one system; see :func:`html_report`. The shock includes markets' ``falls``."""
    n, names = network.n_firms, network.names
    if n > MOST_FIRMS:
        raise ValueError(f"the report is limited to {MOST_FIRMS:,} firms, not {n:,}; use greeks")
    if network.asset_holdings is not None:
        raise ValueError("the report needs one external asset for each firm, not asset_holdings")
    if sort not in (*RANKING, "name"):
        raise ValueError(f"sort is {sort!r}; it must be one of {', '.join(RANKING)}, name")
    market, shock = aligned(market, network), by_name(shock, "shock", names)
    later, drift = (
        shocked(market, 0.05 * market.spot if shock is None else shock),
        by_name(drift, "drift", names),
    )
    spot = np.broadcast_to(market.spot, (n,))
    lost, now = spot - np.asarray(later.spot), due_now(network, market.rate, market.maturity)
    sales = None if sales is None else in_order_of(network, sales)
    test = stress.Test(now, spot, stress.settlement(now), sales)
    result, left = test.after(lost, falls)
    failures = stress.stress(now, spot, result, test.without_shock)
    tail, shortfall = defaults.contributions(network, market, drift, level, sort, **options)
    advance(1, _STAGES)
    today, after = greeks.price_all([(network, x, drift) for x in (market, later)], **options)
    advance(2, _STAGES)

    size, firms = today.size, today.firms.assign(**tail)
    by = today.ranking if sort == "spillover" else sort
    ranks, in_order = order(firms, by, size), f"In order of {order_in_words(by)}. {text.ERRORS}"
    discounted = said.present_value(float(market.rate), float(market.maturity))
    valued = f"{valued_as(stress.settlement(now))} {discounted}"
    ranking = RANKING if today.spills else only(RANKING, *list(RANKING)[2:])
    sections = [
        Section("Who is systemic", [in_order, Listing(firms.iloc[ranks], ranking)], _LEADERS, True),
        Section(
            "Who fails after the shock",
            [*failures.blocks(), valued],
            max(_LEADERS, result.defaulted.sum().item()),
        ),
    ]
    if left is not None:
        remarks = [
            f"{x[0].upper()}{x[1:]}." for x in stress.remarks(result, left, now.debt, "best")
        ]
        blocks = stress.fire_sales(result, left, firms.index).blocks()
        blocks = [replace(x, detail=False) if isinstance(x, Listing) else x for x in blocks]
        sections.append(
            Section("Fire sales", [*blocks, *remarks, "The Greeks leave them out."], _TOP)
        )
    system = pd.DataFrame([today.system, after.system], ["Today", "After the shock"])
    words = "Loans between sound firms carry little risk, so they show mostly after the shock."
    sections.append(Section("The system", [words, Listing(system, greeks.SYSTEM, "")]))
    if said.has_holdings(network):
        by = "spillover" if by == "name" else by
        sections += _network_sections(today, order(firms, by, size), by, **options)
    advance(3, _STAGES)
    sections.append(Section("Stress curve", list(_stress_curves(now, spot, lost, sales))))
    advance(4, _STAGES)

    columns = {**greeks.RISKS, **defaults.TAIL, **only(greeks.FIELDS, "spread", "equity")}
    for when, rows in (("today", firms), ("after the shock", after.firms)):
        words = in_order if rows is firms else "In the same order."
        sections.append(Section(f"All firms {when}", [words, Listing(rows.iloc[ranks], columns)]))
    stated = {key.capitalize(): value for key, value in today.assumptions.items()}
    stated |= {"Shock": said.shock_span(spot, lost), "Paths": f"{today.totals.paths:,}"}
    stated["Amounts"] = f"in {text.unit() or 'the unit of the input'}"
    if shortfall is not None:
        stated["Expected shortfall"] = f"at {100 * level:.6g}%, {said.measure(drift)}"
    stated |= {**notes, "Program": f"jaxgreeks {jaxgreeks.__version__}"}
    sections.append(Section("Assumptions", _assumptions(stated)))
    in_the_tail = defaults.shortfall_summary(firms, shortfall, size)
    if drift is not None and shortfall is not None:
        in_the_tail += " It is real-world."
    with_sales = "" if sales is None else ", with fire sales"
    stressed = (
        f"After a loss of {stated['Shock']}{with_sales}, "
        f"{stress.who_fails(failures.rows)} {stress.shift(today, after, sales is not None)}"
    )
    findings = [today.leader().replace(said.HOW_TO_GIVE_LOANS, ""), in_the_tail]
    if shock is None:
        return Page([*findings, stressed], _first_chart(today, sort), sections, size)
    # The shock is what was asked about, so it comes first.
    sections[:2] = replace(sections[1], open=True), replace(sections[0], open=False)
    return Page([stressed, *findings], _hardest_hit(failures.rows), sections, size)


def led_by(page: Page, title: str, view: View, *more: Passage) -> Page:
    """``page`` with a further finding, and with that view's first table in its first section."""
    finding, listing, *_ = view.blocks()
    section = Section(title, [*more, listing], open=True)
    findings = [str(finding), *page.findings]
    return Page(findings, page.chart, [section, *page.sections], page.size)


def through_time(page: Page, dates: View) -> Page:
    """The ``page`` of the last of several ``dates`` of Greeks, with the risk through time first."""
    system, name = pd.DataFrame(dates.extra["dates"]), "expected_defaults"
    first = partial(plot_lines, system, "date", name, series.HEADLINE[name])
    charts = [
        Chart(
            f"{field.label} of the leading firms",
            partial(plot_lines, dates.rows, "date", x, field),
            narrow=True,
        )
        for x, field in only(greeks.RISKS, "default_probability", "spillover").items()
        if text.denoised(dates.rows[x], field.money_size(page.size)).any()
    ]
    words = (
        "Each date uses its own figures. The lines are the firms that peak highest, and a cross "
        "marks the last date of one that leaves."
    )
    last = f"The rest of this page is for {system['date'].iloc[-1]}."
    opening = [f"At {system['date'].iloc[-1]}: {page.findings[0]}", *page.findings[1:]]
    chart = Chart("The system's expected defaults through time", first)
    page = replace(page, findings=opening, chart=chart)
    page = led_by(page, "Risk through time", dates, f"{words} {last}", *charts)
    worst = system.loc[system[name].idxmax()]
    firms = dates.rows[dates.rows["date"] == worst["date"]]
    firm = firms.loc[firms["default_probability"].idxmax()]
    peak = (
        f"Of {len(system):,} dates, the system was most at risk on {worst['date']}. Then "
        f"{text.figure(worst[name], worst[f'{name}_stderr'], 2)} firms were expected to default by "
        f"maturity. {firm['name']} was the likeliest, at {firm['default_probability']:.1%}."
    )
    return replace(page, findings=[peak, *opening])


def with_curves(page: Page, curves: View) -> Page:
    """``page`` with the credit curves of a term structure."""
    finding, *rest = curves.blocks()
    rows = curves.rows.reset_index()
    charts = [
        Chart(
            f"{field.label} by horizon",
            partial(plot_lines, rows, "horizon", name, field),
            narrow=True,
        )
        for name, field in CURVES.items()
    ]
    words = "Here firms can fail on several dates. Elsewhere on this page all debt is due on one."
    section = Section("Credit curves", [words, *charts, *rest], _LEADERS, open=True)
    findings = [f"If firms can fail early, {finding}", *page.findings]
    return replace(page, findings=findings, sections=[section, *page.sections])


def html_report(
    network: Network,
    market: Market,
    *,
    shock: Numbers | None = None,
    fire_sales: FireSales | None = None,
    drift: Numbers | None = None,
    level: float = 0.99,
    sort: str = "spillover",
    title: str = "Systemic risk report",
    unit: str | None = None,
    notes: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> str:
    """One self-contained page: the findings and a chart, then folded tables and figures.

    Warnings of the run are on the page too. The sampling arguments are those of
    :func:`jaxgreeks.price`.

    Args:
        shock: The amounts lost in the scenario that is compared with today; by default 5% of spot.
        fire_sales: Adds them to that scenario, with a section and a stress curve of their own.
        drift: As in :func:`jaxgreeks.default_probability`; it adds real-world probabilities, and
            makes the expected shortfall real-world.
        level: The confidence level of the expected shortfall.
        sort: The order of the firms, which also chooses those in the network and the heat map:
            ``"spillover"``, ``"total_delta"``, ``"shortfall_contribution"``,
            ``"default_probability"`` or ``"name"``.
        unit: The label of every amount, such as ``"EUR m"``.
        notes: More rows for the table of assumptions, such as where the data came from.
        progress: Called with the stages done and their number.
    """
    rest = drift, level, sort, notes or {}, progress or (lambda *_: None)
    with notices.recorded() as found, text.amounts_in(unit):
        page = analyse(network, market, shock, {}, fire_sales, *rest, **options)
        return html.render(title, page, found)
