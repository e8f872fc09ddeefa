"""What firms lack in a crisis: SRISK (Brownlees and Engle, 2017), from the network's own model."""

from dataclasses import dataclass
from typing import Unpack

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import is_traced, standard_promotion
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks._base.types import Numbers
from jaxgreeks.contracts.valuation import at_maturity_only, estimate
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.sums import Sums
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.results import Clearing, Estimate
from jaxgreeks.pricing.estimator import Counts, Estimator, Summary
from jaxgreeks.pricing.price import Prices
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.options import SamplingOptions

_NO_CRISIS = cause(
    ValueError,
    "no simulated path has a crisis: equity never falls that far by maturity. Choose a smaller "
    "fall or a longer maturity",
)
_WIDER = 0.05  # of the threshold; a crisis that begins so much earlier shows what its error does


class CapitalShortfall(Printed):
    """Each firm's position at maturity, given a crisis.

    Attributes:
        srisk: The mean of ``capital_ratio * debt - (1 - capital_ratio) * equity``, with the debt at
            its face value. It is negative for a firm that has capital to spare.
        equity_loss: One less the mean of equity over its price today: the long-run marginal
            expected shortfall. It is 0 for a firm whose equity is worthless today.
        probability: That of the crisis.
        stderr: The standard error of each of the above.
    """

    srisk: Float[Array, " firms"]
    equity_loss: Float[Array, " firms"]
    probability: Float[Array, ""]
    stderr: "CapitalShortfall"

    def _columns(self) -> dict[str, Array]:
        return {
            "srisk": self.srisk,
            "srisk_stderr": self.stderr.srisk,
            "equity_loss": self.equity_loss,
            "equity_loss_stderr": self.stderr.equity_loss,
        }


@dataclass(frozen=True)
class _EquityToday(Estimator[None, Sums, Array, Estimate]):
    """The prices of equity that :func:`jaxgreeks.price` gives, with their errors."""

    def sample(self, setting: Setting, paths: Paths, extra: None) -> Sums:
        return Prices().sample(setting, paths, extra)

    def estimate(self, setting: Setting, sums: Sums, count: Counts) -> Array:
        return Prices().estimate(setting, sums, count)[0]

    def result(self, setting: Setting, summary: Summary[Sums, Array]) -> Estimate:
        return Estimate(jnp.maximum(summary.mean, 0), summary.stderr)


class _InCrisis(eqx.Module):
    """For each threshold: whether all equity is below it, and then each firm's less ``centre``."""

    thresholds: Float[Array, "2"]
    centre: Float[Array, " firms"]

    def __call__(self, assets: Array, cleared: Clearing) -> Float[Array, "2 1+firms"]:
        crisis = cleared.equity.sum() < self.thresholds[:, None]
        return crisis * jnp.append(1.0, cleared.equity - self.centre)


@standard_promotion
def srisk(
    network: Network,
    market: Market,
    *,
    fall: float = 0.4,
    capital_ratio: float = 0.08,
    drift: Numbers | None = None,
    **options: Unpack[SamplingOptions],
) -> CapitalShortfall:
    """SRISK and the long-run marginal expected shortfall of each firm, with contagion.

    A crisis is a fall of the sum of all equity, by maturity, to below ``1 - fall`` of its price
    today. The sampling arguments are those of :func:`jaxgreeks.price`.

    Args:
        capital_ratio: The share of its debt and equity that a firm should have as equity.
        drift: As in :func:`jaxgreeks.default_probability`; without it, the measure is risk-neutral.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> print(jg.risk.srisk(network, market, key=key).equity_loss.round(1))
        [0.8 0.8]
    """
    if not 0 < fall < 1:
        raise ValueError(f"fall is {fall}; it must be between 0 and 1, such as 0.4")
    if not 0 <= capital_ratio < 1:
        raise ValueError(f"capital_ratio is {capital_ratio}; it must be at least 0 and below 1")
    if is_traced((network, market, drift)):
        message = "srisk has no unbiased derivative, because the crisis moves with today's prices"
        network, market, drift = guards.refuse_derivative((network, market, drift), message=message)
    priced = simulate(_EquityToday(), make_request(network, market, options), None).result
    today, today_error = priced.mean, priced.stderr
    request = make_request(network, market, options, drift)
    thresholds = (1 - fall) * today.sum() * jnp.array([1, 1 + _WIDER], today.dtype)
    growth = jnp.exp(market.rate * market.maturity)

    def given_crisis(centre: Array) -> tuple[Array, Array]:
        found = estimate(at_maturity_only(_InCrisis(thresholds, centre), request))
        return growth * found.mean.reshape(2, -1), growth * found.stderr.reshape(2, -1)[0]

    # Measured from its own mean, equity has the error of the ratio, and not that of its two parts.
    mean, _ = given_crisis(0 * today)
    explain = Explainer() if request.sampler.throw else None
    mean = guards.checked(mean, guards.fault_if(mean[0, 0] <= 0, _NO_CRISIS), explain)
    chance, (equity, in_wider) = mean[:, 0], mean[:, 1:] / mean[:, :1]
    _, error = given_crisis(equity)
    shift = today_error.sum() / (_WIDER * today.sum())
    equity_error = jnp.hypot(error[1:] / chance[0], shift * (in_wider - equity))

    unit = jnp.where(today > 0, today, jnp.inf)
    debt = jnp.atleast_2d(network.debt).sum(axis=0)
    stderr = CapitalShortfall(
        (1 - capital_ratio) * equity_error,
        jnp.hypot(equity_error, equity * today_error / unit) / unit,
        jnp.hypot(error[0], shift * (chance[1] - chance[0])),
        None,  # type: ignore[arg-type]
    )
    short = capital_ratio * debt - (1 - capital_ratio) * equity
    return CapitalShortfall(short, (today - equity) / unit, jnp.clip(chance[0], 0, 1), stderr)
