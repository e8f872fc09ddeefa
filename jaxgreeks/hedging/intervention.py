"""Spread a capital budget over firms so that their creditors lose least."""

from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, standard_promotion, to_device
from jaxgreeks._base.types import Numbers, Progress
from jaxgreeks.assets.market import market_paths
from jaxgreeks.clearing.clear import Settlement, clear
from jaxgreeks.clearing.system import assemble, unpack
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.hedging.descent import begin, descend
from jaxgreeks.hedging.risk_measures import ExpectedLoss, Profits, RiskMeasure, evaluate
from jaxgreeks.hedging.valuation import spots
from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Network, per_firm
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.results import Estimate
from jaxgreeks.model.sparse import SparseMatrix, pattern_of
from jaxgreeks.model.validation import firm_label
from jaxgreeks.pricing.expectation import Expectation
from jaxgreeks.pricing.price import price
from jaxgreeks.pricing.request import make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.options import whole_number

_OPTIMISER = optax.adam(lambda step: 0.2 / (1 + step / 50), b2=0.99, eps=1e-12)
_EXPECTED_LOSS = ExpectedLoss()
_LEVELS = 48  # of the loss, at which a risk measure is tried: by rank, and as many by size


class Allocation(Printed):
    """Capital for each firm, and creditors' risk without and with it, on paths not trained on."""

    capital: Float[Array, " firms"]
    risk_before: Estimate
    risk_after: Estimate

    def _columns(self) -> dict[str, Array]:
        return {"capital": self.capital}


def external_today(network: Network, market: Market) -> Float[Array, " firms"]:
    """The value of each firm's external assets."""
    return assemble(unpack(network)).external(spots(network, market)[:, None])[:, 0]


def recapitalise(network: Network, market: Market, capital: Array) -> tuple[Network, Market]:
    """Each firm invests its new capital like its other external assets."""
    held = network.asset_holdings
    if held is None:
        return network, eqx.tree_at(lambda m: m.spot, market, market.spot + capital)
    growth = 1 + capital / external_today(network, market)
    if isinstance(held, SparseMatrix):
        data = held.data * growth[pattern_of(held).row]
        return eqx.tree_at(lambda n: n.asset_holdings.data, network, data), market
    return eqx.tree_at(lambda n: n.asset_holdings, network, held * growth[:, None]), market


@eqx.filter_jit
@standard_promotion
def _creditor_profit(
    network: Network, market: Market, capital: Array, key: Array, paths: int
) -> Profits:
    network, market = recapitalise(network, market, capital)
    paid = clear(network, market_paths(market, network.n_assets, None, key, paths, 1)[:, -1]).debt
    discount = jnp.exp(-market.rate * market.maturity)
    return discount * (paid - network.debt).reshape(paths, -1).sum(axis=1)


def investable(network: Network, market: Market) -> Market:
    """The market in the network's order, if every firm has something to invest capital in."""
    market = aligned(market, network)
    if network.asset_holdings is not None:
        for i in np.flatnonzero(external_today(network, market) == 0):
            raise ValueError(
                f"{firm_label(network.names)(int(i))} holds no external assets to invest capital in"
            )
    return market


def creditor_risk(
    network: Network,
    market: Market,
    capital: Numbers = 0.0,
    risk: RiskMeasure = _EXPECTED_LOSS,
    *,
    key: Array,
    paths: int = 65536,
) -> Estimate:
    """``risk`` of all creditors' discounted losses after each firm has received ``capital``."""
    market = investable(network, market)
    capital = to_device(per_firm(capital, "capital", network))
    paths = whole_number(paths, "paths")
    return evaluate(risk, _creditor_profit(network, market, capital, key, paths))


def _influence(risk: RiskMeasure, profit: Profits, most: Array) -> tuple[Array, Array]:
    """Losses up to ``most``, and what one path with each adds to ``risk``, times the paths.

    The first derivative of a risk measure is that of the mean of this function of the loss (von
    Mises, 1947). For the expected shortfall it is the loss beyond the value at risk, over the tail.
    """
    losses = jnp.sort(-profit)
    from_top = np.unique(np.geomspace(1, len(losses), _LEVELS).astype(int))
    levels = jnp.sort(jnp.hstack([losses[-from_top], jnp.linspace(0, losses[-1], _LEVELS)]))
    levels = jnp.hstack([levels, levels[-1] + (most - levels[-1]) * np.geomspace(1e-3, 1, 16)])
    added = jax.vmap(lambda loss: risk(-losses.at[0].set(loss)))(levels) - risk(profit)
    return levels, len(losses) * added


@dataclass(frozen=True)
class _MeanInfluence(Expectation[tuple[Array, Array], Array]):
    @property
    def steps(self) -> bool:
        return False

    def payoff(
        self, setting: Setting, assets: Block, cleared: Settlement, extra: tuple[Array, Array]
    ) -> Array:
        loss = setting.law.discount * jnp.sum(setting.system.debt - cleared.debt, axis=(0, 1))
        return jnp.interp(loss, *extra)[None]


def _objective(weights: Array, data: tuple, key: Array) -> Array:
    network, market, budget, risk, paths = data
    capital = budget * jax.nn.softmax(weights)
    owed = jnp.exp(-market.rate * market.maturity) * network.debt
    if type(risk) is ExpectedLoss:
        debt = price(*recapitalise(network, market, capital), key=key, paths=paths).debt
        return jnp.sum(owed - debt)
    profit = _creditor_profit(network, market, capital, key, paths)
    if network.recovery_external is None:
        return risk(profit)
    # Losses step at default, which a gradient through the clearing would miss.
    profit = jax.lax.stop_gradient(profit)
    request = make_request(*recapitalise(network, market, capital), {"key": key, "paths": paths})
    mean = simulate(_MeanInfluence(), request, _influence(risk, profit, owed.sum())).result[0][0]
    return risk(profit) + mean - jax.lax.stop_gradient(mean)


@standard_promotion
def allocate_capital(
    network: Network,
    market: Market,
    budget: float,
    risk: RiskMeasure = _EXPECTED_LOSS,
    *,
    key: Array,
    paths: int = 1024,
    iterations: int = 200,
    optimiser: optax.GradientTransformation | None = None,
    progress: Progress | bool = True,
) -> Allocation:
    """Split ``budget`` to minimise ``risk`` of the discounted loss on all debt.

    Firms invest new capital like their other external assets. The gradient of ``risk``
    includes the steps that default costs cause.

    Args:
        paths: New paths for each iteration. The result is judged on 16 times as many.
        optimiser: Any Optax optimiser; by default Adam. It sees the logarithms of the shares.
        progress: Whether to report to standard error, or a function of the iterations done and
            planned.
    """
    market = investable(network, market)
    if not 0 < budget < np.inf:
        raise ValueError(f"budget is {budget}; it must be a positive amount")
    optimiser = _OPTIMISER if optimiser is None else optimiser
    paths, iterations = whole_number(paths, "paths"), whole_number(iterations, "iterations")
    size = jnp.atleast_2d(network.debt).sum(axis=0)
    start = begin(jnp.log(size + 1e-6 * size.mean() + 1e-30), optimiser)
    training, judging = jax.random.split(key)
    data = (network, market, jnp.asarray(budget, size.dtype), risk, paths)
    *_, last = descend(_objective, start, data, optimiser, training, iterations, progress, every=20)
    capital = budget * jax.nn.softmax(last.trained)
    before, after = (
        creditor_risk(network, market, c, risk, key=judging, paths=16 * paths) for c in (0, capital)
    )
    return Allocation(capital, before, after)
