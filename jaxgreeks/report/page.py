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
from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.pricing.greeks import greeks, total_greeks
from jaxgreeks.report import fire_sales as selling
from jaxgreeks.report import markup, plots, scenarios, summary, text
from jaxgreeks.report.defaults import real_world
from jaxgreeks.report.diagram import plot_network
from jaxgreeks.risk.links import link_importance
from jaxgreeks.sampling.options import SamplingOptions
from jaxgreeks.stress import FireSales, shocked, stress_test
from jaxgreeks.stress.fire_sales import in_order_of

MOST_FIRMS = 1000
_TOP = 25
_STAGES = 5


def _estimates(
    frame: pd.DataFrame, field: str, scale: float = 1, decimals: Any = None
) -> list[str]:
    return text.estimates(scale * frame[field], scale * frame[f"{field}_stderr"], decimals)


def _system_table(network: Network, before: dict[str, float], after: dict[str, float]) -> str:
    costly = network.recovery_external is not None
    keys = [key for key in summary.SYSTEM_LABELS if costly or key != "deadweight_loss"]
    columns = {
        title: [text.estimates(fields[key], fields[f"{key}_stderr"])[0] for key in keys]
        for title, fields in (("Today", before), ("After the shock", after))
    }
    return markup.table("System", [summary.SYSTEM_LABELS[key] for key in keys], columns)


def _firms_table(before: pd.DataFrame, after: pd.DataFrame) -> str:
    before = summary.ranked(before)
    after = after.loc[before.index]
    columns = {
        "Total Delta": _estimates(before, "total_delta", decimals=4),
        "Delta after shock": _estimates(after, "total_delta", decimals=4),
        "Default %": _estimates(before, "default_probability", 100, 2),
        "Default % after shock": _estimates(after, "default_probability", 100, 2),
        "Spread bp": _estimates(before, "spread", 1e4, 1),
        "Equity": _estimates(before, "equity"),
    }
    if summary.REAL_WORLD in before:
        columns["Real-world default %"] = _estimates(before, summary.REAL_WORLD, 100, 2)
        columns["Real-world after shock"] = _estimates(after, summary.REAL_WORLD, 100, 2)
    return markup.table("Firm", [str(name) for name in before.index], columns)


def _fire_sales_section(
    network: Network, spot: np.ndarray, shock: np.ndarray, sales: FireSales
) -> str:
    costly = network.recovery_external is not None
    model, name = (
        ("rogers_veraart", "Rogers-Veraart") if costly else ("eisenberg_noe", "Eisenberg-Noe")
    )
    sales = in_order_of(network, sales)
    result = stress_test(network, spot, shock, model, fire_sales=sales)
    frame = pd.DataFrame(jax.device_get(result._columns()), network.names)
    markets = selling.markets_frame(result, sales)
    firms, losses = scenarios.loss_table(frame)
    tables = [
        markup.table("Market", list(markets.index), selling.market_columns(markets)),
        markup.table("Firm", firms[:_TOP], {key: cells[:_TOP] for key, cells in losses.items()}),
    ]
    if markets["sold"].any():
        sold = selling.sold_frame(result, sales, frame.index)
        tables.append(markup.table("Seller", *selling.sellers(sold, _TOP)))
    remarks = selling.remarks(result, sales, network.debt, "best")
    return markup.section(
        "Fire sales",
        f"After the shock, {selling.leverage_text(sales)}. Their sales lower the prices of "
        f"securities for all holders, and loans are valued as in {name}. "
        f"{scenarios.loss_summary(frame)} "
        + "".join(f"{remark[0].upper()}{remark[1:]}. " for remark in remarks)
        + f"The tables show the markets, up to {_TOP} firms with the largest losses beyond the "
        "shock, and the largest sales at today's prices. The Greeks leave out fire sales.",
        *tables,
    )


def _stress_section(
    network: Network, spot: np.ndarray, shock: np.ndarray, sales: FireSales | None
) -> str:
    models = {"Eisenberg-Noe": "eisenberg_noe"}
    if network.recovery_external is not None:
        models["Rogers-Veraart"] = "rogers_veraart"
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
            label = "Eisenberg-Noe" if network.recovery_external is None else "Rogers-Veraart"
            try:
                results[f"{label} with fire sales"] = stress_test(
                    network, spot, np.outer(shares, spot), models[label], fire_sales=sales
                )
            except ValueError as error:  # a larger shock than the user's can exhaust a market
                omitted = f" There is no curve with fire sales, since at some shock {error}."
    return markup.section(
        "Stress curve",
        "Every firm loses the same share of its external assets, and loans are revalued until the "
        "losses settle. Under Eisenberg-Noe, creditors share what a failed firm has left; under "
        "Furfine they lose the whole loan; under DebtRank a loan loses value in step with the "
        "borrower's net worth. The gap above the dotted line is contagion." + omitted,
        markup.image("Defaults against the shock", plots.plot_stress_curve, shares, results),
        markup.image("Network losses", plots.plot_stress_curve, shares, results, losses=True),
    )


