"""From a user's market to its law, with the checks that run on the device."""

from dataclasses import dataclass, replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import count_numbers, float_type, is_traced, matmul, standard_promotion
from jaxgreeks._base.batching import planned
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks._base.guards import (
    Check,
    Explain,
    Fault,
    checked,
    fault_if,
    first_fault,
    outside,
    undefined_derivative,
)
from jaxgreeks._base.planner import Workload
from jaxgreeks.assets.correlation import make_correlation
from jaxgreeks.assets.jumps import MOST_EXPECTED, JumpLaw
from jaxgreeks.assets.law import Law
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market, jump_kinds

NO_DENSITY = cause(
    NotImplementedError,
    "this derivative cannot be estimated without bias: second derivatives, derivatives of "
    "default probabilities and Greeks with default costs need every asset to have a density, "
    "but the market has a zero volatility, a zero spot, a singular correlation or an asset that "
    "its factors explain in full",
)
_SINGULAR = cause(
    NotImplementedError,
    "the derivative with respect to a singular correlation cannot be estimated without bias; "
    "differentiate with respect to the other fields of the market only",
)
_NO_JUMPS_DRAWN = cause(
    NotImplementedError,
    "plain sampling draws no jumps at an intensity of 0, so it has no derivative there; use the "
    "default sampling",
)
_SPOT = cause(ValueError, "spot of asset {asset} is negative, NaN or infinite")
_VOLATILITY = cause(ValueError, "volatility of asset {asset} is negative, NaN or infinite")
_TERM = cause(ValueError, "rate must be finite, and maturity finite and positive")
_CORRELATION = cause(
    ValueError,
    "correlation is not a correlation matrix for these assets: it must be symmetric and positive "
    "semidefinite, with a diagonal of 1, and the squares of a row of loadings may sum to at most 1",
)
_JUMP = cause(
    ValueError,
    "the jumps of asset {asset} have a negative intensity or deviation, or a value that is NaN, "
    "infinite or too large to compute with",
)
_MANY_JUMPS = cause(
    ValueError,
    f"asset {{asset}} is expected to jump more than {MOST_EXPECTED} times before maturity; the "
    "intensity is per year, and jumps that frequent are better given as volatility",
)


def count_dimensions(market: Market, assets: int) -> int:
    """The number of independent normals behind one path."""
    factors = (
        market.correlation.loadings.shape[-1] if isinstance(market.correlation, Factors) else 0
    )
    return assets + factors + sum(2 if kind.common else 2 * assets for kind in jump_kinds(market))


def correlation_matrix(factors: Factors) -> Float[Array, "assets assets"]:
    """The matrix that ``factors`` stand for."""
    product = matmul(factors.loadings, factors.loadings.T)
    return jnp.where(jnp.eye(len(product), dtype=bool), 1, product)


def make_law(market: Market, assets: int, principal: bool = False) -> tuple[Law, list[Check]]:
    """The law of ``market``, and what can be wrong with its values.

    Args:
        principal: Whether the first normals should carry the most variance.
    """
    market = jax.tree.map(lambda x: jnp.asarray(x, float_type()), market)

    def column(x: Array, rows: int = assets) -> Array:
        return jnp.broadcast_to(x, (rows,))[:, None]

    correlation, valid = make_correlation(market.correlation, assets, principal)
    jumps = tuple(
        JumpLaw(
            column(j.intensity, 1 if j.common else assets),
            column(j.mean),
            column(j.deviation),
            j.common,
        )
        for j in jump_kinds(market)
    )
    spot, volatility, maturity = column(market.spot), column(market.volatility), market.maturity
    checks = [
        (outside(spot), _SPOT),
        (outside(volatility), _VOLATILITY),
        (~jnp.isfinite(market.rate) | outside(maturity) | (maturity == 0), _TERM),
        (~valid, _CORRELATION),
    ]
    for kind in jumps:
        unusable = ~jnp.isfinite(kind.mean) | ~(jnp.abs(kind.compensator) * maturity < 80)
        checks += [(kind.intensity * maturity > MOST_EXPECTED, _MANY_JUMPS)]
        checks += [(outside(kind.intensity) | outside(kind.deviation) | unusable, _JUMP)]
    return Law(
        spot, volatility, market.rate, maturity, correlation, jumps, jnp.ones_like(maturity)
    ), checks


@dataclass(frozen=True)
class _Singularities:
    assets: int

    def __call__(self, market: Market, otherwise: Array) -> tuple[Fault, Fault]:
        law = make_law(market, self.assets)[0]
        singular = jnp.asarray(law.correlation.singular)
        return jnp.where(law.degenerate, NO_DENSITY, otherwise) * np.array(
            [1, 0], np.int32
        ), fault_if(singular, _SINGULAR)


def singularities(market: Market, assets: int, otherwise: int = 0) -> tuple[Fault, Fault]:
    """The fault if the assets lack a density, else ``otherwise``; and if they are singular."""
    work, fixed = Workload(assets, count_numbers(market), 1), jax.lax.stop_gradient(market)
    return planned(_Singularities(assets), work, fixed, np.int32(otherwise), spread=False)


def guard_derivatives(
    market: Market, singular: Fault, explain: Explain, plain: bool = False
) -> Market:
    """Mark the fields in which there is no derivative: a ``singular`` correlation and, if ``plain``
    paths are differentiated in it, an intensity of 0."""
    if is_traced(market.correlation):
        guarded = undefined_derivative(market.correlation, singular, explain)
        market = eqx.tree_at(lambda m: m.correlation, market, guarded)

    def intensities(market: Market) -> list[Array]:
        return [kind.intensity for kind in jump_kinds(market)]

    def positive_only(intensity: Array) -> Array:
        fault = fault_if(jnp.any(intensity == 0), _NO_JUMPS_DRAWN)
        return undefined_derivative(intensity, fault, explain)

    if plain and is_traced(intensities(market)):
        market = eqx.tree_at(intensities, market, list(map(positive_only, intensities(market))))
    return market


@standard_promotion
def market_paths(
    market: Market, assets: int, drift: Array | None, key: Array, paths: int, steps: int
) -> Float[Array, "paths steps+1 assets"]:
    """Exact paths at equally spaced dates, from today to maturity.

    The assets grow on average at ``drift``, or else at the rate.
    """
    if is_traced(market.correlation):
        market = guard_derivatives(market, singularities(market, assets)[1], Explainer())
    law, checks = make_law(market, assets)
    if law.jumps:  # their limits depend on the maturity, and no constructor checks them
        law = checked(law, first_fault(*checks), Explainer())
    rate = law.rate if drift is None else jnp.broadcast_to(drift, (assets,))[:, None]
    step = replace(law, spot=jnp.ones_like(law.spot), rate=rate, maturity=law.maturity / steps)
    normals = jax.random.normal(
        key, (count_dimensions(market, assets), paths * steps), float_type()
    )
    returns = jnp.log(step.assets(step.shocks(normals))).T.reshape(paths, steps, assets)
    return market.spot * jnp.exp(jnp.pad(jnp.cumsum(returns, axis=1), ((0, 0), (1, 0), (0, 0))))
