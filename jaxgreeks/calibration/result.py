"""What a calibration returns, and what it says of the firms that it could not fit."""

from typing import Any

import numpy as np

from jaxgreeks._base.messages import caution
from jaxgreeks._base.types import EitherArray
from jaxgreeks.calibration import merton
from jaxgreeks.calibration.solver import Solution
from jaxgreeks.calibration.task import Task, listed
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.printing import Printed


class Calibration(Printed):
    """A fitted market, and how well it reproduces what was observed.

    Fields that do not apply to a fit are ``None``. Arrays are ``[firms]`` unless stated.

    Attributes:
        market: The spot and volatility of each firm's external assets. Fitted jumps come first
            among its jumps.
        fitted: Whether the firm's errors in equity and its volatility are within the tolerance.
        equity_error: The model's equity over the observed one, less 1.
        equity_volatility_error: The same for the volatility of equity.
        spot_stderr: The standard error of the spot from the Monte Carlo draws, which is 0 in closed
            form. Where the assets' volatility is estimated from a history, it covers that too.
        volatility_stderr: The same for the volatility.
        jump_intensity: The fitted intensity of each firm's own jumps.
        jump_intensity_stderr: Its standard error, likewise.
        default_fitted: Whether the default probability is matched too.
        default_probability_error: The model's default probability over its target, less 1.
        equity_volatility: Today's volatility of equity, as estimated from a history.
        equity_volatility_stderr: Its standard error from the length of that history.
        equity_correlation: The raw correlation of equity returns, ``[firms, firms]``.
        correlation_stderr: The standard error of each entry of the estimated correlation, or of
            each loading, from both the length of the history and the draws.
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
        }
        if self.jump_intensity is not None:
            own = jump_kinds(self.market)[0]
            columns |= {
                "jump_intensity": if_fitted(self.jump_intensity),
                "jump_mean": own.mean,
                "jump_deviation": own.deviation,
                "jump_intensity_stderr": if_fitted(self.jump_intensity_stderr),
                "default_fitted": self.default_fitted,
                "default_probability_error": self.default_probability_error,
            }
        if isinstance(self.market.correlation, Factors) and self.correlation_stderr is not None:
            for k, loading in enumerate(np.asarray(self.market.correlation.loadings).T):
                columns[f"loading_{k + 1}"] = loading
                columns[f"loading_{k + 1}_stderr"] = self.correlation_stderr[:, k]
        return {name: values for name, values in columns.items() if values is not None}


def check_fit(task: Task, solution: Solution, partial: bool) -> None:
    """Name the firms that miss an observation, with the cause."""
    network, met, errors = task.network, solution.met(task), solution.errors(task)
    fitted = met[:2].all(axis=0)
    if (missed := ~fitted & ~task.absent).any():
        details = (f"equity {a:+z.1%}, its volatility {b:+z.1%}" for a, b in errors[:2].T)
        message = (
            f"could not fit {listed(network, missed, details)}. A large miss means that the "
            "firm's holdings alone give it more equity, or more risk, than was observed; a small "
            "one needs more paths"
        )
        if not partial:
            raise ValueError(f"{message}. To keep the other firms' results, allow a partial fit")
        caution(message)
    if task.probability is None:
        return
    missed, jumping = fitted & ~met[2] & ~task.absent, solution.unknowns[2] > 0
    pairs = zip(solution.levels[2], task.probability, strict=True)
    compared = [f"{100 * ours:.3g}% against {100 * target:.3g}%" for ours, target in pairs]
    causes = [
        (np.isnan(task.probability), None, "no jumps for {}: there is no spread or probability"),
        (
            ~jumping & (errors[2] > 0),
            compared,
            "no jumps for {}: without them the default probability is already above its target",
        ),
        (
            ~jumping & (errors[2] < 0),
            compared,
            f"no jumps for {{}}: not even {merton.MOST_JUMPS:g} of this size before maturity would "
            "raise the default probability to its target; try a lower jump mean",
        ),
        (jumping, compared, "the default probability is not met for {}; try more paths"),
    ]
    for chosen, notes, cause in causes:
        if (missed & chosen).any():
            caution(cause.format(listed(network, missed & chosen, notes)))


def as_calibration(task: Task, solution: Solution, stderr: np.ndarray) -> Calibration:
    """The result, given the standard errors of the unknowns."""
    (spot, volatility), expected = np.exp(solution.unknowns[:2]), solution.unknowns[2]
    met = solution.met(task) & ~task.absent
    errors = np.where(task.absent, np.nan, solution.errors(task))
    more: dict[str, Any] = {}
    if task.probability is not None:
        more = {
            "jump_intensity": expected / task.maturity,
            "jump_intensity_stderr": stderr[2] / task.maturity,
            "default_fitted": met.all(axis=0),
            "default_probability_error": errors[2],
        }
    market, fitted = task.market(solution.unknowns), met[:2].all(axis=0)
    return Calibration(
        market, fitted, errors[0], errors[1], spot * stderr[0], volatility * stderr[1], **more
    )
