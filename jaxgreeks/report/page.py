"""The stress report: run the analyses and lay them out as one page."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

import jaxgreeks
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate, Greeks
from jaxgreeks.pricing.greeks import greeks, total_greeks
from jaxgreeks.report import columns, defaults, markup, plots, scenarios, summary, text
from jaxgreeks.report import fire_sales as selling
from jaxgreeks.report.columns import REAL_WORLD, SHORTFALL
from jaxgreeks.report.diagram import plot_network
from jaxgreeks.risk.transmission import transmitted_losses
from jaxgreeks.sampling.options import SamplingOptions
from jaxgreeks.stress import FireSales, shocked, stress_test
from jaxgreeks.stress.fire_sales import in_order_of

MOST_FIRMS = 1000
_TOP = 25
_LEADERS = 10
_STAGES = 6
_ORDERS = ("spillover", "total_delta", SHORTFALL, "default_probability", "name")


def _settlement(network: Network) -> tuple[str, str]:
    """The stress model that clears debts as the prices do, and its name for people."""
    if network.recovery_external is None:
        return "eisenberg_noe", "Eisenberg-Noe"
    return "rogers_veraart", "Rogers-Veraart"


def _system_section(network: Network, states: dict[str, Greeks], at_once: Any, size: float) -> str:
    costly = network.recovery_external is not None
    keys = [key for key in summary.SYSTEM_LABELS if costly or key != "deadweight_loss"]
    keys.sort(key=lambda key: key != "defaults")
    cells = {
        title: [
            f"{count:,}",
            *(summary.system_figure(summary.system_fields(totals), key, size) for key in keys),
        ]
        for (title, totals), count in zip(states.items(), at_once, strict=True)
    }
    meanings = {
        "Defaults at once": "the firms that would fail if all debts were settled now, as in the "
        f"command stress under {_settlement(network)[1]}, without fire sales",
        "Expected defaults by maturity": "the risk-neutral mean after assets have gone on moving "
        "until the debt is due. A firm that survives the shock can still fail by then, and one "
        "that is under water can recover",
        "Equity, Debt": "the sum of all firms' prices",
        **({"Deadweight loss": "the present value of all default costs"} if costly else {}),
        "Mean total Delta": "the amplification, averaged over the firms",
        "Total vega": "the change in all firms' value per unit of every volatility, so a hundredth "
        "of it per point; negative is a loss",
    }
    labels = ["Defaults at once", *(summary.SYSTEM_LABELS[key] for key in keys)]
    return markup.section(
        "The system",
        "Loans between sound firms carry little risk, so they show mostly after the shock.",
        markup.table("System", labels, cells),
        markup.legend(meanings),
    )


def _ranking_section(
    frame: pd.DataFrame, totals: Greeks, names: Any, sort: str, size: float
) -> str:
    drawn: Greeks | Estimate = totals
    if sort != "total_delta":
        parts: Any = (text.denoised(frame[f"spillover{end}"], size) for end in ("", "_stderr"))
        drawn = Estimate(*parts)
    rows = columns.ranked(frame, sort, size).iloc[:_LEADERS]
    fields = columns.present(rows, "spillover", "total_delta", SHORTFALL, "default_probability")
    return markup.section(
        "Who is systemic",
        f"The table has up to {_LEADERS} firms, in order of {columns.order_in_words(sort)}. "
        f"Amounts are in the unit of the input. {text.ERRORS} It does not cover errors in the "
        "assumptions. Whiskers are 95% intervals.",
        markup.table("Firm", list(map(str, rows.index)), columns.titled(rows, fields, size)),
        markup.legend(columns.meanings(fields)),
        markup.image("Firms by the loss they pass on", plots.plot_ranking, drawn, names, top=_TOP),
    )


def _firms_section(before: pd.DataFrame, after: pd.DataFrame, sort: str, size: float) -> str:
    order = columns.order(before, sort, size)
    before, after = before.iloc[order], after.iloc[order]
    names = list(map(str, before.index))
    moved = columns.present(before, "spillover", "total_delta", "default_probability", REAL_WORLD)
    today = moved + columns.present(before, SHORTFALL, "spread", "equity")
    return "\n".join(
        [
            markup.section(
                "All firms today",
                f"In order of {columns.order_in_words(sort)}.",
                markup.legend(columns.meanings(today)),
                markup.table("Firm", names, columns.titled(before, today, size)),
            ),
            markup.section(
                "All firms after the shock",
                "In the same order, and with the same meanings.",
                markup.table(
                    "Firm", names, columns.titled(after, [*moved, "spread", "equity"], size)
                ),
            ),
        ]
    )


def _fire_sales_section(
    network: Network, spot: np.ndarray, shock: np.ndarray, sales: FireSales
) -> str:
    (model, name), size = _settlement(network), summary.largest(network, spot)
    sales = in_order_of(network, sales)
    result = stress_test(network, spot, shock, model, fire_sales=sales)
    frame = pd.DataFrame(jax.device_get(result._columns()), network.names)
    markets = selling.markets_frame(result, sales)
    rows = scenarios.by_loss(frame).iloc[:_TOP]
    losses = scenarios.loss_columns(rows, size)
    tables = [
        markup.table("Market", list(markets.index), selling.market_columns(markets)),
        markup.legend(selling.MEANINGS),
        markup.table("Firm", list(map(str, rows.index)), losses),
        markup.legend(scenarios.loss_meanings(losses)),
    ]
    if markets["sold"].any():
        sold = selling.sold_frame(result, sales, frame.index)
        tables.append(markup.table("Seller", *selling.sellers(sold, _TOP)))
    remarks = selling.remarks(result, sales, network.debt, "best")
    return markup.section(
        "Fire sales",
        f"After the shock, {selling.leverage_text(sales)}. Their sales lower the prices of "
        f"securities for all holders, and loans are valued as in {name}. "
        f"{scenarios.loss_summary(frame, size)} "
        + "".join(f"{remark[0].upper()}{remark[1:]}. " for remark in remarks)
        + f"The tables show the markets, up to {_TOP} firms with the largest losses beyond the "
        "shock, and the largest sales at today's prices. The Greeks leave out fire sales.",
        *tables,
    )


def _stress_section(
    network: Network, spot: np.ndarray, shock: np.ndarray, sales: FireSales | None
) -> str:
    models = {"Eisenberg-Noe": "eisenberg_noe"}
    recovered = ""
    if network.recovery_external is not None:
        models["Rogers-Veraart"] = "rogers_veraart"
        recovered = "; under Rogers-Veraart, only what is recovered of it"
    models |= {"Furfine": "furfine", "Linear DebtRank": "linear_debtrank"}
    steps, omitted = np.linspace(0, 1, 121), ""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* has no recovery")
        # Go on until the shock alone would fell most firms.
        worth = stress_test(network, spot, np.outer(steps, spot)).initial_net_worth[0]
        cushion = np.quantile(np.asarray(worth) / np.where(spot > 0, spot, np.inf), 0.8)
        shares = steps * np.clip(1.25 * max(cushion, shock.sum() / (spot.sum() or 1)), 0.02, 1)
        results = {
            label: stress_test(network, spot, np.outer(shares, spot), model)
            for label, model in models.items()
        }
        if sales is not None:
            label = _settlement(network)[1]
            try:
                results[f"{label} with fire sales"] = stress_test(
                    network, spot, np.outer(shares, spot), models[label], fire_sales=sales
                )
            except ValueError as error:  # a larger shock than the user's can exhaust a market
                omitted = f" There is no curve with fire sales, since at some shock {error}."
    return markup.section(
        "Stress curve",
        "Every firm loses the same share of its external assets, and loans are revalued at once "
        "until the losses settle. Under Eisenberg-Noe, creditors share what a failed firm has "
        f"left{recovered}; under Furfine they lose the whole loan; under DebtRank a loan loses "
        "value in step with the borrower's net worth. The gap above the dotted line is contagion."
        + omitted,
        markup.image("Defaults against the shock", plots.plot_stress_curve, shares, results),
        markup.image("Network losses", plots.plot_stress_curve, shares, results, losses=True),
    )


def _links_section(network: Network, market: Market, options: SamplingOptions) -> str:
    title = "The links that carry the most loss"
    links = transmitted_losses(network, market, top=15, **options)
    if not links:
        return markup.section(title, "The firms hold none of each other's debt or equity.")
    losses = text.denoised([link.loss for link in links], summary.largest(network, market.spot))
    if not (links := [link for link, loss in zip(links, losses, strict=True) if loss > 0]):
        return markup.section(title, "No holding carries a measurable loss.")
    return markup.section(
        title,
        "What the holder on the left loses on its claim on the firm on the right, to first order, "
        "when all external assets fall by 1%. A loan carries much if it is large and its borrower "
        "is near default. Whiskers are 95% intervals.",
        markup.image(title, plots.plot_links, links, network.names),
    )


def html_report(
    network: Network,
    market: Market,
    *,
    shock: Any = None,
    fire_sales: FireSales | None = None,
    drift: Any = None,
    level: float = 0.99,
    sort: str = "spillover",
    title: str = "Systemic risk report",
    notes: Mapping[str, str] | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[SamplingOptions],
) -> str:
    """One self-contained page: ranking, assumptions, links, network, heat map and stress curve.

    The sampling arguments are those of :func:`jaxgreeks.price`.

    Args:
        shock: The amounts lost in the scenario that is compared with today; by default 5% of spot.
        fire_sales: Adds a section on the fire sales after that shock, and a stress curve with them.
        drift: As in :func:`jaxgreeks.default_probability`; it adds real-world probabilities, and
            makes the expected shortfall real-world.
        level: The confidence level of the expected shortfall.
        sort: The order of the firms, which also chooses those in the network and the heat map:
            ``"spillover"``, ``"total_delta"``, ``"shortfall_contribution"``,
            ``"default_probability"`` or ``"name"``.
        notes: More rows for the table of assumptions, such as where the data came from.
        progress: Called with the stages done and their number.
    """
    n, names = network.n_firms, network.names
    if n > MOST_FIRMS:
        raise ValueError(f"the report is limited to {MOST_FIRMS:,} firms, not {n:,}; use greeks")
    if network.asset_holdings is not None:
        raise ValueError("the report needs one external asset for each firm, not asset_holdings")
    if sort not in _ORDERS:
        raise ValueError(f"sort is {sort!r}; it must be one of {', '.join(_ORDERS)}")
    advance = progress or (lambda *_: None)
    market, shock = aligned(market, network), by_name(shock, "shock", names)
    after_market = shocked(market, 0.05 * market.spot if shock is None else shock)
    spot = np.broadcast_to(market.spot, (n,))
    lost = spot - np.asarray(after_market.spot)
    sales = [] if fire_sales is None else [_fire_sales_section(network, spot, lost, fire_sales)]
    drift, size = by_name(drift, "drift", names), summary.largest(network, spot)
    tail, shortfall = defaults.contributions(network, market, drift, level, **options)
    if sort == SHORTFALL and shortfall is None:
        raise ValueError(f"the order by {sort} needs the expected shortfall; raise the paths")
    advance(1, _STAGES)
    totals, later = (total_greeks(network, state, **options) for state in (market, after_market))
    advance(3, _STAGES)
    full = greeks(network, market, **options)
    advance(4, _STAGES)
    links = _links_section(network, market, options)
    advance(5, _STAGES)
    curve = _stress_section(network, spot, lost, fire_sales)
    settled = stress_test(network, spot, np.stack([0 * lost, lost]), _settlement(network)[0])
    at_once = np.asarray(settled.defaulted).sum(axis=1)
    advance(6, _STAGES)

    frame, frame_after = (
        summary.firms_frame(network, state, found).assign(
            **defaults.real_world(network, state, drift, **options)
        )
        for state, found in ((market, totals), (after_market, later))
    )
    frame = frame.assign(**tail)
    shares = summary.span(np.round(100 * lost[spot > 0] / spot[spot > 0], 4) if spot.any() else 0)
    stated = {
        key.capitalize(): value
        for key, value in summary.assumptions(network, market, drift).items()
    }
    stated |= {"Shock": f"{shares}% of external assets", "Paths": f"{totals.paths:,}"}
    if shortfall is not None:
        stated["Expected shortfall"] = f"at {100 * level:.6g}%, {defaults.measure(drift)}"
    stated |= {**(notes or {}), "Program": f"jaxgreeks {jaxgreeks.__version__}"}
    by = "spillover" if sort == "name" else sort
    part = f" The {_TOP} firms with the highest {columns.order_in_words(by)} are shown." * (
        n > _TOP
    )
    shown = {"top": _TOP, "order": columns.order(frame, by, size)}
    sections = [
        _ranking_section(frame, totals, names, sort, size),
        _system_section(network, {"Today": totals, "After the shock": later}, at_once, size),
        markup.section(
            "Assumptions",
            "External assets are lognormal between any jumps, and all debt is due at one maturity, "
            "in years. A recovery is the share of its assets that a firm in default can pay out. "
            "Probabilities are risk-neutral unless they are marked real-world: they price risk and "
            "are not forecasts.",
            markup.table("Assumption", list(stated), {"Value": list(stated.values())}, words=True),
        ),
        links,
        markup.section(
            "The network",
            "Arrows run from holder to issuer, grey for debt and orange for equity, and are wider "
            f"for larger holdings. Larger firms have larger circles.{part}"
            + " Each has its largest claims and its largest holders, up to 75 links." * (n > 6)
            + " A box in the middle stands for any firm that is not shown." * (n > _TOP),
            markup.image("Who holds whom", plot_network, network, totals, links=75, **shown),
        ),
        markup.section(
            "Delta heat map",
            "The change in the value of the firm in each row for one unit of the external assets "
            f"of the firm in each column. A firm's Delta in its own assets is left out.{part}",
            markup.image("Delta between firms", plots.plot_delta, full, names, **shown),
        ),
        curve,
        *sales,
        _firms_section(frame, frame_after, sort, size),
    ]
    opening = [
        f"{summary.most_systemic(frame, market, size)} "
        f"{defaults.shortfall_summary(frame, shortfall, size)}"
        + " The shortfall is real-world."
        * (drift is not None and shortfall is not None),
        f"After a loss of {shares}% of external assets, {at_once[1]:,} of {n:,} firms default at "
        f"once under {_settlement(network)[1]}{', before any fire sales' * bool(sales)}. "
        f"{scenarios.shift_summary(*map(summary.system_fields, (totals, later)))}",
    ]
    return markup.page(title, opening, sections)
