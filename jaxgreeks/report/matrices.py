"""The full Greeks, of each firm in each firm's assets, as JSON fields, a wide table and text."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxgreeks.model.results import Greeks
from jaxgreeks.report import text

_MOST_COLUMNS = 12
_LARGEST = 30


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


def fields(result: Greeks) -> dict[str, Any]:
    """``{greek: {claim: values, claim_stderr: errors}}``."""
    nested: dict[str, Any] = {}
    for greek, claim, mean, error in _parts(result, ("delta", "vega", "rho", "theta")):
        nested.setdefault(greek, {}).update({claim: mean, f"{claim}_stderr": error})
    return nested


def wide_frame(result: Greeks, names: Sequence[str]) -> pd.DataFrame:
    """A row for each firm, and columns such as ``equity_rho`` and ``equity_delta[name]``."""
    blocks = []
    for greek, claim, mean, error in _parts(result, ("rho", "theta", "delta", "vega")):
        for title, values in ((f"{claim}_{greek}", mean), (f"{claim}_{greek}_stderr", error)):
            titles = [title] if values.ndim == 1 else [f"{title}[{name}]" for name in names]
            blocks.append(pd.DataFrame(values, list(names), titles))
    return pd.concat(blocks, axis=1)


def as_text(result: Greeks, names: Sequence[str]) -> str:
    """Each matrix of a small network, or the largest cross effects of a large one."""
    labels = [f"{k} {name}" for k, name in enumerate(names, 1)]
    blocks = []
    for greek, claim, mean, error in _parts(result, ("delta", "vega")):
        title = f"{greek.capitalize()} of {claim.replace('_', ' of rank ')}"
        if len(names) <= _MOST_COLUMNS:
            cells = np.reshape(text.amounts(mean.ravel()), mean.shape)
            columns = {str(k): list(column) for k, column in enumerate(cells.T, 1)}
            note = (
                f"in each numbered firm's assets; standard errors up to {text.error(error.max())}"
            )
            blocks += [text.paragraph(f"{title}, {note}."), text.table(labels, columns)]
            continue
        cross = np.abs(mean) * ~np.eye(len(names), dtype=bool)
        i, j = np.unravel_index(np.argsort(-cross, axis=None)[:_LARGEST], mean.shape)
        pairs = [f"{names[a]} / {names[b]}" for a, b in zip(i, j, strict=True)]
        note = f"the {_LARGEST} largest cross effects. All are in --format csv and json"
        columns = {greek.capitalize(): text.estimates(mean[i, j], error[i, j])}
        blocks += [
            text.paragraph(f"{title}: {note}."),
            text.table(pairs, columns, heading="Firm / owner of the assets"),
        ]
    own = {
        f"{claim.replace('_', ' ').capitalize()} {greek}": text.estimates(mean, error)
        for greek, claim, mean, error in _parts(result, ("rho", "theta"))
    }
    return "\n\n".join([*blocks, text.table(names, own)])
