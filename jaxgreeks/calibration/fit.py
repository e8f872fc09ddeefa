"""External assets, their volatilities and their jumps from what markets show today."""

from collections.abc import Iterable
from typing import Literal, Unpack

from jaxgreeks._base.arrays import is_traced
from jaxgreeks._base.types import Numbers, Progress
from jaxgreeks.calibration.errors import scatter
from jaxgreeks.calibration.result import Calibration, as_calibration, check_fit
from jaxgreeks.calibration.solver import solve
from jaxgreeks.calibration.task import make_task
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.jumps import Jumps
from jaxgreeks.model.network import Network
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.sampling.options import SamplingOptions


def calibrate(
    network: Network,
    equity: Numbers,
    equity_volatility: Numbers | None = None,
    *,
    match: Literal["volatility", "cds"] | None = None,
    rate: float = 0.0,
    maturity: float = 1.0,
    correlation: Numbers | Factors | None = None,
    cds_spread: Numbers | None = None,
    cds_recovery: Numbers | None = 0.4,
    default_probability: Numbers | None = None,
    drift: Numbers | None = None,
    jump_mean: Numbers = -0.3,
    jump_deviation: Numbers = 0.15,
    jumps: Jumps | Iterable[Jumps] | None = None,
    schedule: Schedule | None = None,
    tolerance: float = 2e-3,
    partial: bool = False,
    progress: Progress | None = None,
    **options: Unpack[SamplingOptions],
) -> Calibration:
    """Find the market in which each firm's equity has the observed price and volatility, or spread.

    Without ``equity_volatility``, the CDS spread or default probability implies the volatility of
    the assets. With both, the intensity of each firm's own jumps is fitted too. A firm whose quote
    no intensity can match then gets no jumps, and is named in a warning.

    A firm's equity moves with every asset that it has a Delta in, so all firms are solved
    together, on fixed draws. Without holdings no draws are needed. The sampling arguments are those
    of :func:`jaxgreeks.price`, by default with the key 0 and 16,384 paths; or 4,096 if a spread
    implies the volatility without a schedule.

    Args:
        network: The firms, each with one external asset of its own.
        equity: The market value of each firm's equity.
        equity_volatility: The annual volatility of its returns between jumps.
        match: With ``"cds"``, the spread implies the volatility even if ``equity_volatility`` is
            given, which is then only compared with the model's.
        rate: As in :class:`jaxgreeks.Market`; so are ``maturity`` and ``correlation``.
        cds_spread: Each firm's yearly spread, such as 0.01 for 100 basis points; NaN for none.
            Without a schedule it stands for the default probability
            ``1 - exp(-spread * maturity / (1 - recovery))``.
        cds_recovery: The recovery in the spread. With a schedule, ``None`` is what creditors book.
        default_probability: In place of spreads, the probability of default at maturity.
        drift: If those probabilities are real-world ones, the assets' yearly growth rate.
        jump_mean: The mean of the fitted jumps, as in :class:`jaxgreeks.Jumps`.
        jump_deviation: Their deviation.
        jumps: Other jumps, such as a crash, which are taken as given.
        schedule: With one, equity and the spreads to its last date are those of
            :func:`jaxgreeks.term_structure` with the same ``cds_recovery``.
        tolerance: The relative error within which an observation is matched. For a default
            probability, its standard error is allowed if that is more, up to 10%.
        partial: If some firms' equity cannot be fitted, name them in a warning and not in an error.
            That includes firms whose equity or its volatility is 0 or NaN, such as delisted ones.
        progress: Called with the Newton steps done and their limit.

    Examples:
        >>> import jaxgreeks as jg
        >>> alone = jg.Network(debt=[10.0])  # without holdings, this is the Merton/KMV solution
        >>> fit = jg.calibration.calibrate(alone, equity=3.0, equity_volatility=0.8, rate=0.05)
        >>> print(f"{fit.market.spot[0]:.1f} {fit.market.volatility[0]:.2f}")
        12.4 0.21
    """
    if is_traced(locals()):
        raise ValueError("calibrate cannot run under jit, vmap or grad; implied_market can")
    task = make_task(locals())
    solution = solve(task, progress)
    check_fit(task, solution, partial)
    return as_calibration(task, solution, scatter(task, solution).stderr, partial)
