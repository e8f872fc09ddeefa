"""Clear the books on each date, and move the cash.

With external assets ``A``, each class's unpaid face ``O``, their sum ``L`` and ``bill`` due now::

    H        = sum_c Md[c] B[c] + Ms E
    receipts = sum_(c due now) Md[c] (O[c] unless failed)
    failed   = estate  or  A + H < barrier L  or  A + receipts < bill
    W        = A + H,  or  alpha A + beta H on failing,  or  A + beta H for an estate
    B[c]     = O[c] unless failed, else its part of W by rank;    E = max(W - L, 0)

A firm that has failed is an estate: its assets are cash, and claims on it wait for the last date.
There, the barrier is 1 and there is no bill. No failure helps another firm, so iteration from above
finds the solution with the fewest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxgreeks._base import planner
from jaxgreeks._base.arrays import Block, epsilon, record, take
from jaxgreeks._base.guards import batch_max
from jaxgreeks.clearing.equation import waterfall
from jaxgreeks.clearing.system import ByFirm, System

_MOST_STEPS = 100_000
_FEW_FIRMS = 32  # up to here, sorting the paths costs as much as clearing them
_TILE = 128  # paths
_LOOSER = 1e6  # before the last date, values decide only who fails, and later dates refine them


@dataclass(frozen=True)
class Calendar:
    """The dates, and for each class of debt the index of its due date and its rank."""

    dates: tuple[float, ...]
    due: tuple[int, ...]
    rank: tuple[int, ...]

    @property
    def last(self) -> int:
        return len(self.dates) - 1

    def faces(self, system: System, rate: Array) -> Float[Array, "classes firms 1"]:
        """Nominal debt in today's money."""
        due = jnp.asarray(np.take(self.dates, self.due), system.debt.dtype)
        return system.debt * jnp.exp(-rate * due)[:, None, None]


@record
class Books:
    """The firms on each path, after a date.

    Attributes:
        worth: ``W`` less the bill that was paid; NaN if the clearing did not converge.
        failure: The index of the date of failure, or the number of dates.
        severity: The loss given default, as booked on that date.
        lost: What default costs have destroyed.
    """

    assets: Block
    worth: Block
    failure: Int[Array, "firms paths"]
    severity: Block
    lost: Block


class _Trial(NamedTuple):
    failed: Bool[Array, "firms paths"]
    worth: Block
    holdings: Block
    receipts: Block


def _unpaid(calendar: Calendar, faces: Array, since: Array) -> list[Array]:
    """The faces that were not due before the date ``since``."""
    pairs = zip(faces, calendar.due, strict=True)
    return [face if due == calendar.last else face * (due >= since) for face, due in pairs]


def _claims(calendar: Calendar, owed: list[Array], failed: Array, worth: Block) -> list[Block]:
    """``E``, then ``B`` for each class. Within a rank, classes share in proportion."""
    ranks = sorted(set(calendar.rank))
    members = [[c for c, own in enumerate(calendar.rank) if own == rank] for rank in ranks]
    totals = [sum((owed[c] for c in peers[1:]), owed[peers[0]]) for peers in members]
    # A firm that has not failed pays in full, whatever it is worth today.
    equity, *by_rank = waterfall(totals, worth, ceiling=jnp.where(failed, -jnp.inf, jnp.inf))
    paid = {}
    for peers, total, funds in zip(members, totals, by_rank, strict=True):
        for c in peers:
            paid[c] = funds * (owed[c] / jnp.where(total > 0, total, 1)) if peers[1:] else funds
    equity = jnp.where(jnp.isnan(worth), worth, equity)  # the mark of a failed solve must travel
    return [equity, *(paid[c] for c in range(len(owed)))]


