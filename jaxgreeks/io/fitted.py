"""A fitted table of firms: the terms of the fit that it carries, written and read back.

A table is a fitted one if it has the column ``fitted``. In any other, a column ``rate`` or
``maturity`` is more likely to describe the firm's own borrowing, and is not used.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgreeks._base.arrays import is_traced
from jaxgreeks._base.messages import notice, some
from jaxgreeks._base.types import Numbers
from jaxgreeks._base.unstated import Unstated
from jaxgreeks.io.frames import to_frame
from jaxgreeks.io.law import JUMP_FIELDS
from jaxgreeks.io.layouts.table import Table
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import jump_kinds
from jaxgreeks.model.network import Network, claim_holdings
from jaxgreeks.model.sparse import SparseMatrix

if TYPE_CHECKING:  # the package would load SciPy's solvers
    from jaxgreeks.calibration.result import Calibration

FORMAT_VERSION = 1
_UNCERTAIN = 0.05  # of a volatility; such an error moves a small default probability by a third


def _claims_held(network: Network) -> np.ndarray:
    """The sum of each firm's shares in others' claims, by which holdings are recognised."""
    total = np.zeros(network.n_firms)
    for held in claim_holdings(network):
        if held is not None:
            matrix = held.to_scipy() if isinstance(held, SparseMatrix) else np.asarray(held)
            total += np.ravel(matrix.sum(axis=1))
    return total


def fitted_frame(result: "Calibration", network: Network, **given: Any) -> pd.DataFrame:
    """A calibration with all that it took as given, as a table of firms for the other commands.

    Args:
        given: Terms that are in neither the market nor the network; ``None`` is left out.
    """
    frame, market = to_frame(result, network.names), result.market
    for rank, debt in enumerate(np.atleast_2d(network.debt), 1):
        frame.insert(rank, "debt" if network.debt.ndim == 1 else f"debt_{rank}", debt)
    if network.recovery_external is not None:  # these stand right after the first errors
        place = list(frame).index("equity_volatility_error") + 1
        for key in ("recovery_interbank", "recovery_external"):
            frame.insert(place, key, np.asarray(getattr(network, key)))
    for kind in jump_kinds(market):
        stem = "crash" if kind.common else "jump"
        given |= {f"{stem}_{name}": getattr(kind, name) for name in JUMP_FIELDS}
    correlation = 0.0 if market.correlation is None else market.correlation
    if isinstance(correlation, Factors):
        given |= {f"loading_{k}": x for k, x in enumerate(np.asarray(correlation.loadings).T, 1)}
    given |= {"rate": market.rate, "maturity": market.maturity}
    given |= {"claims_held": _claims_held(network), "fit_format": FORMAT_VERSION}
    if not isinstance(correlation, Factors):
        rows = enumerate(np.asarray(correlation), 1) if np.ndim(correlation) else ()
        given |= {f"correlation_{k}": row for k, row in rows} or {"correlation": correlation}
    new = {key: np.asarray(x) for key, x in given.items() if x is not None and key not in frame}
    return frame.join(pd.DataFrame(new, frame.index))


def usable(table: Table) -> Table:
    """``table`` without the firms that a partial fit left blank, if its format is known."""
    if (version := _stated(table, "fit_format")) not in (None, FORMAT_VERSION):
        raise ValueError(
            f"{table.grid.source} has format version {version:g}, and this release reads "
            f"{FORMAT_VERSION}; upgrade jaxgreeks"
        )
    if "fitted" not in table or "external_assets" not in table:
        return table
    unfitted = np.array([cell.lower() in ("false", "0") for cell in table.text("fitted")])
    blank = unfitted & np.isnan(table.written("external_assets", may_be_empty=True)[0])
    if blank.all():
        raise ValueError(f"{table.grid.source}: no firm was fitted")
    if blank.any():
        left = some(table.text("name")[blank], 10)
        notice(f"{table.grid.source}: left out what was not fitted: {left}")
    return table.take(~blank)


def point_out_errors(table: Table) -> None:
    """Give a notice if the fit's own errors are large enough to matter to results."""
    if "volatility_stderr" not in table or "volatility" not in table:
        return
    error, volatility = (
        table.written(name, may_be_empty=True)[0] for name in ("volatility_stderr", "volatility")
    )
    if (uncertain := error > _UNCERTAIN * volatility).any():
        worst = np.max(error[uncertain] / volatility[uncertain])
        notice(
            f"{table.grid.source}: the fitted volatility of {some(table.text('name')[uncertain])} "
            f"is uncertain by up to {worst:.0%} of itself. The standard errors of results are "
            "those of the simulation alone, and leave that out"
        )


