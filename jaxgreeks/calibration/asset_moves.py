"""Take the holdings out of the returns of equity.

Equity moves by ``dE = Delta dS``, so a firm's holdings correlate its shares with the others', and
``dS = Delta^-1 dE`` takes that out. The engine gives today's Delta. On an earlier date a firm may
have been nearer to default, when its equity took a smaller part ``N`` of a change in its value and
its creditors the rest. With ``L`` the shares of debt held, and ``N`` from Merton's model,

    dS = Delta^-1 dE + (I - L) (1 / N - 1 / N_today) dE.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxgreeks.calibration import correlation, merton
from jaxgreeks.calibration.market_values import FEWEST, History
from jaxgreeks.calibration.task import Task, holdings_value

_NEGLIGIBLE = 0.05  # of a firm's own move


@dataclass(frozen=True)
class AssetMoves:
    """The parts of that formula which do not depend on Delta.

    Attributes:
        equity: Today's market values; 0 for a firm that is left out, whose moves reach no other.
        levels: Those during each return, ``[dates, firms]``.
        distress: ``1 / N - 1 / N_today``, likewise.
        lent: ``L``.
    """

    history: History
    equity: np.ndarray
    levels: np.ndarray
    distress: np.ndarray
    lent: np.ndarray

    def _inverse(self, delta: np.ndarray) -> np.ndarray:
        listed, inverse = np.ix_(*[np.flatnonzero(self.equity)] * 2), np.eye(len(delta))
        inverse[listed] = np.linalg.inv(delta[listed])
        return inverse

    def moves(self, delta: np.ndarray) -> np.ndarray:
        """The part of each firm's return that its own external assets cause, ``[dates, firms]``.

        A move is NaN if the firm's return is missing, or those of firms that matter to it.
        """
        returns, inverse = self.history.returns(), self._inverse(delta)
        others, missing = inverse - np.diag(inverse.diagonal()), np.isnan(returns)
        scale = self.levels * np.maximum(
            inverse.diagonal() + self.distress, inverse.diagonal() / 100
        )
        change = np.nan_to_num(returns) * self.levels
        moves = returns + (change @ others.T - (self.distress * change) @ self.lent.T) / scale
        variance = np.nansum(returns**2, axis=0) / np.maximum(np.sum(~missing, axis=0), 1)
        unseen = (missing * variance * self.levels**2) @ others.T**2 / scale**2
        return np.where(unseen > _NEGLIGIBLE**2 * variance, np.nan, moves)

    def volatility_today(self, delta: np.ndarray) -> np.ndarray:
        """The volatility of equity if the assets' moves are mixed as they are today.

        A holding may weigh more in its holder's equity than it used to, and then the past
        volatility of that equity can be less than the holding alone gives it now.
        """
        moves, past = self.moves(delta), np.nan_to_num(self.history.volatility()[0])
        known, inverse = ~np.isnan(moves), self._inverse(delta)
        enough = (known.sum(axis=0) >= FEWEST) & (self.equity > 0)
        own, whole = (np.where(known, x**2, 0).sum(axis=0) for x in (moves, self.history.returns()))
        share = np.divide(own, whole, out=np.ones_like(own), where=enough)
        loading = np.linalg.inv(inverse) * inverse.diagonal() * self.equity * past * np.sqrt(share)
        matrix = correlation.as_matrix(correlation.pairwise(moves))
        risk = np.sqrt(np.sum(loading * (loading @ matrix), axis=1))
        return np.divide(risk, self.equity, out=past, where=enough)


def prepare_moves(history: History, task: Task) -> AssetMoves:
    """Prepare the history of the firms of ``task``."""
    listed, levels = ~task.absent, history.ending_at(task.equity, ~task.absent)
    levels, none = np.sqrt(levels[1:] * levels[:-1]), np.zeros_like(task.equity)
    firms, width = replace(task.alone(), given=()), task.volatility * np.sqrt(task.maturity)
    _, width = merton.invert(firms, task.equity, width, False, none)
    _, deltas = merton.along(firms, np.vstack([levels, task.equity]), width, none)
    units = np.diag(1.0 * listed)
    lent = np.column_stack([holdings_value(task.network, 0 * unit, unit) for unit in units])
    distress = 1 / deltas[:-1] - 1 / deltas[-1]
    return AssetMoves(history, task.equity * listed, levels, distress, lent)