def _clear(
    system: System, calendar: Calendar, faces: Array, barrier: ByFirm, books: Books, date: Array
) -> Books:
    """One date, after the assets have moved."""
    assets, estate, last = books.assets, books.failure < date, date == calendar.last
    owed = _unpaid(calendar, faces, jnp.minimum(books.failure, date))
    total, slack = sum(owed[1:], owed[0]), 1 - 8 * epsilon()
    early = {
        c: faces[c] * (date == due) for c, due in enumerate(calendar.due) if due < calendar.last
    }
    bill, floor = sum(early.values()), total * jnp.where(last, 1, barrier)
    alpha, beta = system.recovery or (1.0, 1.0)
    kept = jnp.where(estate, 1, alpha) * assets
    tolerance = jnp.where(last, 1, min(_LOOSER, 1e-5 / epsilon())) * system.tolerances[0]
    paying = [
        (m, early[c - 1])
        for c, m in zip(system.held, system.holdings, strict=True)
        if c - 1 in early
    ]

    def improve(state: tuple[_Trial, Array, Array, Array]) -> tuple[_Trial, Array, Array, Array]:
        old, testing, active, steps = state
        holdings = system.income(_claims(calendar, owed, old.failed, old.worth))
        receipts = sum((matrix @ (due * ~old.failed) for matrix, due in paying), old.receipts * 0)
        short = (assets + holdings < floor * slack) | (assets + receipts < bill * slack)
        failed = old.failed | (testing & short)
        worth = jnp.where(failed, kept + beta * holdings, assets + holdings)
        moves = jnp.abs(worth - old.worth) > tolerance * (worth + total)
        # Unless shares are held, the worth of a living firm reaches nobody.
        moving = (
            (failed != old.failed) | (moves if system.equity_is_held else moves & failed)
        ).any(0)
        # A path that has settled stays, so that it does not depend on the others in its block.
        new = _Trial(failed, worth, holdings, receipts)
        new = jax.tree.map(partial(jnp.where, active), new, old)
        return new, testing | ~moving, active & (moving | ~testing), steps + 1

    # Holdings only fall from date to date, so the last ones are a start from above. Shares can
    # rise, and with them the values must settle before any firm is tested.
    sure = ~estate & (books.worth < floor * (1 - 1000 * epsilon())) & (not system.equity_is_held)
    worth = jnp.where(sure, kept + beta * (books.worth - assets), books.worth)
    start, every = _Trial(estate | sure, worth, 0 * assets, 0 * assets), ~jnp.isnan(books.worth[0])
    (failed, worth, holdings, receipts), _, moving, _ = jax.lax.while_loop(
        lambda state: batch_max(state[2].any()) & (state[3] < _MOST_STEPS),
        improve,
        (start, every & (not system.equity_is_held), every, jnp.array(0)),
    )
    fresh, collected = failed & ~estate, jnp.where(last, holdings, receipts)
    severity = jnp.maximum(1 - worth / jnp.where(total > 0, total, 1), 0)
    return Books(
        assets=jnp.where(failed, kept + beta * receipts, jnp.maximum(assets + receipts - bill, 0)),
        worth=jnp.where(moving | jnp.isnan(books.worth), jnp.nan, worth - bill * ~failed),
        failure=jnp.where(fresh, date, books.failure),
        severity=jnp.where(fresh, severity, books.severity),
        lost=books.lost + jnp.where(failed, assets - kept + (1 - beta) * collected, 0),
    )