def _overrides(table: Table, name: str, fitted: str) -> None:
    notice(
        f"{table.grid.source} was fitted with {fitted}; the given {name} replaces that, so the "
        "results need not match what was observed"
    )


def _stated(table: Table, name: str) -> float | None:
    """The one value of a column."""
    if name not in table:
        return None
    values = table.numbers(name, low=-np.inf)
    table.refuse(name, values != values[0], f"differs from the first firm's {values[0]:g}")
    return float(values[0])


def _same(given: Any, stated: Any) -> bool:
    if isinstance(given, Factors) or np.shape(given) not in ((), np.shape(stated)):
        return False
    return bool(np.allclose(given, stated, 1e-9, 1e-12))


def term(table: Table, name: str, given: Numbers | None) -> Any:
    """``given``, with a notice if it overrides the fit; by default the value of the fit."""
    stated = _stated(table, name)
    if stated is None:
        return float(given) if isinstance(given, Unstated) else given
    if given is None or isinstance(given, Unstated):
        return stated
    if not is_traced(given) and not _same(given, stated):
        _overrides(table, name, f"the {name} {stated:g}")
    return given


def correlation(table: Table, given: Any) -> Any:
    """The same for a correlation, which may be a matrix in ``correlation_1``, ``_2`` and so on.

    A firm's own column is the one in which it has 1, so rows may be sorted or removed.
    """
    columns = [key for key in table.columns if key.startswith("correlation_")]
    if not columns:
        return term(table, "correlation", given)
    values = np.column_stack([table.numbers(x, -np.inf, may_be_empty=True) for x in columns])
    matrix = values[:, np.nan_to_num(values).argmax(axis=1)]
    broken = ~np.isclose(matrix.diagonal(), 1) | np.isnan(matrix).any(axis=1)
    table.refuse("name", broken, "lacks a part of its row of the correlation matrix")
    if given is not None and not _same(given, matrix):
        _overrides(table, "correlation", "a correlation matrix")
    return matrix if given is None else given


def point_out_override(table: Table, name: str, given: Numbers | None) -> None:
    """Give a notice if ``given`` takes the place of a column, or adds to what a fit assumed."""
    if name in table:
        if "fitted" not in table or not _same(given, table.written(name, may_be_empty=True)[0]):
            notice(f"{table.grid.source}: the given {name} replaces the column of that name")
    elif "rate" in table and name.startswith("recovery") and not _same(given, 1):
        _overrides(table, name, "no default costs")
    elif "rate" in table and name.endswith("_intensity") and not _same(given, 0):
        _overrides(table, name, f"no {name.removesuffix('_intensity')}")


def check_holdings(table: Table, network: Network) -> None:
    """Give a notice if the holdings are not those of the fit."""
    if "claims_held" in table:
        stated = table.numbers("claims_held")
        if not np.allclose(_claims_held(network), stated, 1e-6, 1e-12):
            used = "other holdings; give the same --holdings" if stated.any() else "no holdings"
            notice(
                f"{table.grid.source} was fitted with {used}. Its external assets leave out just "
                "the holdings of the fit, so the results do not match what was observed"
            )
