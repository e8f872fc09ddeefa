"""The expected shortfall of creditors' losses, and each firm's part in it."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxgreeks._base.arrays import Block, float_type, is_traced, standard_promotion
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks._base.guards import refuse_derivative, refuse_entries
from jaxgreeks._base.types import Numbers
from jaxgreeks.clearing.clear import Settlement
from jaxgreeks.estimators.mixture import crashes, mixed
from jaxgreeks.estimators.pilot import Pilot
from jaxgreeks.estimators.setting import Setting
from jaxgreeks.estimators.tipping import Focus
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.printing import Printed
from jaxgreeks.pricing.expectation import Expectation
from jaxgreeks.pricing.request import Request, make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.sampling.options import SamplingOptions

_GRID = 128
_WIDTH = 0.625  # a normal tail beyond 1 to 3 deviations has 0.45 to 0.27, and the loss is noisy
_ONLY_TOTAL = cause(
    NotImplementedError,
    "only the total of expected_shortfall has an unbiased derivative: the contributions move with "
    "the value at risk",
)
_SECOND_ORDER = "expected_shortfall has no second derivative, which would move the value at risk"


class Shortfall(Printed):
    """The tail of the present value of all creditors' losses.

    Attributes:
        total: The mean loss in the worst ``1 - level`` of outcomes.
        contribution: The mean loss on each firm's debt in those outcomes; they sum to ``total``.
        value_at_risk: The loss at which that tail begins.
        stderr: Standard errors of ``total`` and ``contribution``; its ``value_at_risk`` is None.
    """

    total: Float[Array, ""]
    contribution: Float[Array, " firms"]
    value_at_risk: Float[Array, ""]
    stderr: "Shortfall"

    def _columns(self) -> dict[str, Array]:
        return {"contribution": self.contribution, "contribution_stderr": self.stderr.contribution}


class _Search(NamedTuple):
    """Loss levels that bracket the value at risk, and what is known of the paths between them."""

    grid: Array
    share: Array  # of those paths, the part that belongs to the tail
    typical: Array  # each firm's mean loss there
    depth: Array  # the mean of a standard normal in a tail of that size


def _losses(setting: Setting, cleared: Settlement) -> Block:
    return setting.law.discount * jnp.sum(setting.system.debt - cleared.debt, axis=0)


@dataclass(frozen=True)
class _Tail(Expectation[_Search, dict[str, Array]]):
    """One pass over the paths: where the losses lie on the grid, and their sums beyond it."""

    def tune(self, setting: Setting, extra: _Search) -> Pilot:
        """Most paths go to a fall of all assets as rare as the tail (Glasserman and Li, 2005). They
        spread less than the law does along that fall, as the tail does."""
        assert setting.pilot is not None
        law, held = setting.law, setting.system.exposure_transposed
        units = 1 if held is None else held @ jnp.ones_like(setting.system.total_debt)
        risk = units * law.forward * law.deviation
        crash = crashes(law, risk / jnp.maximum(risk.max(), 1e-30), extra.depth[None])
        shift = crash.tilts.normals[:, :1]
        length = jnp.linalg.norm(shift)
        focus = Focus(shift / jnp.maximum(length, 1e-6), length, jnp.asarray(_WIDTH, shift.dtype))
        mixture = replace(mixed(crash, setting.pilot.mixture, 0.85, 0.85), focus=focus)
        return replace(setting.pilot, mixture=mixture)

    def payoff(
        self, setting: Setting, assets: Block, cleared: Settlement, extra: _Search
    ) -> dict[str, Array]:
        by_firm = _losses(setting, cleared)
        loss = jnp.sum(by_firm, axis=0)
        above = (loss > extra.grid[:, None]).astype(loss.dtype)
        inside = above[0] - above[-1]
        # Measured from the loss at the quantile, so the errors allow for its having been estimated.
        excess = (above[-1] + extra.share * inside) * (by_firm - extra.typical[:, None])
        return {
            "above": above,
            "inside": inside * by_firm,
            "excess": excess,
            "total": excess.sum(0),
        }


@dataclass(frozen=True)
class _Excess(_Tail):
    """The mean loss beyond the value at risk ``c``, on the same paths.

    The shortfall is the least value of ``c + E[max(loss - c, 0)] / (1 - level)`` (Rockafellar and
    Uryasev, 2000). So ``c`` may stay fixed in a first derivative.
    """

    @property
    def steps(self) -> bool:
        return False

    def payoff(
        self, setting: Setting, assets: Block, cleared: Settlement, extra: _Search
    ) -> dict[str, Array]:
        excess = _losses(setting, cleared).sum(axis=0, keepdims=True) - extra.grid[-1]
        return {"excess": jnp.maximum(excess, 0)}


@eqx.filter_custom_jvp
def _moving_excess(request: Request, search: _Search) -> Array:
    """0, with the derivative of :class:`_Excess`. Only a derivative pays for that pass."""
    return jnp.zeros((), float_type())


@_moving_excess.def_jvp
@standard_promotion
def _moving_excess_rule(
    primals: tuple[Request, _Search], tangents: tuple[Request, _Search]
) -> tuple[Array, Array]:
    request, search = refuse_derivative(primals, message=_SECOND_ORDER)

    def excess(request: Request) -> Array:
        return simulate(_Excess(), request, search).result[0]["excess"][0]

    return _moving_excess(*primals), eqx.filter_jvp(excess, (request,), tangents[:1])[1]


def too_few_paths(paths: int, level: float) -> str | None:
    """Why ``paths`` cannot show the tail beyond ``level``, if they cannot."""
    if not 0 < level < 1:
        raise ValueError(f"level is {level}; it must be between 0 and 1, such as 0.99")
    tail = 1 - level
    if paths * tail >= 5:
        return None
    return (
        f"{paths:,} paths leave fewer than 5 in the worst {100 * tail:g}% of outcomes; "
        f"use at least {int(5 / tail) + 1:,}"
    )


def expected_shortfall(
    network: Network,
    market: Market,
    *,
    level: float = 0.99,
    drift: Numbers | None = None,
    **options: Unpack[SamplingOptions],
) -> Shortfall:
    """The expected shortfall of the loss on all debt, with Euler contributions.

    Loss is nominal debt less payment, discounted, whoever holds the debt. The quantile is found by
    repeated passes over the same paths, so memory does not grow with their number. The sampling
    arguments are those of :func:`jaxgreeks.price`.

    ``total`` has first derivatives in the market and the network, with default costs too. The other
    fields have none.

    Args:
        level: The confidence level; the tail is the worst ``1 - level`` of outcomes.
        drift: As in :func:`jaxgreeks.default_probability`; without it, the measure is risk-neutral.
            Losses are discounted at the rate in either case.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> tail = jg.risk.expected_shortfall(network, market, key=key, level=0.9)
        >>> print(f"{tail.total:.1f}")  # of the 2 that the firms owe
        0.5
    """
    moving = make_request(network, market, options, drift)
    if problem := too_few_paths(moving.sampler.paths, level):
        raise ValueError(problem)
    network, market = jax.lax.stop_gradient((moving.network, moving.market))
    request = Request(network, market, moving.sampler)
    tail, normal = 1 - level, NormalDist()
    depth = normal.pdf(normal.inv_cdf(level)) / tail

    def search(grid: Array, share: Array, typical: Array) -> _Search:
        return _Search(*(jnp.asarray(x, float_type()) for x in (grid, share, typical, depth)))

    def scan(grid: Array, share: Array, typical: Array) -> tuple[dict, dict]:
        return simulate(_Tail(), request, search(grid, share, typical)).result

    most = 1.001 * jnp.exp(-market.rate * market.maturity) * jnp.sum(network.debt)
    grid = most * jnp.append(jnp.array([-1e-12, 0]), jnp.geomspace(1e-12, 1, _GRID - 2))
    share, typical = jnp.zeros(()), jnp.zeros(network.n_firms)
    for attempt in range(3):
        mean, _ = scan(grid, share, typical)
        above = mean["above"]
        if attempt == 1:  # the first bracket is wide enough to hold many paths
            typical = mean["inside"] / jnp.maximum(above[0] - above[-1], 1e-30)
        i = jnp.clip(jnp.sum(above > tail), 1, _GRID - 1)
        share = (tail - above[i]) / jnp.maximum(above[i - 1] - above[i], 1e-30)
        grid = jnp.linspace(grid[i - 1], grid[i], _GRID)

    at_risk, size = grid[-1], jnp.sum(typical)
    typical *= at_risk / jnp.where(size > 0, size, 1)
    mean, error = scan(grid, jnp.clip(share, 0, 1), typical)
    contribution = typical + mean["excess"] / tail
    stderr = Shortfall(error["total"] / tail, error["excess"] / tail, None, None)  # type: ignore[arg-type]
    total, inputs = jnp.sum(contribution), (moving.network, moving.market)
    if is_traced(inputs):
        total += _moving_excess(moving, search(grid, share, typical)) / tail
        explain = Explainer() if request.sampler.throw else None
        contribution, at_risk = (
            refuse_entries(x, True, inputs, _ONLY_TOTAL, explain) for x in (contribution, at_risk)
        )
    return Shortfall(total, contribution, at_risk, stderr)
