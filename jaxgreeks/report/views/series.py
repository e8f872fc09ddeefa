"""Several runs as one result, with ``date`` and ``scenario`` leading every table."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from jaxgreeks.io.writing import flat
from jaxgreeks.report import text
from jaxgreeks.report.fields import KEYS, Field, cells, present
from jaxgreeks.report.ties import tie
from jaxgreeks.report.view import Listing, Passage, View, as_details

HEADLINE = {
    "defaults": Field("Defaults", "the firms that fail at once", ""),
    "loss": Field("Loss", "the fall in all firms' net worth that the shock causes"),
    "loss_beyond_shock": Field("Beyond shock", "the part of it from the network and fire sales"),
    "loss_without_shock": Field("Without shock", "the further loss that needs no shock"),
    "unpaid": Field("Unpaid", "the debt that is not paid"),
    "expected_defaults": Field("Expected defaults", "their risk-neutral mean by maturity", "", 2),
    "expected_loss": Field("Expected loss", "what all debt is worth less than riskless debt"),
    "expected_shortfall": Field("Expected shortfall", "creditors' mean loss in the worst outcomes"),
    "srisk": Field("SRISK", "the capital that the firms which are short lack in a crisis"),
    "capital": Field("Capital", "the new capital that all firms need"),
    "saving": Field("Saving", "what they would need more, each on its own"),
    "highest_spillover": Field("Most systemic", "the firms with the largest spillovers", ""),
    "highest_default_probability": Field("Riskiest", "the firms likeliest to default", ""),
    "fitted_firms": Field("Fitted", "the firms that were fitted", ""),
    "unfitted_firms": Field("Left blank", "those that were not", ""),
    "distance": Field("Distance", "the scenario's standard deviations from the median", "", 2),
}
_IN_WORDS = {
    "defaults": "{} firms in default",
    "unpaid": "{} unpaid",
    "expected_defaults": "{} expected defaults",
    "expected_loss": "an expected loss of {}",
    "expected_shortfall": "an expected shortfall of {}",
    "srisk": "an SRISK of {}",
    "capital": "a need for capital of {}",
}
_WORSE_IF_HIGHER = ("defaults", "expected_defaults", "expected_shortfall", "srisk", "capital")


def label(key: Mapping[str, str]) -> str:
    """What tables and messages call a run."""
    return ", ".join(key.values())


def _stacked(keys: Sequence[Mapping[str, str]], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    rows = pd.concat(tables, keys=[tuple(key.values()) for key in keys], names=list(keys[0]))
    return flat(rows.droplevel(-1) if rows.index.names[-1] is None else rows)


def _finding(lines: pd.DataFrame, scenarios: bool, size: float) -> str:
    count = f"{len(lines):,} {'scenario' if scenarios else 'date'}"
    if len(lines) > 1:
        count += "s"
    figures = [name for name in lines.select_dtypes("number") if name in HEADLINE][:2]
    if not figures or figures[0] not in _WORSE_IF_HIGHER:
        return f"There are {count}; files hold every one."
    lines = lines.sort_values(figures, ascending=False, kind="stable")
    worst, equal = lines.iloc[:1], tie(lines, figures[0]) if f"{figures[0]}_stderr" in lines else ""
    stated = []
    for name in figures:
        field = HEADLINE[name]
        figure = cells(worst[name], worst.get(f"{name}_stderr", 0), field, size)[0].strip()
        unit = f" {text.unit()}".rstrip() if field.unit == "money" else ""
        stated.append(_IN_WORDS.get(name, f"a {field.label.lower()} of {{}}").format(figure + unit))
    return f"The worst of {count} is {worst.index[0]}, with {' and '.join(stated)}.{equal}"


def series(keys: Sequence[Mapping[str, str]], views: Sequence[View]) -> View:
    """A line for each run, then the worst scenario or the latest date. One plain run is itself.

    Args:
        keys: Each run's values of some of ``KEYS``.
    """
    if not keys[0]:
        return views[0]
    scenarios, size = "scenario" in keys[0], max(view.size for view in views)
    headlines = [view.headline() for view in views]
    lines, order = pd.DataFrame(headlines, list(map(label, keys))), list(range(len(views)))
    if scenarios:
        order.sort(key=lambda k: [-x for x in list(headlines[k].values())[:3]])
    chosen = order[0 if scenarios else -1]

    def blocks() -> Iterator[Passage]:
        yield _finding(lines, scenarios, size)
        finding, *rest = views[chosen].blocks()
        if present(lines, HEADLINE):
            heading = ", ".join(KEYS[name].label for name in keys[0])
            yield Listing(lines.iloc[order], HEADLINE, heading, share=None)
            rest = as_details(rest)
        yield f"{'In' if scenarios else 'At'} {lines.index[chosen]}: {finding}"
        yield from rest

    tables = {
        name: _stacked(keys, [view.tables[name] for view in views]) for name in views[0].tables
    }
    runs = [{**keys[k], **headlines[k], **views[k].extra} for k in order]
    extra: dict[str, Any] = {"scenarios" if scenarios else "dates": runs}
    fields = {name: field for view in views for name, field in view.fields.items()}
    return View(tables, fields, blocks, extra, size)
