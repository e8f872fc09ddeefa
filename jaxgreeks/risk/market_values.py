"""Balance sheets at market prices: who owns the firms, and what the firms own."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks.model.market import Market, aligned
from jaxgreeks.model.network import Holdings, Network, claim_holdings
from jaxgreeks.model.results import Claims, Estimate, Greeks
from jaxgreeks.model.sparse import SparseMatrix, pattern_of
from jaxgreeks.pricing.greeks import greeks, total_greeks
from jaxgreeks.sampling.options import SamplingOptions


def outside_values(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Estimate:
    """The price of the part of each firm's equity and debt that no other firm holds, ``[firms]``.

    Together they are worth the external assets, less default costs. With ranks the standard errors
    are upper bounds. The sampling arguments are those of :func:`jaxgreeks.price`.
    """
    return outside_values_from(network, total_greeks(network, market, **options))


def outside_portfolios(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Estimate:
    """The units of each asset that each firm's outside investors hold in effect.

    This is the Delta of :func:`outside_values`, ``[firms, assets]``. Without default costs, each
    column sums to the units of that asset in the network.
    """
    result = greeks(network, market, **options)
    return _combine(_outside_shares(network)[..., None], result.delta, result.stderr.delta)


def capital_ratio(network: Network, market: Market, **options: Unpack[SamplingOptions]) -> Estimate:
    """The price of each firm's equity over that of its equity and debt; 0 for a worthless firm.

    With ranks the standard errors are upper bounds.
    """
    return capital_ratio_from(total_greeks(network, market, **options))


def external_share(
    network: Network, market: Market, **options: Unpack[SamplingOptions]
) -> Estimate:
    """Each firm's external assets over all its assets at market prices; 0 for a worthless firm.

    With default costs the standard errors are upper bounds.
    """
    return external_share_from(network, market, total_greeks(network, market, **options))


def outside_values_from(network: Network, result: Greeks) -> Estimate:
    """:func:`outside_values` from prices that are already known."""
    return _combine(_outside_shares(network), result.price, result.stderr.price)


def capital_ratio_from(result: Greeks) -> Estimate:
    """:func:`capital_ratio` from prices that are already known."""
    price = result.price
    value = jnp.where(price.value > 0, price.value, 1)
    ratio = price.equity / value
    ranks = price.debt.size // price.equity.size
    slopes = jnp.stack([1 - ratio, *[-ratio] * ranks]) / value
    return Estimate(ratio, _combine(slopes, price, result.stderr.price).stderr)


def external_share_from(network: Network, market: Market, result: Greeks) -> Estimate:
    """:func:`external_share` from prices that are already known."""
    market = aligned(market, network)
    external, held = jnp.broadcast_to(market.spot, (network.n_assets,)), network.asset_holdings
    if isinstance(held, SparseMatrix):
        pattern = pattern_of(held)
        external = jnp.zeros(network.n_firms).at[pattern.row].add(held.data * external[pattern.col])
    elif held is not None:
        external = jnp.sum(held * external, axis=1)
    assets = result.price.value + result.deadweight_loss
    assets = jnp.where(assets > 0, assets, 1)
    error = result.stderr.price.value + result.stderr.deadweight_loss
    return Estimate(external / assets, external / assets * (error / assets))


def column_sums(matrix: Holdings | None, firms: int) -> Float[Array, " firms"]:
    """How much of each column the firms hold together."""
    if isinstance(matrix, SparseMatrix):
        return jnp.zeros(firms).at[pattern_of(matrix).col].add(matrix.data)
    return jnp.zeros(firms) if matrix is None else matrix.sum(axis=0)


def _outside_shares(network: Network) -> Float[Array, "claims firms"]:
    held = [column_sums(matrix, network.n_firms) for matrix in claim_holdings(network)]
    return jnp.maximum(1 - jnp.stack(held), 0)


def by_claim(claims: Claims) -> Array:
    """Equity, then each rank of debt, along the first axis."""
    return jnp.concatenate([claims.equity[None], claims.debt.reshape(-1, *claims.equity.shape)])


def _combine(weights: Array, mean: Claims, stderr: Claims) -> Estimate:
    """A weighted sum over each firm's equity and ranks of debt, which are the first axis."""
    errors = by_claim(stderr)
    if len(errors) == 2:  # the error of value, their sum, gives the covariance of the two
        twice_covariance = stderr.value**2 - jnp.sum(errors**2, axis=0)
        most = 2 * errors[0] * errors[1]
        twice_covariance = jnp.clip(twice_covariance, -most, most)
        variance = jnp.sum((weights * errors) ** 2, axis=0)
        error = jnp.sqrt(jnp.maximum(variance + weights[0] * weights[1] * twice_covariance, 0))
    else:
        error = jnp.sum(jnp.abs(weights) * errors, axis=0)
    return Estimate(jnp.sum(weights * by_claim(mean), axis=0), error)