def _by_tiles(clear: Callable[[Books], Books], rows: Books, urgency: Array, width: int) -> Books:
    """Clear the paths whose ``urgency`` is not 0, with the like ones together.

    Args:
        rows: The books with a row for each path.
    """
    paths = len(urgency)
    order = jnp.pad(jnp.argsort(-urgency), (0, -paths % width), mode="edge")

    def tile(k: Array, new: Books) -> Books:
        chosen = jax.lax.dynamic_slice_in_dim(order, k * width, width)
        cleared = clear(jax.tree.map(lambda x: take(x, chosen).T, new))
        chosen = jnp.where(urgency[chosen] > 0, chosen, paths)
        return jax.tree.map(lambda x, y: x.at[chosen].set(y.T, mode="drop"), new, cleared)

    return jax.lax.fori_loop(0, -(-batch_max(jnp.count_nonzero(urgency)) // width), tile, rows)


def _urgency(
    system: System, calendar: Calendar, faces: Array, barrier: ByFirm, rows: Books, date: Array
) -> Array:
    """Unless shares are held or a debt is due, nothing happens until a firm meets its barrier."""
    floor = barrier * sum(_unpaid(calendar, faces, date))
    always = system.equity_is_held | (date == jnp.array([*calendar.due, calendar.last])).any()
    return jnp.sum((rows.failure >= date) & (rows.worth < floor.T), axis=1) + always


def clear_date(
    system: System, calendar: Calendar, faces: Array, barrier: ByFirm, books: Books, date: Array
) -> Books:
    """One date, after the assets have moved. In a wide block, quiet paths are passed over."""
    clear = partial(_clear, system, calendar, faces, barrier, date=date)
    if books.worth.shape[1] < 4 * _TILE or not planner.hardware().cpu:
        return clear(books)
    rows = jax.tree.map(jnp.transpose, books)
    urgency = _urgency(system, calendar, faces, barrier, rows, date)
    urgency += (urgency > 0) * jnp.sum(rows.failure < date, axis=1)  # estates take further rounds
    return jax.tree.map(jnp.transpose, _by_tiles(clear, rows, urgency, _TILE))


def opening(system: System, calendar: Calendar, faces: Array, external: Block) -> Books:
    """Today's books, on as many paths as the firms' ``external`` assets have."""
    zero = jnp.zeros_like(external)
    worth = external + system.income([jnp.zeros_like(faces[0]), *faces])
    return Books(external, worth, jnp.full(zero.shape, len(calendar.dates), jnp.int32), zero, zero)


def paid_out(calendar: Calendar, faces: Array, books: Books) -> list[Block]:
    """After the last date, all that equity and each class of debt were paid."""
    owed = _unpaid(calendar, faces, jnp.minimum(books.failure, calendar.last))
    equity, *debts = _claims(calendar, owed, books.failure <= calendar.last, books.worth)
    return [equity, *(f - o + b for f, o, b in zip(faces, owed, debts, strict=True))]


def follow(
    system: System,
    calendar: Calendar,
    faces: Array,
    barrier: ByFirm,
    external: ByFirm,
    changes: Float[Array, "dates firms paths"],
) -> tuple[Books, list[Block], Block]:
    """The last books, all that equity and each class of debt were paid, and the assets' gains.

    Args:
        external: The firms' external assets today.
        changes: Their relative change up to each date.
    """

    firms, paths = changes.shape[1:]
    tile = planner.paths_in_tile(firms, paths)
    width = tile // 2 if tile < paths and firms > _FEW_FIRMS else paths
    # Tiles take whole paths, so meanwhile the paths are rows.
    turn = partial(jax.tree.map, jnp.matrix_transpose) if width < paths else lambda x: x

    def advance(state: tuple[Books, Block], step: tuple[Array, Block]) -> tuple[tuple, None]:
        (books, gains), (date, change) = state, step
        living = books.failure >= date
        gain = jnp.where(living, books.assets * change, 0)
        books = replace(books, assets=books.assets + gain, worth=books.worth + gain)
        clear = partial(_clear, system, calendar, faces, barrier, date=date)
        if width == paths:
            return (clear(books), gains + gain), None
        urgency = _urgency(system, calendar, faces, barrier, books, date)
        return (_by_tiles(clear, books, urgency, width), gains + gain), None

    zero, dates = jnp.zeros_like(changes[0]), jnp.arange(len(changes), dtype=jnp.int32)
    first = opening(system, calendar, faces, external + zero)
    start = turn((replace(first, worth=first.worth + 0 * barrier), zero))  # NaN if that is unusable
    books, gains = turn(jax.lax.scan(advance, start, (dates, turn(changes)))[0])
    return books, paid_out(calendar, faces, books), gains
