"""Numbers as text, without rounding noise; and the unit and the rows that are shown."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from jaxgreeks._base.types import Numbers

ERRORS = "± is one standard error, left out if it is below the last digit."
_ROUNDING = 1e-11  # relative to the amounts that a result was computed from
_MOST_DECIMALS = 8
_rows: ContextVar[int | None] = ContextVar("rows", default=None)
_unit: ContextVar[str] = ContextVar("unit", default="")


@contextmanager
def _setting(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def limited(rows: int | None) -> AbstractContextManager[None]:
    """Within this block, tables show their first ``rows`` rows, or all."""
    return _setting(_rows, rows)


def amounts_in(name: str | None) -> AbstractContextManager[None]:
    """Within this block, amounts of money are labelled with the unit ``name``."""
    return _setting(_unit, printable(name or "").strip())


def unit() -> str:
    """The unit of money now; empty if none was given."""
    return _unit.get()


def limit() -> int | None:
    """How many rows a table shows now; ``None`` for all."""
    return _rows.get()


def printable(text: str) -> str:
    """``text`` with a space for each control character."""
    return "".join(c if c.isprintable() else " " for c in text)


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values[np.isfinite(values)]), initial=0))


def denoised(values: Numbers, size: float = 0) -> np.ndarray:
    """``values`` with 0 for what is only rounding beside their largest, or beside ``size``."""
    values = np.atleast_1d(np.asarray(values, float))
    return np.where(np.abs(values) < _ROUNDING * max(size, _largest(values)), 0.0, values)


def _prepared(values: Numbers, decimals: int | None, size: float) -> tuple[np.ndarray, int]:
    """The values, and ``decimals`` or the places that show their largest to five digits."""
    if decimals is not None:
        return denoised(values, max(size, 1)), decimals
    largest = _largest(values := denoised(values, size))
    return values, max(4 - math.floor(math.log10(largest)), 0) if largest else 0


def _number(value: float, decimals: int, digits: int = 5) -> str:
    if not math.isfinite(value):
        return "-" if math.isnan(value) else str(value)
    if decimals > _MOST_DECIMALS or abs(value) >= 1e13:
        return f"{value:.{digits - 1}e}" if value else "0"
    if value and round(value, decimals) == 0:
        return f"{'<' if value > 0 else '>-'}{10.0**-decimals:.{decimals}f}"
    return f"{value:z,.{decimals}f}"


def amounts(values: Numbers, decimals: int | None = None, size: float = 0) -> list[str]:
    """A column of numbers with one number of decimals; one too small for them reads ``<0.01``.

    Args:
        size: How large the amounts behind the values are, which tells what is only rounding.
    """
    values, places = _prepared(values, decimals, size)
    return [_number(value, places) for value in values]


def estimates(
    values: Numbers, errors: Numbers, decimals: int | None = None, size: float = 0
) -> list[str]:
    """A column of ``value ±error``, aligned at the sign; see :data:`ERRORS` and :func:`amounts`."""
    values, places = _prepared(values, decimals, size)
    errors = np.nan_to_num(denoised(errors, max(size, _largest(values))), nan=0, posinf=np.inf)
    if decimals is None and len(values):  # no more digits than two of the leading value's error
        leading = errors[np.argmax(np.abs(np.nan_to_num(values)))] if values.any() else errors.max()
        if 0 < leading < np.inf:
            needed = max(1 - math.floor(math.log10(leading)), 0)
            places = min(places, needed) if values.any() else needed
    unseen = 0.5 * 10.0**-places
    values = np.where(np.abs(values) < np.minimum(unseen, 2 * errors), 0.0, values)
    spreads = [f" ±{_number(error, places, 1)}" if error > unseen else "" for error in errors]
    width = max(map(len, spreads), default=0)
    return [
        _number(value, places) + spread.ljust(width)
        for value, spread in zip(values, spreads, strict=True)
    ]


def figure(value: Numbers, error: Numbers = 0, decimals: int | None = None, size: float = 0) -> str:
    """One number, with its error if it has one, for a sentence."""
    return estimates(value, error, decimals, size)[0]


def money(value: Numbers, error: Numbers = 0, size: float = 0) -> str:
    """The same for an amount, with its unit."""
    return f"{figure(value, error, size=size)} {unit()}".rstrip()


def first_of(names: Sequence[str], width: int = 24) -> str:
    """As many of the first four names as fit in ``width``, or the start of the first."""
    lists = (", ".join(map(str, names[:count])) for count in (4, 3, 2, 1))
    return next((x for x in lists if len(x) <= width), f"{names[0]!s:.{width - 1}}…")
