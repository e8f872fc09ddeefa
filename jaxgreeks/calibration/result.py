"""What a calibration returns, and what it says of the firms that it could not fit."""

from typing import Any

import numpy as np

from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import EitherArray
from jaxgreeks.calibration import merton
from jaxgreeks.calibration.solution import Solution
from jaxgreeks.calibration.task import Task, listed
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.printing import Printed

_VAGUE = 0.5  # the standard error of a log volatility at which its interval spans a factor of 7


class Calibration(Printed):
    """A fitted market, and how well it reproduces what was observed.

    Fields that do not apply to a fit are ``None``. Arrays are ``[firms]`` unless stated.

    Attributes:
        market: The spot and volatility of each firm's external assets. Fitted jumps come first
            among its jumps.
        fitted: Whether the firm's equity, and its volatility or else the quote that implies one,
            are met within the tolerance; and whether the data tell its assets at all.
        equity_error: The model's equity over the observed one, less 1.
        equity_volatility_error: The same for the volatility of equity; NaN if none was observed.
        spot_stderr: The standard error of the spot from the Monte Carlo draws, which is 0 in closed
            form. Where the assets' volatility is estimated from a history, it covers that too.
        volatility_stderr: The same for the volatility.
        jump_intensity: The fitted intensity of each firm's own jumps.
        jump_intensity_stderr: Its standard error, likewise.
        default_fitted: Whether the default probability is matched too.
        default_probability_error: The model's default probability over its target, less 1. With a
            schedule and spreads, that of the spread.
        equity_volatility: Today's volatility of equity, as estimated from a history. If the spread
            implies the volatility, the observed one.
        equity_volatility_stderr: Its standard error from the length of that history.
        equity_correlation: The raw correlation of equity returns, ``[firms, firms]``.
        correlation_stderr: The standard error of each entry of the estimated correlation, or of
            each loading, from both the length of the history and the draws.
        model_equity_volatility: That of the fitted model, if the spread implies the volatility.
        asset_history: The external assets that each date's equity implies in the fitted market,
            ``[dates, firms]``; NaN where it implies none. It is ``None`` with a schedule.
        dates: Those of its rows: all in the window, oldest first.
    """

    market: Market
    fitted: np.ndarray
    equity_error: np.ndarray
    equity_volatility_error: np.ndarray
    spot_stderr: np.ndarray | None = None
    volatility_stderr: np.ndarray | None = None
    jump_intensity: np.ndarray | None = None
    jump_intensity_stderr: np.ndarray | None = None
    default_fitted: np.ndarray | None = None
    default_probability_error: np.ndarray | None = None
    equity_volatility: np.ndarray | None = None
    equity_volatility_stderr: np.ndarray | None = None
    equity_correlation: np.ndarray | None = None
    correlation_stderr: np.ndarray | None = None
    model_equity_volatility: np.ndarray | None = None
    asset_history: np.ndarray | None = None
    dates: np.ndarray | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(dict.fromkeys(self.__dataclass_fields__) | state)  # older pickles

    def _errors(self) -> object:
        correlation: object = self.correlation_stderr
        if isinstance(getattr(self.market, "correlation", None), Factors):
            correlation = {"loadings": correlation}
        return {
            "market": {
                "spot": self.spot_stderr,
                "volatility": self.volatility_stderr,
                "correlation": correlation,
            },
            "jump_intensity": self.jump_intensity_stderr,
            "equity_volatility": self.equity_volatility_stderr,
        }

    def _columns(self) -> dict[str, Any]:
        def if_fitted(values: EitherArray | None) -> EitherArray | None:
            return None if values is None else np.where(self.fitted, values, np.nan)

        columns = {
            "external_assets": if_fitted(self.market.spot),
            "volatility": if_fitted(self.market.volatility),
            "fitted": self.fitted,
            "equity_error": self.equity_error,
            "equity_volatility_error": self.equity_volatility_error,
            "external_assets_stderr": if_fitted(self.spot_stderr),
            "volatility_stderr": if_fitted(self.volatility_stderr),
            "equity_volatility": self.equity_volatility,
            "equity_volatility_stderr": self.equity_volatility_stderr,
            "model_equity_volatility": if_fitted(self.model_equity_volatility),
        }
        if self.jump_intensity is not None:
            own = jump_kinds(self.market)[0]
            columns |= {
                "jump_intensity": if_fitted(self.jump_intensity),
                "jump_mean": own.mean,
                "jump_deviation": own.deviation,
                "jump_intensity_stderr": if_fitted(self.jump_intensity_stderr),
            }
        columns["default_fitted"] = self.default_fitted
        columns["default_probability_error"] = self.default_probability_error
        if isinstance(self.market.correlation, Factors) and self.correlation_stderr is not None:
            for k, loading in enumerate(np.asarray(self.market.correlation.loadings).T):
                columns[f"loading_{k + 1}"] = loading
                columns[f"loading_{k + 1}_stderr"] = self.correlation_stderr[:, k]
        return {name: values for name, values in columns.items() if values is not None}


def _refuse(message: str, partial: bool) -> None:
    if not partial:
        raise ValueError(f"{message}. To keep the other firms' results, allow a partial fit")
    caution(message)


