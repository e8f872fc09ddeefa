"""Gandy and Veraart's Gibbs sampler for loans with given totals, on many cycles at once.

A step adds ``+x, -x, +x, ...`` around a cycle of ``k`` lenders and ``k`` borrowers, which keeps all
totals. With one mean for all loans, ``x`` is uniform on its feasible interval, with the interval's
length as weight; or it is at an end, where a loan vanishes, with that loan's weight

    absence = mean_loan * (1 - probability) / probability.

An end at which several loans vanish together has no measure in common with the others. The model
prefers it outright, so with tied totals it draws only networks that fall apart into groups.
"""

from dataclasses import dataclass

import numpy as np

_TIED = 1e-10  # of the most that a loan can be
_SHORTEST = 0.6  # the chance that a cycle is no longer than it is so far


@dataclass
class Chains:
    """Independent chains.

    Attributes:
        loans: Their states, ``[lenders, borrowers, chains]``.
        most: What each loan can be at most; 0 for a bank's loan to itself.
        split_at_ties: If false, ties are taken for coincidences, and never split a network.
    """

    loans: np.ndarray
    most: np.ndarray
    split_at_ties: bool
    rng: np.random.Generator

    def _cycles(self) -> np.ndarray:
        """Disjoint cycles, as flat indices ``[2, k, cycles]`` of the loans that rise and fall."""
        rows, columns = self.most.shape
        k = min(1 + self.rng.geometric(_SHORTEST), rows, columns)
        lenders, borrowers = (
            self.rng.permutation(size)[: size // k * k].reshape(k, -1) for size in (rows, columns)
        )
        sides = np.stack([borrowers, np.roll(borrowers, 1, axis=0)])
        cells = (lenders[:, :, None] * columns + sides[:, :, None, :]).reshape(2, k, -1)
        return cells[..., self.most.ravel()[cells].min(axis=(0, 1)) > 0]

    def step(self, absence: np.ndarray) -> None:
        """Redraw one set of cycles in every chain."""
        cells, chains = self._cycles(), self.loans.shape[-1]
        if cells.shape[1] < 2:
            return
        amounts = self.loans.reshape(-1, chains).take(cells, axis=0).reshape(*cells.shape[:2], -1)
        room = amounts.min(axis=1)
        movable = np.flatnonzero(room[0] + room[1] > 0)
        cells, chain = cells.take(movable // chains, axis=2), movable % chains
        amounts, room = amounts.take(movable, axis=2), room.take(movable, axis=1)

        # End 0 takes the first side down until a loan vanishes, and end 1 the second.
        vanish = amounts - room[:, None] <= _TIED * self.most.ravel()[cells]
        ends = np.where(vanish, absence.ravel()[cells], 1).prod(axis=1)
        count = vanish.sum(axis=1)
        present = np.where(room == 0, count, 1).max(axis=0)
        level = np.maximum(present, (count * (ends > 0)).max(axis=0) * self.split_at_ties)
        first, second = ends * ((count == level) & (self.split_at_ties | (level == 1)))
        length = (room[0] + room[1]) * (level == 1)
        total = first + second + length
        choice = self.rng.random(len(total)) * total
        at_end = np.stack([choice < first, (choice >= first + length) & (second > 0)])
        x = np.where(at_end[1], room[1], np.maximum(choice - first, 0) - room[0]) * (total > 0)
        amounts = np.where(vanish & at_end[:, None], 0, amounts + np.stack([x, -x])[:, None])
        self.loans.ravel()[cells * chains + chain] = np.maximum(amounts, 0)

    def links(self) -> np.ndarray:
        """The number of loans in each chain."""
        return np.count_nonzero(self.loans.reshape(-1, self.loans.shape[-1]), axis=0)

    def distance(self, other: np.ndarray) -> float:
        """How far the states are from ``other`` ones, with small banks counting like large ones."""
        gaps = np.abs(self.loans - other).sum(axis=-1)
        return float(np.sum(gaps / np.where(self.most > 0, self.most, 1)))
