"""Lognormal assets at maturity, as a function of the market and of standard normal draws."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import float_type, record
from jaxgreeks._base.guards import Fault, fault_if
from jaxgreeks.assets.correlation import Factor, make_factor
from jaxgreeks.clearing.faults import Code, outside
from jaxgreeks.clearing.kernels import Block
from jaxgreeks.model.market import Market

T = TypeVar("T")


class Parameters(NamedTuple):
    """The arguments of the Greeks.

    The last axis of spot and volatility has length 1, or holds one copy for each group of paths. A
    gradient with respect to the copies is then each group's own estimate, which gives standard
    errors for free.
    """

    spot: Float[Array, "assets copies"]
    volatility: Float[Array, "assets copies"]
    rate: Float[Array, " 1"]
    maturity: Float[Array, " 1"]


@record
class Dynamics:
    """A market in the form that the pricer uses."""

    parameters: Parameters
    factor: Factor

    @property
    def forward(self) -> Array:
        spot, _, rate, maturity = self.parameters
        return spot * jnp.exp(rate * maturity)

    @property
    def deviation(self) -> Array:
        """The standard deviation of each log asset at maturity."""
        return self.parameters.volatility * jnp.sqrt(self.parameters.maturity)

    @property
    def discount(self) -> Array:
        return jnp.exp(-self.parameters.rate * self.parameters.maturity)

    @property
    def degenerate(self) -> Array:
        """Whether the assets lack a joint density."""
        spot, volatility, _, _ = self.parameters
        return jnp.any((spot <= 0) | (volatility <= 0)) | self.factor.singular

    def assets(self, x: Block) -> Block:
        """Values at maturity for correlated standard normals ``x``."""
        forward, deviation = (repeat_to(y, x.shape[-1]) for y in (self.forward, self.deviation))
        return forward * jnp.exp(deviation * (x - deviation / 2))

    def moved(self, **parameters: Array) -> "Dynamics":
        """The same market with some parameters replaced."""
        return replace(self, parameters=self.parameters._replace(**parameters))

    def copies(self, count: int) -> "Dynamics":
        """The same market with ``count`` copies of each spot and volatility."""
        spot, volatility = (jnp.tile(x, count) for x in self.parameters[:2])
        return self.moved(spot=spot, volatility=volatility)

    def shift_all(self, name: str, function: Callable[["Dynamics"], T]) -> T:
        """The derivative of ``function`` when every entry of one parameter moves."""
        start = getattr(self.parameters, name)
        ones = jnp.ones_like(start)
        return jax.jvp(lambda value: function(self.moved(**{name: value})), (start,), (ones,))[1]

    def common_moves(self) -> tuple[Float[Array, "4 2 assets"], Float[Array, "4"]]:
        """Moves of all spots, all volatilities, the rate and the maturity.

        Prices depend on the market only through forwards, deviations and the discount factor. So
        by the chain rule each move equals one in spot and volatility, returned first, plus a
        relative change in the discount factor.
        """
        _, _, rate, maturity = self.parameters
        moves, discounts = [], []
        for name in Parameters._fields:
            forward, deviation, discount = self.shift_all(
                name, lambda d: (d.forward, d.deviation, d.discount)
            )
            moves.append(jnp.stack([forward / jnp.exp(rate * maturity), deviation / maturity**0.5]))
            discounts.append(discount / self.discount)
        return jnp.stack(moves)[..., 0], jnp.concatenate(discounts)


def repeat_to(x: Array, paths: int) -> Array:
    """Repeat one value for each group along the paths of a block. A single value broadcasts."""
    return x if x.shape[-1] in (1, paths) else jnp.tile(x, paths // x.shape[-1])


def make_dynamics(market: Market, assets: int, principal: bool) -> tuple[Dynamics, Fault]:
    """The dynamics of ``market``, and the first fault in its values."""
    market = jax.tree.map(lambda x: jnp.asarray(x, float_type()), market)
    spot, volatility = (
        jnp.broadcast_to(x, (assets,))[:, None] for x in (market.spot, market.volatility)
    )
    factor, valid = make_factor(market.correlation, assets, principal)
    fault = fault_if(outside(spot), Code.SPOT)
    fault = fault_if(outside(volatility), Code.VOLATILITY, fault)
    term = ~jnp.isfinite(market.rate) | outside(market.maturity) | (market.maturity == 0)
    fault = fault_if(~valid, Code.CORRELATION, fault_if(term, Code.TERM, fault))
    parameters = Parameters(spot, volatility, market.rate[None], market.maturity[None])
    return Dynamics(parameters, factor), fault


@jax.custom_jvp
def hold_assets(dynamics: Dynamics, z: Block) -> tuple[Block, Float[Array, " paths"]]:
    """Change variables so that the market moves the density of the assets, not their values.

    The value is ``z`` and a weight of 1. Under differentiation, ``z`` moves so that the assets
    stand still and the weight becomes the likelihood ratio. A weighted mean then has unbiased
    derivatives of every order, whatever jumps the payoff has. They are NaN without a density.
    """
    return z, jnp.ones_like(z[0])


def _held(dynamics: Dynamics, z: Block) -> tuple[Block, Array]:
    fixed = jax.lax.stop_gradient
    deviation = repeat_to(dynamics.deviation, z.shape[-1])
    centre = repeat_to(jnp.log(dynamics.forward), z.shape[-1]) - deviation**2 / 2
    noise = fixed(deviation * dynamics.factor.colour(z))
    moved = dynamics.factor.whiten((noise + (fixed(centre) - centre)) / deviation)
    log_density = -jnp.sum(moved**2 / 2 + jnp.log(deviation), axis=0) - dynamics.factor.log_det()
    log_density *= jnp.where(dynamics.degenerate, jnp.nan, 1)
    return moved, jnp.exp(log_density - fixed(log_density))


@hold_assets.defjvp
def _hold_assets_jvp(primals: tuple, tangents: tuple) -> tuple:
    dynamics, z = primals
    _, tangent = jax.jvp(lambda d: _held(d, z), (dynamics,), (tangents[0],))
    return hold_assets(dynamics, z), tangent
