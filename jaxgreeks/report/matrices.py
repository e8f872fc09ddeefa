"""The full Greeks, of each firm in each firm's assets, as JSON fields, a wide table and text."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.model.results import Greeks
from jaxgreeks.report import text

_MOST_COLUMNS = 12
_MEANINGS = {
    "Delta": "the change in a price for one unit of external assets",
    "Vega": "the change in a price per unit of volatility",
    "Rho": "the change in a price per unit of the rate",
    "Theta": "the change in a price per year that passes; negative is a fall",
}


def _parts(result: Greeks, greeks: Sequence[str]) -> Iterator[tuple[str, str, Any, Any]]:
    """The Greek, the claim, the values and their errors, with each rank of debt on its own."""
    for greek in greeks:
        mean, error = getattr(result, greek), getattr(result.stderr, greek)
        yield greek, "equity", np.asarray(mean.equity), np.asarray(error.equity)
        if result.price.debt.ndim == 1:
            yield greek, "debt", np.asarray(mean.debt), np.asarray(error.debt)
        else:
            for k, pair in enumerate(zip(mean.debt, error.debt, strict=True), 1):
                yield greek, f"debt_{k}", np.asarray(pair[0]), np.asarray(pair[1])


def fields(result: Greeks, order: Any) -> dict[str, Any]:
    """``{greek: {claim: values, claim_stderr: errors}}``, with the firms in ``order``."""
    nested: dict[str, Any] = {}
    for greek, claim, mean, error in _parts(result, ("delta", "vega", "rho", "theta")):
        at = np.ix_(*[order] * mean.ndim)
        nested.setdefault(greek, {}).update({claim: mean[at], f"{claim}_stderr": error[at]})
    return nested


def wide_frame(result: Greeks, names: Sequence[str]) -> pd.DataFrame:
    """A row for each firm, and columns such as ``equity_rho`` and ``equity_delta[name]``."""
    blocks = []
    for greek, claim, mean, error in _parts(result, ("rho", "theta", "delta", "vega")):
        for title, values in ((f"{claim}_{greek}", mean), (f"{claim}_{greek}_stderr", error)):
            titles = [title] if values.ndim == 1 else [f"{title}[{name}]" for name in names]
            blocks.append(pd.DataFrame(values, list(names), titles))
    return pd.concat(blocks, axis=1)


def as_text(result: Greeks, names: Sequence[str], order: Any, size: float) -> str:
    """Each matrix of a small network, or the largest cross effects of a large one."""
    names, blocks = [names[i] for i in order], []
    for greek, claim, mean, error in _parts(result, ("delta", "vega")):
        title = f"{greek.capitalize()} of {claim.replace('_', ' of rank ')}"
        decimals, scale = (4, 1.0) if greek == "delta" else (None, size)
        mean, error = (text.denoised(x[np.ix_(order, order)], scale) for x in (mean, error))
        if len(names) <= _MOST_COLUMNS:
            cells = np.reshape(text.amounts(mean.ravel(), decimals), mean.shape)
            columns = {str(k): list(column) for k, column in enumerate(cells.T, 1)}
            labels = [f"{k} {name}" for k, name in enumerate(names, 1)]
            worst = text.amounts([np.abs(mean).max(), error.max()], decimals)[1]
            note = f"{title}, in each numbered firm's assets. Largest standard error: {worst}."
            blocks += [text.paragraph(note), text.table(labels, columns, whole=True)]
            continue
        i, j = np.nonzero(mean * ~np.eye(len(names), dtype=bool))
        first = np.argsort(-np.abs(mean[i, j]), kind="stable")[: text.limit()]
        hidden, i, j = len(i) - len(first), i[first], j[first]
        pairs = [f"{names[a]} / {names[b]}" for a, b in zip(i, j, strict=True)]
        columns = {greek.capitalize(): text.estimates(mean[i, j], error[i, j])}
        table = text.table(pairs, columns, heading="Firm / owner of the assets")
        blocks += [
            f"{title} in other firms' assets, from the largest.",
            f"{table}\n{text.more(hidden)}" if hidden else table,
        ]
    own = {
        f"{claim.replace('_', ' ').capitalize()} {greek}": text.estimates(
            mean[order], error[order], size=size
        )
        for greek, claim, mean, error in _parts(result, ("rho", "theta"))
    }
    return text.join(*blocks, text.table(names, own), text.legend(_MEANINGS))
