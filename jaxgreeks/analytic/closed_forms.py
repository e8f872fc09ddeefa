"""Closed-form prices and Greeks of one Merton firm and of the symmetric network."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.scipy.stats import norm

from jaxgreeks._base.arrays import as_floats, float_type, is_traced, safe_sqrt, standard_promotion
from jaxgreeks._base.types import Numbers
from jaxgreeks.model import validation
from jaxgreeks.model.jump_series import every_count, jump_terms
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.market import Market, jump_kinds
from jaxgreeks.model.results import Claims, Greeks, SystemTotals


def merton(debt: Numbers, market: Market) -> Greeks:
    """Firms that hold only their own external asset (Merton, 1974).

    Equity is a call on the asset and debt is a riskless bond less a put. ``debt`` broadcasts with
    the market's spot, and every result has that shape; Delta and vega are in the firm's own asset.
    With jumps this is Merton's (1976) series. Standard errors are zero.

    Examples:
        >>> import jaxgreeks as jg
        >>> market = jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> print(f"{jg.analytic.merton(1.0, market).price.equity[1]:.3f}")  # a Black-Scholes call
        0.106
    """
    return symmetric(debt, market)


@standard_promotion
def symmetric(
    debt: Numbers, market: Market, *, debt_share: Numbers = 0.0, equity_share: Numbers = 0.0
) -> Greeks:
    """One of many identical firms that all hold the same external asset.

    Cross-holdings lower the strike to ``(1 - debt_share) * debt``, and scale equity by
    ``1 / (1 - equity_share)`` and debt by ``1 / (1 - debt_share)``. All arguments broadcast.

    Args:
        debt: Each firm's nominal debt.
        market: The spot and volatility of the common asset.
        debt_share: The share of each firm's debt that the others hold, below 1.
        equity_share: The same for equity.

    Examples:
        >>> import jaxgreeks as jg
        >>> market = jg.Market(spot=[0.7, 0.9], volatility=0.4)  # two separate cases
        >>> found = jg.analytic.symmetric(1.0, market, debt_share=0.5)
        >>> print(f"{found.price.equity[0]:.2f} {found.delta.value[0]:.2f}")
        0.23 1.15
    """
    debt = _read(debt, "debt", np.inf, market)
    debt_share = _read(debt_share, "debt_share", 1, market)
    equity_share = _read(equity_share, "equity_share", 1, market)
    parameters = [market.spot, market.volatility, *jax.tree.leaves(market.jumps)]
    shape = np.broadcast_shapes(*(x.shape for x in (*parameters, debt, debt_share, equity_share)))
    spot, volatility = (jnp.broadcast_to(x, shape) for x in parameters[:2])
    rate, maturity = market.rate, market.maturity
    bond = (1 - debt_share) * debt * jnp.exp(-rate * maturity)

    # Given the numbers of jumps, the asset is lognormal with another spot and width.
    chance, scale, variance, chance_ageing, drift = _jump_terms(market, len(shape))
    width = safe_sqrt(volatility**2 * maturity + variance)
    random = (width > 0) & (spot > 0) & (bond > 0)
    moneyness = jnp.log(jnp.where(random, spot * scale, 1) / jnp.where(random, bond, 1))
    certain = jnp.where((spot * scale > bond) | (bond == 0), 40.0, -40.0)  # Phi is 0 or 1 there
    middle = moneyness / jnp.where(random, width, 1)
    up, down = (jnp.where(random, middle + sign * width / 2, certain) for sign in (1, -1))

    def mix(x: jax.Array, weight: jax.Array = chance) -> jax.Array:
        return jnp.sum(weight * x, axis=0)

    def claims(call: jax.Array, rest: jax.Array) -> Claims:
        equity, owed = call / (1 - equity_share), rest / (1 - debt_share)
        return Claims(equity, owed, equity + owed)

    delta = claims(mix(scale * ndtr(up)), mix(scale * ndtr(-up)))
    default, paid = mix(ndtr(-down)), bond * mix(ndtr(down))
    recovered = spot * mix(scale * ndtr(-up))
    vega = spot * volatility * maturity * mix(scale * norm.pdf(up) / jnp.where(random, width, 1))
    # Time also makes jumps likelier, and lets their compensator act for longer.
    jumping = mix(bond * ndtr(down) + spot * scale * ndtr(-up), chance_ageing) - drift * recovered
    theta = -vega * volatility / (2 * maturity) - rate * paid + jumping
    lost = default - recovered / jnp.where(bond > 0, bond, 1)
    price = claims(spot * mix(scale * ndtr(up)) - paid, paid + recovered)
    vegas = claims(vega, -vega)
    result = Greeks(
        price=price,
        delta=delta,
        vega=vegas,
        rho=claims(maturity * paid, -maturity * paid),
        theta=claims(theta, -theta),
        default_probability=default,
        spread=-jnp.log1p(-lost) / maturity,
        deadweight_loss=jnp.zeros_like(spot),
        system=SystemTotals(
            equity=price.equity.sum(),
            debt=price.debt.sum(),
            defaults=default.sum(),
            deadweight_loss=jnp.zeros((), spot.dtype),
            delta=delta.value.mean(),
            vega=vegas.value.sum(),
        ),
        stderr=None,  # type: ignore[arg-type]
        paths=0,
    )
    return replace(result, stderr=jax.tree.map(jnp.zeros_like, result))


def _jump_terms(market: Market, axes: int) -> tuple[jax.Array, ...]:
    """One term on the first axis for each combination of numbers of jumps.

    Returns:
        Its probability, the factor on the spot, the variance added, and the derivative of the
        probability in maturity; and the yearly compensator.
    """
    kinds, maturity = jump_kinds(market), market.maturity
    lengths = []
    for kind in kinds:
        growth = jnp.exp(jnp.maximum(kind.mean + kind.deviation**2 / 2, 0))
        most = jnp.max(kind.intensity * maturity * growth)
        lengths.append(150 if is_traced(most) else int(most + 10 * most**0.5 + 12))
    counts = every_count(lengths).astype(float_type())
    counts = counts.reshape(counts.shape + (1,) * axes)
    # Where no jump is expected, the logarithm of the chance would have no derivative.
    sizes = [(kind.intensity * maturity + 1e-30, kind.mean, kind.deviation) for kind in kinds]
    terms = jump_terms(counts, sizes)
    ageing = jnp.zeros(counts.shape[1:], float_type())
    drift = ageing[0]
    for kind, count in zip(kinds, counts, strict=True):
        ageing += count / maturity - kind.intensity
        drift += kind.intensity * jnp.expm1(kind.mean + kind.deviation**2 / 2)
    chance, variance = jnp.exp(terms.log_chance), jnp.asarray(terms.variance)
    scale = jnp.exp(jnp.clip(terms.log_growth - drift * maturity, -80, 80))
    return chance, scale, variance, chance * ageing, drift


def _read(value: Numbers, argument: str, limit: float, market: Market) -> jax.Array:
    value = as_floats(by_name(value, argument, market.names), argument)
    validation.check_range(value, argument, validation.firm_label(None), 0, limit)
    if not is_traced(value) and np.any(value == limit):
        raise ValueError(f"{argument} must be below 1")
    return jnp.asarray(value, float_type())
