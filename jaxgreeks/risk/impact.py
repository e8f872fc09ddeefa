"""How far a shock to one external asset spreads: today, and at maturity."""

from dataclasses import dataclass
from typing import Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, as_floats, broadcast, float_type, to_device
from jaxgreeks._base.types import Numbers
from jaxgreeks.clearing.clear import Settlement, clear, pay_out
from jaxgreeks.clearing.implicit import differentiable
from jaxgreeks.estimators.derivatives import any_sums, fix_network
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network, asset_names
from jaxgreeks.model.results import Estimate
from jaxgreeks.pricing.expectation import Expectation
from jaxgreeks.pricing.greeks import total_greeks
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.options import SamplingOptions

_NETWORK_DERIVATIVE = (
    "this index is a mean of slopes, so its derivative in the network (debts, holdings or "
    "recoveries) cannot be estimated without bias; differentiate in the market only"
)


def total_delta(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> Estimate:
    """The change in the value of all firms for a unit change in each spot, ``[assets]``.

    It is 1 for a firm that no other holds. The sampling arguments are those of
    :func:`jaxgreeks.price`.
    """
    result = total_greeks(network, market, **options)
    return Estimate(result.delta.value, result.stderr.delta.value)


def impact_index(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> Estimate:
    """The index pi: the mean change in all firms' value for a unit change of an asset at maturity.

    The result is ``[assets]``. It counts the asset's own holder, so it is 1 without cross-holdings.
    The sampling arguments are those of :func:`jaxgreeks.price`.
    """
    return _expected(0, "impact_index", network, market, options)


def expected_threat_index(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Estimate:
    """The risk-neutral mean of :func:`threat_index`, ``[assets]``.

    The sampling arguments are those of :func:`jaxgreeks.price`.
    """
    return _expected(1, "expected_threat_index", network, market, options)


def threat_index(network: Network, assets: Numbers) -> Float[Array, "*batch assets"]:
    """Demange's (2018) index: the rise in all debt payments for a unit more of each asset.

    Without equity holdings or shared assets it is 0 for a solvent firm. With default costs it is
    the slope between jumps, so it holds only for changes that leave every firm's solvency as it is.

    Args:
        assets: The external assets at maturity, as for :func:`jaxgreeks.clear`.

    Examples:
        >>> import jaxgreeks as jg
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> print(jg.risk.threat_index(network, [0.1, 0.2]).round(2))  # both firms are in default
        [1.53 1.76]
    """
    assets = as_floats(by_name(assets, "assets", asset_names(network)), "assets")
    if assets.ndim == 0:
        assets = broadcast(assets, (network.n_assets,))
    return jax.grad(lambda a: clear(network, a).debt.sum())(to_device(assets))


@dataclass(frozen=True)
class _Slopes(Expectation[Array, Array]):
    """The derivatives in the assets of the system's value and of its debt payments.

    The first is measured from the extra array, its value without defaults, so that both vanish on
    such paths.
    """

    def payoff(self, setting: Setting, assets: Block, cleared: Settlement, extra: Array) -> Array:
        def totals(assets: Block) -> tuple[Array, Array]:
            external = setting.system.external(assets)
            gross = differentiable(setting.system, external, cleared.gross)
            paid = pay_out(setting.system, external, gross)
            return paid.value.sum(), paid.debt.sum()

        (value, _debt), pull = jax.vjp(totals, assets)
        one, zero = jnp.ones_like(value), jnp.zeros_like(value)
        slopes = jnp.stack([pull((one, zero))[0] - extra[:, None], pull((zero, one))[0]])
        return cleared.flag_failure(slopes)

    def sample(self, setting: Setting, paths: Paths, extra: Array) -> Array:
        # A slope also steps where a senior rank begins to lose.
        setting, elsewhere = fix_network(setting, _NETWORK_DERIVATIVE), jnp.ones(1, bool)
        return any_sums(setting, paths, extra, elsewhere, payoff=self.payoff, steps=False)


def _expected(
    part: int, name: str, network: Network, market: Market, options: SamplingOptions
) -> Estimate:
    request = make_request(network, market, options)
    if network.recovery_external is not None:
        raise ValueError(
            f"{name} averages slopes at maturity, which miss the jumps that default costs cause; "
            "use total_delta, which includes them"
        )
    calm = _calm_slope(jax.lax.stop_gradient(network))
    (value, debt), errors = simulate(_Slopes(), request, calm).result
    return Estimate((calm + value, debt)[part], errors[part])


def _calm_slope(network: Network) -> Float[Array, " assets"]:
    """The slope of the system's value when assets are ample. An error here only costs variance."""
    ones = jnp.ones(network.n_assets, float_type())
    if network.equity_holdings is None and network.asset_holdings is None:
        return ones
    return jax.grad(lambda a: clear(network, a).value.sum())(1e6 * (1 + network.debt.max()) * ones)
