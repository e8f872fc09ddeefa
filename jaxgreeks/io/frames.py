"""Results as labelled DataFrames."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import fields
from typing import Any

import jax
import numpy as np
import pandas as pd
import scipy

from jaxgreeks._base.types import Numbers, ScipySparse
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.results import (
    Claims,
    Clearing,
    DatedGreeks,
    Estimate,
    Greeks,
    SecondOrderGreeks,
    SystemTotals,
    TermStructure,
)
from jaxgreeks.risk.links import Link, LinkImportance
from jaxgreeks.risk.transmission import Transmission

_Columns = dict[str, np.ndarray]  # rows on the first axis; a matrix gives a column for each asset
_CLAIMS = ("equity", "debt", "value")
_BATCH = "the result holds a batch of scenarios; make a table of one at a time"


def _index(names: Sequence[str] | None, size: int) -> pd.Index:
    if names is not None and len(names) != size:
        raise ValueError(f"names has {len(names)} entries, but the result has {size} firms")
    return pd.Index(range(size) if names is None else list(names), name="name")


def _ranks(field: str, values: np.ndarray) -> _Columns:
    if values.ndim != 2:
        return {}
    return {f"{field}_{k}": rank for k, rank in enumerate(values, 1)}


def _claims(result: Claims | Clearing | DatedGreeks | TermStructure, prefix: str = "") -> _Columns:
    """The ``equity``, ``debt`` and ``value`` of any result that has them, with ranks summed."""
    columns = {prefix + claim: getattr(result, claim) for claim in _CLAIMS}
    if result.debt.ndim > result.equity.ndim:
        columns[prefix + "debt"] = result.debt.sum(axis=0)
    return columns


def _with_errors(columns_of: Callable[[Any], _Columns], result: Any) -> _Columns:
    """The columns of a result, each followed by the same column of its ``stderr``."""
    errors, columns = columns_of(result.stderr), {}
    for name, values in columns_of(result).items():
        columns[name] = values
        columns[f"{name}_stderr"] = errors[name]
    return columns


def _price_columns(result: Claims) -> _Columns:
    if result.equity.ndim > 1:
        raise ValueError(
            "the claims hold a batch or a matrix; make a table of one scenario at a time, and "
            "label a matrix such as result.delta.equity with matrix_frame"
        )
    return _claims(result) | _ranks("debt", np.asarray(result.debt))


def _clearing_columns(result: Clearing) -> _Columns:
    if result.equity.ndim != 1:
        raise ValueError(_BATCH)
    columns = _claims(result)
    columns["solvent"] = np.asarray(result.solvent)
    columns["deadweight_loss"] = np.asarray(result.deadweight_loss)
    return columns | _ranks("debt", np.asarray(result.debt))


def _slopes(result: Greeks | TermStructure, firms: tuple[int, ...]) -> _Columns:
    """Delta and vega. Totals have one entry for each asset, so they may not fit the rows."""
    if result.delta is None or result.vega is None:
        return {}
    if result.delta.value.ndim == 2:
        return _claims(result.delta, "delta_") | _claims(result.vega, "vega_")
    if result.delta.value.shape != firms:
        return {}
    return {
        "total_delta": np.asarray(result.delta.value),
        "total_vega": np.asarray(result.vega.value),
    }


def _greeks_columns(result: Greeks) -> _Columns:
    if result.price.equity.ndim > 1:
        raise ValueError(_BATCH)
    ranked = result.price.debt.ndim == 2
    columns = _claims(result.price)
    del columns["value"]
    columns["default_probability"] = np.asarray(result.default_probability)
    if not ranked:
        columns["spread"] = np.asarray(result.spread)
    columns |= _slopes(result, result.price.equity.shape)
    columns["deadweight_loss"] = np.asarray(result.deadweight_loss)
    if ranked:
        for k in range(len(result.spread)):
            columns[f"debt_{k + 1}"] = np.asarray(result.price.debt[k])
            columns[f"spread_{k + 1}"] = np.asarray(result.spread[k])
    if result.delta.value.ndim == 2:
        columns |= _claims(result.rho, "rho_") | _claims(result.theta, "theta_")
    return columns


def _second_order_columns(result: SecondOrderGreeks) -> _Columns:
    columns: _Columns = {}
    for greek in ("gamma", "vanna", "volga"):
        columns |= _claims(getattr(result, greek), f"{greek}_")
    return columns


def _dated_columns(result: TermStructure) -> _Columns:
    if result.equity.ndim != 1:
        raise ValueError(_BATCH)
    columns = _claims(result)
    columns["deadweight_loss"] = np.asarray(result.deadweight_loss)
    for curve in ("default_probability", "cds_spread"):
        for date, values in zip(result.dates, getattr(result, curve), strict=True):
            columns[f"{curve}_{date:.12g}"] = values
    columns |= _slopes(result, result.equity.shape)
    return columns | _ranks("debt", np.asarray(result.debt))


def _columns(result: Printed) -> _Columns:
    if isinstance(result, Claims):
        return _price_columns(result)
    if isinstance(result, Clearing):
        return _clearing_columns(result)
    if isinstance(result, Greeks):
        return _with_errors(_greeks_columns, result)
    if isinstance(result, SecondOrderGreeks):
        return _with_errors(_second_order_columns, result)
    if isinstance(result, TermStructure):
        return _with_errors(_dated_columns, result)
    if isinstance(result, Estimate):
        return {"mean": np.asarray(result.mean), "mean_stderr": np.asarray(result.stderr)}
    if isinstance(result, SystemTotals):
        return {field.name: getattr(result, field.name) for field in fields(result)}
    if hasattr(result, "_columns"):
        return result._columns()
    raise TypeError(f"cannot make a table of firms from {type(result).__name__}")


def _flat(columns: _Columns, names: Sequence[str] | None) -> _Columns:
    """Each matrix as one column for each of its own, as in ``delta_debt_Alder_stderr``."""
    flat = {}
    for key, given in columns.items():
        values = np.atleast_1d(given)
        if values.ndim > 2:
            raise ValueError(_BATCH)
        if values.ndim == 1:
            flat[key] = values
            continue
        stem = key.removesuffix("_stderr")
        labels: Iterable[object] = range(values.shape[1])
        if names is not None and len(set(names)) == values.shape[1]:
            labels = names
        for label, column in zip(labels, values.T, strict=True):
            flat[f"{stem}_{label}{key.removeprefix(stem)}"] = column
    return flat


def _links_frame(links: Sequence[tuple], names: Sequence[str] | None) -> pd.DataFrame:
    frame = pd.DataFrame(links)
    if names is not None and links:
        needed = frame[["holder", "issuer"]].to_numpy().max() + 1
        if len(names) < needed:
            raise ValueError(
                f"names has {len(names)} entries, but there are at least {needed} firms"
            )
        for end in ("holder", "issuer"):
            frame[end] = np.array(list(names), dtype=object)[frame[end]]
    return frame


def to_frame(result: Printed | Sequence[tuple], names: Sequence[str] | None = None) -> pd.DataFrame:
    """Any result as a table, with one row for each firm and errors in columns ``..._stderr``.

    A matrix gives a column for each asset, as in ``delta_debt_Alder``; they are numbered unless
    there are as many assets as ``names``. A curve gives one for each date, as in
    ``cds_spread_0.5``. With ranks, ``debt`` is their sum and its standard error an upper bound.
    Figures that do not fit the rows are left out, such as the total Delta in a few shared assets.

    Results that are not about firms have a row for each of their own items: assets, instruments,
    paths or holdings.

    Examples:
        >>> import jaxgreeks as jg
        >>> cleared = jg.clear(jg.Network(debt=[1.0, 1.0]), [0.5, 3.0])
        >>> print(jg.io.to_frame(cleared, ["Alder", "Birch"]).loc["Birch", "equity"])
        2.0
    """
    if isinstance(result, LinkImportance):
        return _links_frame(result.top(None), names)
    if isinstance(result, list) and all(isinstance(x, Link | Transmission) for x in result):
        return _links_frame(result, names)
    if not isinstance(result, Printed):
        raise TypeError(f"cannot make a table of firms from {type(result).__name__}")
    frame = pd.DataFrame(_flat(_columns(jax.device_get(result)), names))
    return frame.set_axis(_index(names, len(frame)))


def matrix_frame(matrix: Numbers, names: Sequence[str]) -> pd.DataFrame:
    """A ``[firms, firms]`` matrix, such as ``greeks(...).delta.equity``, with labels."""
    matrix = np.asarray(by_name(matrix, "matrix", *[tuple(map(str, names))] * 2))
    if matrix.shape != (len(names),) * 2:
        raise ValueError(f"the matrix has shape {matrix.shape}, but there are {len(names)} names")
    return pd.DataFrame(matrix, _index(names, len(matrix)), list(names))


def loans_frame(exposures: Numbers | ScipySparse, names: Sequence[str]) -> pd.DataFrame:
    """A matrix of amounts, with lenders in rows, as the list ``lender, borrower, amount``."""
    exposures = by_name(exposures, "exposures", *[tuple(map(str, names))] * 2)
    if np.shape(exposures) != (len(names),) * 2:
        raise ValueError(f"exposures has shape {np.shape(exposures)}, for {len(names)} names")
    loans, labels = scipy.sparse.coo_array(exposures), np.array(list(names), dtype=object)
    return pd.DataFrame(
        {"lender": labels[loans.row], "borrower": labels[loans.col], "amount": loans.data}
    )
