"""A firm without holdings on the dates of a schedule, by quadrature and so without noise.

The survivors' density of log assets lies on an even grid. From date to date it is convolved with
the law of a return, by Fourier transform, since jumps have a simple characteristic function. The
grid is shifted on the way, so that the level at which the firm fails lies between two points. The
rules are those of ``multiperiod/books.py``, and a test holds the two equal.
"""

import math
from dataclasses import field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import STATIC, record
from jaxgreeks.calibration.merton import JumpSize, MertonFirms
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.multiperiod.books import Calendar
from jaxgreeks.multiperiod.estimator import premium_weights

ByFirm = Float[Array, " firms"]

_POINTS = 128  # for each standard deviation of the shortest step in that of the whole time
_MOST_POINTS = 2**14
_REACH = 7  # standard deviations, which the grid covers on either side
_AFTER_PAYING = 3.0  # a payment can leave a firm this far, in logs, below its least debt


@record
class Dates:
    """A schedule, and how a spread is quoted on it.

    Attributes:
        spread: The quotes; ``None`` if default probabilities are matched, or nothing is.
        recovery: That in the spreads; ``None`` for what creditors book.
    """

    schedule: Schedule
    barrier: ByFirm
    spread: ByFirm | None
    recovery: ByFirm | None
    calendar: Calendar = field(metadata=STATIC)


@record
class _Firm:
    """One firm, in today's money.

    Attributes:
        kept: The share of its assets that is left when it fails.
        jumps: For each kind, the number that is expected by the last date, and their size.
    """

    value: Array
    width: Array
    jumps: list[tuple[Array, JumpSize]]
    faces: Float[Array, " classes"]
    barrier: Array
    kept: Array


def _grid(firm: _Firm, calendar: Calendar, level: Array) -> tuple[Array, Array, int]:
    """The lowest log value, the spacing and the number of points."""
    firm, level = jax.lax.stop_gradient((firm, level))
    variance, leap = firm.width**2, 0.0
    for number, size in firm.jumps:
        variance += number * (size.mean**2 + size.deviation**2)
        leap += 3 * (jnp.abs(size.mean) + 2 * size.deviation) + number * jnp.abs(size.mean)
    reach, centre = _REACH * variance**0.5 + variance / 2 + leap, jnp.log(firm.value)
    low, pays_early = centre - reach, min(calendar.due) < calendar.last
    if pays_early:
        least = jnp.where(level > 0, level, firm.value).min()
        low = jnp.minimum(centre, jnp.log(least)) - _AFTER_PAYING - reach
    steps = calendar.dates[-1] / np.diff(calendar.dates, prepend=0).min()
    wanted = _POINTS * max(steps, 64) ** 0.5 * (8 if firm.jumps or pays_early else 1)
    points = min(2 ** math.ceil(math.log2(wanted)), _MOST_POINTS)
    return low, (centre + reach - low) / points, points


def _exponent(firm: _Firm, u: Array) -> Array:
    """The log of ``E[exp(-i u X)]``, for the discounted log return ``X`` up to the last date."""
    exponent = firm.width**2 * (1j * u - u**2) / 2
    for number, (mean, deviation) in firm.jumps:
        jumped = jnp.exp(-1j * u * mean - (u * deviation) ** 2 / 2) - 1
        exponent += number * (jumped + 1j * u * jnp.expm1(mean + deviation**2 / 2))
    return exponent


def _follow(firm: _Firm, calendar: Calendar) -> tuple[Array, Array, Array]:
    """The price of equity; and on each date the chance of failing, and that times the loss."""
    date, due = np.arange(len(calendar.dates))[:, None], np.array(calendar.due)
    owed, bill = (due >= date) @ firm.faces, (due == date) @ firm.faces
    level = jnp.maximum(firm.barrier * owed, bill).at[-1].set(owed[-1])
    low, spacing, points = _grid(firm, calendar, level)
    index, u = jnp.arange(points), 2 * np.pi * jnp.fft.rfftfreq(points, dtype=low.dtype) / spacing
    exponent = _exponent(firm, u)

    def after_paying(mass: Array, left: Array, origin: Array) -> Array:
        """Each point's mass goes to the two points beside what is ``left`` of its assets."""
        place = jnp.log(jnp.maximum(left, jnp.exp(origin + (points / 8) * spacing))) - origin
        below = jnp.floor(place / spacing).astype(int)
        above = mass * (place / spacing - below)
        return (0 * mass).at[below].add(mass - above).at[below + 1].add(above, mode="drop")

    def step(state: tuple[Array, Array], terms: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mass, start), (share, level, owed, bill, is_early) = state, terms
        edge = jnp.log(jnp.where(level > 0, level, jnp.exp(low)))
        cut = jnp.round(jax.lax.stop_gradient(edge - low) / spacing)
        origin = edge - (cut - 0.5) * spacing
        moved = jnp.exp(share * exponent - 1j * u * (start - origin))
        mass = jnp.fft.irfft(jnp.fft.rfft(mass) * moved, points)
        assets = jnp.exp(origin + index * spacing)
        failing, mass = jnp.where(index < cut, mass, 0), jnp.where(index < cut, 0, mass)
        estate = firm.kept * assets
        # The assets are a martingale, so equity is their value today less all that leaves them.
        leaves = jnp.sum(failing * (assets - jnp.maximum(estate - owed, 0))) + bill * mass.sum()
        lost = jnp.sum(failing * jnp.maximum(1 - estate / jnp.where(owed > 0, owed, 1), 0))
        if min(calendar.due) < calendar.last:
            mass = jax.lax.cond(
                is_early, after_paying, lambda x, *_: x, mass, assets - bill, origin
            )
        return (mass, origin), (leaves, failing.sum(), lost)

    shares = jnp.asarray(np.diff(calendar.dates, prepend=0) / calendar.dates[-1], low.dtype)
    early = np.isin(date[:, 0], due[due < calendar.last])
    start = ((index == 0).astype(low.dtype), jnp.log(firm.value))
    by_date = tuple(map(jnp.asarray, (shares, level, owed, bill, early)))
    _, (leaves, failing, lost) = jax.lax.scan(step, start, by_date)
    return firm.value - leaves.sum(), failing, lost


def dated_figures(
    dates: Dates,
    faces: Float[Array, "classes firms"],
    kept: ByFirm,
    rate: Array,
    firms: MertonFirms,
    unknowns: tuple[ByFirm, ByFirm, ByFirm | None],
) -> tuple[ByFirm, ByFirm]:
    """The price of equity, and the spread or else the probability of failure by the last date.

    Args:
        unknowns: The value and the width of the assets, and the expected number of fitted jumps.
    """
    value, width, expected = unknowns
    jumps = [(jnp.asarray(number), size) for number, size in firms.given]
    jumps += [] if expected is None else [(expected, firms.size)]
    each = _Firm(value, width, jumps, faces.T, dates.barrier, kept)
    equity, failing, lost = jax.lax.map(lambda x: _follow(x, dates.calendar), each, batch_size=8)
    if dates.spread is None:
        return equity, failing.sum(axis=1)
    discount, premium = (x[:, 0] for x in premium_weights(dates.calendar, rate))
    lost = lost if dates.recovery is None else (1 - dates.recovery[:, None]) * failing
    alive = 1 - (jnp.cumsum(failing, axis=1) - failing)
    return equity, jnp.sum(lost * discount, axis=1) / jnp.sum(alive * premium, axis=1)
