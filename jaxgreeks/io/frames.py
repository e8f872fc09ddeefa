"""Results as labelled DataFrames."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy

from jaxgreeks.model.labels import by_name
from jaxgreeks.model.results import Clearing, Greeks


def _index(names: Sequence[str] | None, size: int) -> pd.Index:
    if names is not None and len(names) != size:
        raise ValueError(f"names has {len(names)} entries, but the result has {size} firms")
    return pd.Index(range(size) if names is None else list(names), name="name")


def _ranks(field: str, values: Any) -> dict[str, Any]:
    return {f"{field}_{k}": rank for k, rank in enumerate(values, 1)} if values.ndim == 2 else {}


def _clearing_columns(result: Clearing) -> dict[str, Any]:
    if result.equity.ndim != 1:
        raise ValueError("the result holds a batch of scenarios; make a table of one at a time")
    return {
        "equity": result.equity,
        "debt": np.atleast_2d(result.debt).sum(axis=0),
        "value": result.value,
        "solvent": result.solvent,
        "deadweight_loss": result.deadweight_loss,
        **_ranks("debt", result.debt),
    }


def _greeks_columns(result: Greeks) -> dict[str, Any]:
    if result.delta.value.shape != result.price.value.shape:
        raise ValueError(
            "a table of firms needs total_greeks, and one external asset for each firm; label a "
            "matrix such as result.delta.equity with matrix_frame"
        )
    debt, spread = np.atleast_2d(result.price.debt), np.atleast_2d(result.spread)
    debt_error, spread_error = np.atleast_2d(result.stderr.price.debt), result.stderr.spread
    pairs = {
        "equity": (result.price.equity, result.stderr.price.equity),
        "debt": (debt.sum(axis=0), debt_error.sum(axis=0)),
        "default_probability": (result.default_probability, result.stderr.default_probability),
        "spread": (spread[0], spread_error),
        "total_delta": (result.delta.value, result.stderr.delta.value),
        "total_vega": (result.vega.value, result.stderr.vega.value),
        "deadweight_loss": (result.deadweight_loss, result.stderr.deadweight_loss),
    }
    if result.price.debt.ndim == 2:
        del pairs["spread"]
        for k in range(len(debt)):
            pairs[f"debt_{k + 1}"] = (debt[k], debt_error[k])
            pairs[f"spread_{k + 1}"] = (spread[k], spread_error[k])
    return {
        key + end: part
        for key, pair in pairs.items()
        for end, part in zip(("", "_stderr"), pair, strict=True)
    }


def to_frame(result: Any, names: Sequence[str] | None = None) -> pd.DataFrame:
    """One row for each firm, from ``clear``, ``total_greeks``, a stress test or a calibration.

    With ranks, ``debt`` is their sum and its standard error an upper bound.
    """
    if isinstance(result, Greeks):
        columns = _greeks_columns(result)
    elif isinstance(result, Clearing):
        columns = _clearing_columns(result)
    elif hasattr(result, "_columns"):
        columns = result._columns()
    else:
        raise TypeError(f"cannot make a table of firms from {type(result).__name__}")
    frame = pd.DataFrame({key: np.asarray(column) for key, column in columns.items()})
    return frame.set_axis(_index(names, len(frame)))


def matrix_frame(matrix: Any, names: Sequence[str]) -> pd.DataFrame:
    """A ``[firms, firms]`` matrix, such as ``greeks(...).delta.equity``, with labels."""
    matrix = np.asarray(by_name(matrix, "matrix", *[tuple(map(str, names))] * 2))
    if matrix.shape != (len(names),) * 2:
        raise ValueError(f"the matrix has shape {matrix.shape}, but there are {len(names)} names")
    return pd.DataFrame(matrix, _index(names, len(matrix)), list(names))


def loans_frame(exposures: Any, names: Sequence[str]) -> pd.DataFrame:
    """A matrix of amounts, with lenders in rows, as the list ``lender, borrower, amount``."""
    exposures = by_name(exposures, "exposures", *[tuple(map(str, names))] * 2)
    if np.shape(exposures) != (len(names),) * 2:
        raise ValueError(f"exposures has shape {np.shape(exposures)}, for {len(names)} names")
    loans, labels = scipy.sparse.coo_array(exposures), np.array(list(names), dtype=object)
    return pd.DataFrame(
        {"lender": labels[loans.row], "borrower": labels[loans.col], "amount": loans.data}
    )
