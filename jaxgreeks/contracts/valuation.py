"""A contract's price, with every derivative that has no bias and a refusal of the others."""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import TypeVar, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import STATIC, is_traced, record, standard_promotion
from jaxgreeks._base.causes import Explainer, cause
from jaxgreeks.contracts.means import AtMaturity, Deal, Mean, OnDates
from jaxgreeks.contracts.steps import StepSearch
from jaxgreeks.contracts.tracing import Contract, trace
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Network
from jaxgreeks.model.results import Estimate
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.pricing.estimator import Estimator, Figures, Sampled
from jaxgreeks.pricing.request import Request, make_request
from jaxgreeks.pricing.simulation import simulate
from jaxgreeks.pricing.term_structure import (
    dated_request,
    market_derivatives_only,
    numbers_per_pair,
)
from jaxgreeks.sampling.options import SamplingOptions

T = TypeVar("T")
Extra = TypeVar("Extra")

STEPS_ELSEWHERE = (
    "steps where no firm defaults, as a digital option does, so its derivative in the network, or "
    "in an array of its own that moves the step, cannot be estimated without bias. Those in the "
    "market can. For the others, replace the step by a ramp"
)
_BIASED = cause(NotImplementedError, f"the contract's payoff {STEPS_ELSEWHERE}")


@record
class Valuation:
    """A contract that is ready to simulate."""

    mean: Mean = field(metadata=STATIC)
    request: Request
    deal: Deal

    def run(
        self, estimator: Estimator[Extra, Sampled, Figures, T], extra: Extra, numbers: int = 0
    ) -> T:
        """The result of ``estimator`` on this valuation's paths. It keeps ``numbers`` for each."""
        numbers = max(numbers, math.prod(self.mean.program.shape))
        if isinstance(self.mean, OnDates):
            numbers = max(numbers, numbers_per_pair(self.mean.calendar, self.request.network))
        return simulate(estimator, self.request, extra, numbers_per_path=numbers).result

    def steps_elsewhere(self) -> Bool[Array, " payoffs"]:
        """Which payoffs step where no firm defaults."""
        return self.run(StepSearch(self.mean), self.deal)


def prepare(
    contract: Contract | Sequence[Contract],
    network: Network,
    market: Market,
    schedule: Schedule | None,
    options: SamplingOptions,
) -> Valuation:
    """Check that the arguments fit together, and trace the contract."""
    if schedule is None:
        return at_maturity_only(contract, make_request(network, market, options))
    calendar, request, barrier = dated_request(network, market, schedule, options)
    traced = trace(contract, network, len(calendar.dates))
    return Valuation(OnDates(traced.program, calendar), request, Deal(traced, barrier=barrier))


def at_maturity_only(
    contract: Contract | Sequence[Contract],
    request: Request,
    rare: bool = True,
    maturity: Array | None = None,
) -> Valuation:
    """The same without a schedule. :class:`AtMaturity` and :class:`Deal` explain the options."""
    traced = trace(contract, request.network, 1)
    return Valuation(AtMaturity(traced.program, rare), request, Deal(traced, maturity=maturity))


@eqx.filter_custom_jvp
def _steps_if_differentiated(valuation: Valuation) -> Array:
    """The search for steps, as 0 or 1. It changes no price, so only a derivative pays for it."""
    return jnp.zeros(math.prod(valuation.mean.program.shape))


@_steps_if_differentiated.def_jvp
@standard_promotion
def _search_rule(primals: tuple[Valuation], tangents: tuple[Valuation]) -> tuple[Array, Array]:
    valuation = jax.lax.stop_gradient(primals[0])
    nothing = _steps_if_differentiated(valuation)
    return nothing + valuation.steps_elsewhere(), nothing


def estimate(valuation: Valuation) -> Estimate:
    """The price of each payoff, in a vector, and its error."""
    request, deal = valuation.request, valuation.deal
    if not valuation.mean.program.compares or not is_traced(valuation):
        return valuation.run(valuation.mean, deal)
    elsewhere = _steps_if_differentiated(valuation) > 0
    found = valuation.run(valuation.mean, replace(deal, elsewhere=elsewhere))
    explain = Explainer() if request.sampler.throw else None
    moving = (request.network, deal.contract.thresholds())
    price = guards.refuse_entries(found.mean, elsewhere, moving, _BIASED, explain)
    price = guards.watch_tangents(price, jnp.array([_BIASED, 0], jnp.int32), explain)
    return Estimate(price, found.stderr)


@standard_promotion
def price(
    contract: Contract | Sequence[Contract],
    network: Network,
    market: Market,
    *,
    schedule: Schedule | None = None,
    **options: Unpack[SamplingOptions],
) -> Array:
    """Today's price of any payoff: its discounted mean, in the shape of the payoff.

    It is differentiable to any order in the market, and once in the network and in the contract's
    own arrays. A derivative that would be biased raises an error. The sampling arguments are those
    of :func:`jaxgreeks.price`.

    Args:
        contract: A JAX function of the external assets at maturity, ``[assets]``, and a
            :class:`DatedClearing`, that gives a number or an array, paid at maturity. A list of
            contracts is a book, whose prices come in one vector from the same paths.
        schedule: Dates on which firms can fail early, as in :func:`jaxgreeks.term_structure`. The
            price then has no derivative in the network, the rate or the maturity.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> both_fail = lambda assets, cleared: ~cleared.solvent.any()
        >>> print(f"{jg.contracts.price(both_fail, network, market, key=key):.1f}")
        0.1
    """
    zero: Array | float = 0.0
    if schedule is not None:
        network, market, schedule, zero = market_derivatives_only(
            network, market, schedule, options
        )
    valuation = prepare(contract, network, market, schedule, options)
    return estimate(valuation).mean.reshape(valuation.mean.program.shape) + zero
