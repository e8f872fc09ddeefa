"""From design points to the points of an event that are nearest the origin.

For one set of defaults, values are convex in the normals, so the event is a union of convex pieces.
A design point is only a guess at a piece's nearest point: default costs make the margin step, and
the nearest point is then a corner at which several firms fail together. So each guess is carried to
the event by bisection, and refined by supporting hyperplanes (Veinott, 1967)::

    y = argmin |z|  subject to  normal_i . z >= normal_i . point_i  for the boundary points so far

The next boundary point lies between ``y`` and the inside of the event. Every point that is kept is
in the event, and the refinement ends when one is as near as ``y``.

Here points are rows, in NumPy.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from numpy.linalg import norm

from jaxgreeks._base.arrays import epsilon, float_type
from jaxgreeks.risk.reverse_event import Event, cross, first_guesses, inward_normal

_ROUGH, _EXACT = 10, 36  # halvings of a bisection
_MOST_PLANES, _MOST_MISSES = 400, 14  # in one refinement
_MOST_ROUNDS, _BASES = 32, 3
_PAST = 1.001  # how far beyond its design point a trigger is taken
_NEGLIGIBLE = 10.0  # standard deviations beyond the nearest point
_SAME, _DISTINCT = 0.02, 0.2  # gaps between two points, as shares of their distance


def _unit(points: np.ndarray) -> np.ndarray:
    return points / np.maximum(norm(points, axis=-1, keepdims=True), 1e-300)


def _nearest(points: np.ndarray, gap: float, most: int) -> np.ndarray:
    """The ``most`` nearest points, without those within ``gap`` of a nearer one."""
    lengths = norm(points, axis=1)
    kept: list[int] = []
    for i in np.argsort(lengths):
        if len(kept) < most and lengths[i] > 0:  # NaN is left out too
            kept += [i] if np.all(norm(points[kept] - points[i], axis=1) > gap * lengths[i]) else []
    return points[kept]


class _Refinement:
    """The nearest ``point`` so far of one piece of the event, and the planes that bound it."""

    def __init__(self, point: np.ndarray) -> None:
        self.point, self.target, self.done = point, 0 * point, False
        self.normals, self.levels = np.zeros((0, len(point))), np.zeros(0)
        self.inward, self.misses, self.settled = _unit(point), 0, np.inf

    def line(self) -> tuple[np.ndarray, np.ndarray]:
        """The start and step of a line from the planes' nearest point into the event.

        It aims behind ``point``: after each miss less deep, and in turn by its ray and its normal.
        """
        gap, behind = self.point - self.target, self.inward if self.misses % 2 else self.point
        return self.target, gap + norm(gap) / 2**self.misses * _unit(behind)

    def add(self, point: np.ndarray, normal: np.ndarray) -> None:
        """Take in the boundary point on that line."""
        tolerance = epsilon() ** 0.5
        if norm(point) < norm(self.point):
            self.point, self.inward = point, normal
        length = float(norm(self.point))
        normals, levels = np.vstack([self.normals, normal]), np.append(self.levels, normal @ point)
        valid = normals @ self.point >= levels - tolerance * length  # else of another piece
        self.normals, self.levels = normals[valid], np.minimum(levels, normals @ self.point)[valid]
        self.misses += not (valid[-1] and normal @ self.target < levels[-1])
        self.done = self.misses > _MOST_MISSES
        self._aim()
        if norm(self.target) >= length * (1 - tolerance):
            # A plane of another piece may be in the way, so start afresh until nothing is gained.
            self.done = len(self.levels) == 1 or length >= self.settled * (1 - tolerance**0.5)
            self.settled, self.normals, self.levels = length, self.normals[-1:], self.levels[-1:]
            self._aim()

    def _aim(self) -> None:
        """Find the planes' nearest point, by Lawson and Hanson's least-distance programming."""
        from scipy.optimize import nnls

        length = norm(self.point)
        if not len(self.levels):
            self.target = 0 * self.point
            return
        matrix = np.vstack([self.normals.T, self.levels / length])
        weights = nnls(matrix, np.append(0 * self.point, 1), maxiter=100 * len(self.levels))[0]
        self.target = length * (weights @ self.normals) / (1 - matrix[-1] @ weights)
        kept = (weights > 0) | (np.arange(len(weights))[::-1] < 16)
        self.normals, self.levels = self.normals[kept], self.levels[kept]


class EventSearch:
    """The search for one event. Points go to the device in blocks of one ``width``."""

    def __init__(self, event: Event) -> None:
        size = max(event.system.firms, event.law.diffusions)
        self.event, self.width = event, int(np.clip(2**18 // size, 4, 32))
        count = min(event.system.debt.size, int(np.clip(2**18 // size, 4, 256)))
        points = (np.asarray(x, float).T for x in first_guesses(event, count))
        self.guesses, self.crashes = (_nearest(x, _SAME, len(x)) for x in points)

    def _in_blocks(self, function: Callable[..., PyTree], *points: np.ndarray) -> PyTree:
        count, parts = len(points[0]), []
        for first in range(0, count, self.width):
            blocks = [x[first : first + self.width].T.astype(float_type()) for x in points]
            padding = ((0, 0), (0, self.width - blocks[0].shape[1]))
            parts.append(function(self.event, *(np.pad(x, padding) for x in blocks)))
        return jax.tree.map(lambda *x: np.hstack(x, dtype=float).T[:count], *parts)

    def _cross(self, start: np.ndarray, step: np.ndarray, halvings: int) -> Any:
        return self._in_blocks(lambda *line: cross(*line, halvings), start, step)

    def _entries(self, starts: np.ndarray) -> np.ndarray:
        """Points of the event from each start: outwards, down the margin, and in a crash."""
        descent = np.nan_to_num(self._in_blocks(inward_normal, starts, starts))
        steps = np.vstack([_unit(starts), descent, self.crashes.repeat(len(starts), axis=0)])
        return self._cross(np.resize(starts, steps.shape), steps, _ROUGH)[0]

    def _refined(self, points: np.ndarray) -> np.ndarray:
        every = running = [_Refinement(point) for point in points]
        for _ in range(_MOST_PLANES):
            start, step = map(np.array, zip(*(each.line() for each in running), strict=True))
            after, before = self._cross(start, step, _EXACT)
            normals = self._in_blocks(inward_normal, np.nan_to_num(after), before)
            for each, point, normal in zip(running, after, normals, strict=True):
                each.add(point, normal)
            if not (running := [each for each in running if not each.done]):
                break
        return np.array([each.point for each in every])

    def _neighbours(self, point: np.ndarray) -> np.ndarray:
        """``point`` with each trigger that it lacks set off, and each that it has taken back."""
        ways, lengths = _unit(self.guesses), norm(self.guesses, axis=1)
        reached = ways @ point
        wanted = np.where(reached < lengths / _PAST, lengths * _PAST, lengths / 2)
        return point + (wanted - reached)[:, None] * ways

    def run(self, most: int) -> np.ndarray:
        """Up to ``most`` distinct points of the event, the nearest first.

        Each round starts from the neighbours of the best points of the round before.
        """
        bases = np.zeros((1, self.event.law.diffusions))
        found, lengths = bases[:0], [np.inf]
        for _ in range(_MOST_ROUNDS):
            starts = [np.vstack([base, self._neighbours(base)]) for base in bases]
            shares = (self.width, *[self.width // 4] * (len(bases) - 1))
            pairs = zip(starts, shares, strict=True)
            entries = np.vstack([_nearest(self._entries(x), _SAME, share) for x, share in pairs])
            if not len(entries):
                break
            found = _nearest(np.vstack([found, self._refined(entries)]), _DISTINCT, most)
            lengths.append(float(norm(found[0])))
            if lengths[-1] * _PAST > lengths[-2]:
                break
            bases = found[:_BASES]
        return found[norm(found, axis=1) <= lengths[-1] + _NEGLIGIBLE]