def _why_not_implied(task: Task, errors: np.ndarray) -> list[str]:
    """For each firm, why no volatility would give it both its equity and its quote on default."""
    quote = "default probability" if task.quote is task.probability else "spread"
    causes = {
        "it has no debt, so it cannot default": task.alone().bond == 0,
        "its holdings alone are worth more than its equity allows": errors[0] > task.tolerance,
        f"its holdings, the given jumps or the barrier alone give a higher {quote}": errors[1] > 0,
        f"no volatility gives so high a {quote}": errors[1] <= 0,
    }
    chosen = np.select(list(causes.values()), list(causes), "the model gives no number")
    return [
        f"equity {a:+z.1%}, {quote} {b:+z.1%}: {x}"
        for a, b, x in zip(*errors[:2], chosen, strict=True)
    ]


def check_fit(task: Task, solution: Solution, partial: bool, every_quote: bool = False) -> None:
    """Name the firms that miss an observation, with the cause.

    Args:
        every_quote: Whether a quote on default that jumps cannot meet is an error.
    """
    network, met, errors = task.network, solution.met(task), solution.errors(task)
    fitted = met[:2].all(axis=0)
    if (missed := ~fitted & ~task.absent).any() and task.implied:
        why = listed(network, missed, _why_not_implied(task, errors))
        _refuse(
            f"could not fit {why}" + (". A small miss needs more paths" if task.linked else ""),
            partial,
        )
    elif missed.any():
        details = (f"equity {a:+z.1%}, its volatility {b:+z.1%}" for a, b in errors[:2].T)
        _refuse(
            f"could not fit {listed(network, missed, details)}. A large miss means that the "
            "firm's holdings or jumps alone give it more equity, or more risk, than was observed; "
            "a small one needs more paths",
            partial,
        )
    if not task.fits_jumps or task.quote is None:
        return
    missed, jumping = fitted & ~met[2] & ~task.absent, solution.unknowns[2] > 0
    pairs = zip(solution.levels[2], task.quote, strict=True)
    compared = [f"{100 * ours:.3g}% against {100 * target:.3g}%" for ours, target in pairs]
    quote = "default probability" if task.quote is task.probability else "spread"
    causes = [
        (np.isnan(task.quote), None, "no jumps for {}: there is no spread or probability"),
        (
            ~jumping & (errors[2] > 0),
            compared,
            f"no jumps for {{}}: without them the {quote} is already above its target. To meet it, "
            "let it imply the volatility: match 'cds'",
        ),
        (
            ~jumping & (errors[2] < 0),
            compared,
            f"no jumps for {{}}: not even {merton.MOST_JUMPS:g} of this size before maturity would "
            f"raise the {quote} to its target; try a lower jump mean",
        ),
        (jumping, compared, f"the {quote} is not met for {{}}; try more paths"),
    ]
    for chosen, notes, cause in causes:
        if not (missed & chosen).any():
            continue
        message = cause.format(listed(network, missed & chosen, notes))
        if every_quote and notes is not None:
            raise ValueError(message)
        caution(message)


def _undetermined(task: Task, met: np.ndarray, stderr: np.ndarray, partial: bool) -> np.ndarray:
    """The firms whose quotes are met, but as well by quite other assets."""
    vague = met & ((stderr[0] > _VAGUE / 2) | (stderr[1] > _VAGUE))
    if vague.any():
        sizes = (
            f"assets ±{a:.0%} and volatility ±{b:.0%} of their values" for a, b in stderr[:2].T
        )
        _refuse(
            f"the data cannot tell the assets of {listed(task.network, vague, sizes)}. Where "
            "equity is tiny beside the debt, fewer and more volatile assets explain it as well as "
            "many calm ones; so it is where holdings carry nearly all of a firm's risk. Match the "
            "CDS spread, or try a longer window or, with holdings, more paths",
            partial,
        )
    return vague


def as_calibration(
    task: Task, solution: Solution, stderr: np.ndarray, partial: bool
) -> Calibration:
    """The result, given the standard errors of the unknowns."""
    (spot, volatility), expected = np.exp(solution.unknowns[:2]), solution.unknowns[2]
    met = solution.met(task) & ~task.absent
    met &= ~_undetermined(task, met[:2].all(axis=0), stderr, partial)
    errors = np.where(task.absent, np.nan, solution.errors(task))
    more: dict[str, Any] = {}
    if task.probability is not None:
        more |= {"default_fitted": met.all(axis=0), "default_probability_error": errors[2]}
    if task.fits_jumps:
        more["jump_intensity"] = expected / task.maturity
        more["jump_intensity_stderr"] = stderr[2] / task.maturity
    if task.implied:
        ours = np.where(task.absent, np.nan, solution.levels[1] / solution.levels[0])
        theirs = np.where(task.absent | (task.volatility == 0), np.nan, task.volatility)
        errors[1] = ours / theirs - 1
        more["model_equity_volatility"] = ours
        more["equity_volatility"] = None if np.isnan(theirs).all() else theirs
    market, fitted = task.market(solution.unknowns), met[:2].all(axis=0)
    return Calibration(
        market, fitted, errors[0], errors[1], spot * stderr[0], volatility * stderr[1], **more
    )