def _links_section(network: Network, market: Market, options: SamplingOptions) -> str:
    title, links = "The links that matter most", []
    if any(held is not None for held in claim_holdings(network)):
        links = link_importance(network, market, **options).top(15)
    if not links:
        return markup.section(title, "The firms hold none of each other's debt or equity.")
    return markup.section(
        title,
        "How much the expected loss of all creditors would rise, to first order, if the holder on "
        "the left lost its claim on the firm on the right. Whiskers are 95% intervals.",
        markup.image(title, plots.plot_links, links, network.names),
    )


def html_report(
    network: Network,
    market: Market,
    *,
    shock: Any = None,
    fire_sales: FireSales | None = None,
    drift: Any = None,
    title: str = "Systemic risk report",
    notes: Mapping[str, str] | None = None,
    progress: Callable[[int, int], None] | None = None,
    **options: Unpack[SamplingOptions],
) -> str:
    """One self-contained page: assumptions, ranking, heat map, network, links and stress curve.

    The sampling arguments are those of :func:`jaxgreeks.price`.

    Args:
        shock: The amounts lost in the scenario that is compared with today; by default 5% of spot.
        fire_sales: Adds a section on the fire sales after that shock, and a stress curve with them.
        drift: As in :func:`jaxgreeks.default_probability`; it adds real-world probabilities.
        notes: More rows for the table of assumptions, such as where the data came from.
        progress: Called with the stages done and their number.
    """
    n, names = network.n_firms, network.names
    if n > MOST_FIRMS:
        raise ValueError(f"the report is limited to {MOST_FIRMS:,} firms, not {n:,}; use greeks")
    if network.asset_holdings is not None:
        raise ValueError("the report needs one external asset for each firm, not asset_holdings")
    advance = progress or (lambda *_: None)
    market, shock = aligned(market, network), by_name(shock, "shock", names)
    after_market = shocked(market, 0.05 * market.spot if shock is None else shock)
    spot = np.broadcast_to(market.spot, (n,))
    lost = spot - np.asarray(after_market.spot)
    sales = [] if fire_sales is None else [_fire_sales_section(network, spot, lost, fire_sales)]
    totals, later = (total_greeks(network, state, **options) for state in (market, after_market))
    advance(2, _STAGES)
    full = greeks(network, market, **options)
    advance(3, _STAGES)
    links = _links_section(network, market, options)
    advance(4, _STAGES)
    curve = _stress_section(network, spot, lost, fire_sales)
    advance(5, _STAGES)

    drift = by_name(drift, "drift", names)
    frame, frame_after = (
        summary.firms_frame(network, state, found).assign(
            **real_world(network, state, drift, **options)
        )
        for state, found in ((market, totals), (after_market, later))
    )
    before, after = summary.system_fields(totals), summary.system_fields(later)
    shares = summary.span(np.round(100 * lost[spot > 0] / spot[spot > 0], 4) if spot.any() else 0)
    stated = {
        key.capitalize(): value
        for key, value in summary.assumptions(network, market, drift).items()
    }
    stated |= {"Shock": f"{shares}% of external assets", "Paths": f"{totals.paths:,}"}
    stated |= {**(notes or {}), "Program": f"jaxgreeks {jaxgreeks.__version__}"}
    first = frame["total_delta"].idxmax()
    part = f" The {_TOP} firms with the highest total Delta are shown." if n > _TOP else ""
    sections = [
        markup.section(
            "The system",
            "Prices are in the unit of the input. ± is one standard error of the simulation; it "
            "does not cover errors in the assumptions. Loans between sound firms carry little "
            "risk, so their effect shows mostly after the shock.",
            _system_table(network, before, after),
        ),
        markup.section(
            "Assumptions",
            "External assets are lognormal between any jumps, and all debt is due at one maturity, "
            "in years. Probabilities are risk-neutral unless they are marked real-world: they "
            "price risk and are not forecasts.",
            markup.table("Assumption", list(stated), {"Value": list(stated.values())}),
        ),
        markup.section(
            "Ranking by systemic impact",
            "Total Delta is the change in the value of all firms when one firm's external assets "
            f"change by one unit. Whiskers are 95% intervals.{part}",
            markup.image("Firms by total Delta", plots.plot_ranking, totals, names, top=_TOP),
        ),
        markup.section(
            "Delta heat map",
            "The change in the value of the firm in each row for one unit of the external assets "
            f"of the firm in each column. A firm's Delta in its own assets is left out.{part}",
            markup.image("Delta between firms", plots.plot_delta, full, names, top=_TOP),
        ),
        markup.section(
            "The network",
            "Arrows run from holder to issuer, grey for debt and orange for equity, and are wider "
            "for larger holdings. Larger firms have larger circles."
            + (" The 30 largest firms are shown." if n > 30 else "")
            + (" Only the largest links are drawn, up to 90." if n > 7 else ""),
            markup.image("Who holds whom", plot_network, network, totals, top=30, links=90),
        ),
        links,
        curve,
        *sales,
        markup.section(
            "All firms",
            "In order of total Delta today.",
            _firms_table(frame, frame_after),
        ),
    ]
    opening = (
        f"Of {n:,} firms, {before['defaults']:.3g} are expected to default by maturity, and "
        f"{after['defaults']:.3g} after a loss of {shares}% of external assets. The highest total "
        f"Delta is that of {first if names else f'firm {first}'}, {frame['total_delta'].max():.4f}."
    )
    return markup.page(title, opening, sections)
