"""When debts fall due, and when firms are tested for failure."""

import math
from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import as_floats, is_traced, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.labels import labels_of
from jaxgreeks.model.periods import years

MOST_DATES = 4000
SAME_DATE = 1e-6  # the relative gap up to which two times are one


def _known(values: Numbers, argument: str) -> np.ndarray:
    if is_traced(values):
        raise NotImplementedError(
            f"a schedule's {argument} must be known before compilation, and have no derivative"
        )
    values = np.atleast_1d(as_floats(values, argument))
    if values.ndim > 1 or not values.size or not np.isfinite(values).all():
        raise ValueError(f"{argument} must be a list of one or more finite numbers")
    return values


class Schedule(eqx.Module):
    """The dates on which debts are paid and firms can fail, for :func:`term_structure`.

    Each row of the network's ``debt`` is a class of debt, with a due date and a rank.

    Args:
        dates: Years from today, rising. The last is the market's maturity.
        barrier: Before the last date, a firm fails if its assets are below this multiple of its
            debt, or if it cannot pay what is due. 1 closes it at zero net worth, 1.03 at about 3%
            capital, and 0 never. One number, or one for each firm.
        due: For each class, the one of ``dates`` on which it is paid; by default the last.
        rank: For each class, 0 for the most senior. Classes may share a rank. By default the rows
            are ranks, from the senior down.
    """

    dates: tuple[float, ...] = eqx.field(static=True)
    barrier: Float[Array, "*firms"]
    due: tuple[float, ...] | None = eqx.field(static=True)
    rank: tuple[int, ...] | None = eqx.field(static=True)
    _labels: tuple[str, ...] | None = eqx.field(static=True, init=False, repr=False)

    def __init__(
        self,
        dates: Numbers,
        barrier: Numbers = 1.0,
        due: Numbers | None = None,
        rank: Numbers | None = None,
    ) -> None:
        dates = _known(dates, "dates")
        if len(dates) > MOST_DATES:
            raise ValueError(f"there are {len(dates):,} dates; the limit is {MOST_DATES:,}")
        if dates[0] <= 0:
            raise ValueError(
                f"the first date is {dates[0]:g}; dates must be positive years from today"
            )
        for k in np.flatnonzero(np.diff(dates) <= SAME_DATE * dates[1:]):
            raise ValueError(
                f"the dates are out of order: {dates[k + 1]:g} follows {dates[k]:g}; they must be "
                "strictly increasing"
            )
        self.dates, self._labels = tuple(dates.tolist()), labels_of(barrier)
        barrier = as_floats(barrier, "barrier")
        if barrier.ndim > 1:
            raise ValueError(
                f"barrier must be one number or have shape [firms], not {barrier.shape}"
            )
        validation.check_range(barrier, "barrier", validation.firm_label(self._labels))
        self.barrier, self.due, self.rank = to_device(barrier), None, None
        if due is not None:
            due = _known(due, "due")
            nearest = dates[np.abs(due[:, None] - dates).argmin(axis=1)]
            for time in due[np.abs(due - nearest) > SAME_DATE * nearest]:
                raise ValueError(f"the due date {time:g} is not among the dates; add it to them")
            self.due = tuple(nearest.tolist())
        if rank is not None:
            rank = _known(rank, "rank")
            if np.any((rank < 0) | (rank % 1 != 0)):
                raise ValueError(f"rank must be whole numbers from 0, not {rank.tolist()}")
            self.rank = tuple(rank.astype(int).tolist())


def monitored(step: str | float, due: np.ndarray | Sequence[float]) -> list[float]:
    """The ``due`` dates, and between them one after every ``step``, such as ``"1m"``."""
    length, fixed = years(step, "the time between two dates"), np.unique(due)
    if fixed[-1] / length > MOST_DATES:
        raise ValueError(
            f"a date every {step} for {fixed[-1]:g} years is more than the limit of {MOST_DATES:,}"
        )
    regular = length * np.arange(1, math.ceil(fixed[-1] / length))
    apart = np.abs(regular[:, None] - fixed).min(axis=1) > length / 10
    return np.union1d(regular[apart], fixed).tolist()
