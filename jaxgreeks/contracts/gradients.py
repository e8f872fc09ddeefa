"""All first derivatives of a contract's price, with standard errors.

Each is the derivative that ``jax.grad`` of ``price`` gives, but taken for each group of paths.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxgreeks._base import guards
from jaxgreeks._base.arrays import count_numbers, epsilon, is_traced, record, standard_promotion
from jaxgreeks._base.messages import caution, first_few
from jaxgreeks.assets.market import make_law, singularities
from jaxgreeks.clearing.system import Inputs, assemble, unpack
from jaxgreeks.contracts.means import AtMaturity, Deal, Mean, OnDates
from jaxgreeks.contracts.tracing import Contract, ruin
from jaxgreeks.contracts.valuation import STEPS_ELSEWHERE, Valuation, prepare
from jaxgreeks.estimators.pilot import Pilot
from jaxgreeks.estimators.setting import Paths, Setting
from jaxgreeks.estimators.visits import FEWER_VISITS
from jaxgreeks.model.factors import Factors
from jaxgreeks.model.market import Market
from jaxgreeks.model.network import Holdings, Network
from jaxgreeks.model.printing import Printed
from jaxgreeks.model.schedule import Schedule
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.pricing.estimator import Estimator, Needs, Summary
from jaxgreeks.pricing.reliability import warn_if_unreliable
from jaxgreeks.sampling.draws import REPLICATES
from jaxgreeks.sampling.options import SamplingOptions

_PLAIN_AT_ONCE = 64  # plain paths, each of which is a group


class ContractGreeks(Printed):
    """A contract's price and its first derivatives. Each begins with the axes of the payoff.

    A field is ``None`` if there is no such input. With a schedule, so are ``rho``, ``theta`` and
    the holdings.

    Attributes:
        delta: Derivatives in spot, ``[..., assets]``.
        vega: Derivatives in volatility.
        rho: The derivative in the rate.
        theta: Minus the derivative in maturity.
        correlation: The gradient in the market's correlation, laid out as that is.
        debt_holdings: The same for the network's. It is NaN for a payoff that steps where no firm
            defaults, and so is the next.
        equity_holdings: Likewise.
        stderr: The standard error of each of the above, in the same layout.
    """

    price: Float[Array, "..."]
    delta: Float[Array, "... assets"]
    vega: Float[Array, "... assets"]
    rho: Float[Array, "..."] | None
    theta: Float[Array, "..."] | None
    correlation: Array | Factors | None
    debt_holdings: Holdings | tuple[SparseMatrix, ...] | None
    equity_holdings: Holdings | None
    stderr: "ContractGreeks"


@record
class _Figures:
    """The prices as ``Rows``, and for each payoff a gradient in the market and the holdings."""

    price: Array
    market: Market
    holdings: PyTree


_Extra = tuple[Deal, Market, Inputs | None]


def _real(tree: PyTree) -> PyTree:
    return eqx.filter(tree, eqx.is_inexact_array)


@dataclass(frozen=True)
class _Gradients(Estimator[_Extra, _Figures, _Figures, tuple[_Figures, _Figures]]):
    of: Mean
    sobol: bool

    @property
    def needs(self) -> Needs:
        # The derivative of a step needs a density, as a second derivative does.
        smooth = isinstance(self.of, AtMaturity) and not self.of.steps
        return replace(self.of.needs, order=1 if smooth else 2, by_group=True)

    def tune(self, setting: Setting, extra: _Extra) -> Pilot:
        return self.of.tune(setting, extra[0])

    def sample(self, setting: Setting, paths: Paths, extra: _Extra) -> _Figures:
        deal, market, inputs = extra

        # The setting is built once from the user's inputs, and each gradient pulled back to them.
        def build(market: Market, holdings: PyTree) -> PyTree:
            law = make_law(market, setting.law.size, self.sobol)[0]
            if inputs is None:
                return _real((law, ()))
            system = assemble(replace(inputs, holdings=eqx.combine(holdings, inputs.holdings)))
            return _real((law, system.holdings))

        built, pull = jax.vjp(build, market, inputs and _real(inputs.holdings))

        def sums(built: PyTree, group: Paths) -> tuple[Array, Array]:
            law, system = eqx.combine(built[0], setting.law), setting.system
            if inputs is not None:
                system = replace(system, holdings=eqx.combine(built[1], system.holdings))
            rows = self.of.sample(replace(setting, law=law, system=system), group, deal)[:, 0]
            return rows[:-1], rows

        def of_group(group: Paths) -> _Figures:
            values, back, rows = jax.vjp(lambda x: sums(x, group), built, has_aux=True)
            seeds = jnp.eye(len(values), dtype=values.dtype)
            return _Figures(rows, *jax.lax.map(lambda seed: pull(*back(seed)), seeds))

        at_once = None if self.sobol else min(_PLAIN_AT_ONCE, len(paths.count))
        figures = jax.lax.map(of_group, paths.by_group(), batch_size=at_once)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), figures)

    def fault(self, mean: _Figures) -> guards.Fault:
        slopes = (mean.market, mean.holdings)
        return guards.fault_if(
            guards.not_finite(slopes), self.of.no_slope, self.of.fault(mean.price)
        )

    def result(
        self, setting: Setting, summary: Summary[_Figures, _Figures]
    ) -> tuple[_Figures, _Figures]:
        return summary.mean, summary.stderr


def _unseen(valuation: Valuation, price: Array, error: Array) -> Array:
    """For a payoff that was the same on every path, what one path of ruin would have added."""
    market, mean = valuation.request.market, valuation.mean
    dates = jnp.array(mean.calendar.dates) if isinstance(mean, OnDates) else market.maturity[None]
    worst = valuation.deal.contract(*ruin(valuation.request.network, dates, market.rate))
    change = jnp.abs(jnp.exp(-market.rate * market.maturity) * worst - price)
    rounding = 16 * epsilon() * jnp.abs(price)
    unmet = (error <= rounding) & (change > rounding) & jnp.any(market.volatility > 0)
    return jnp.where(unmet, jnp.nan_to_num(change, posinf=0) / valuation.request.sampler.paths, 0)


def _warn(valuation: Valuation, flags: Array | None, problem: str) -> None:
    if flags is None or is_traced(flags) or not np.any(flags):
        return
    entries = first_few(map(str, np.flatnonzero(flags)))
    which = f", in entry {entries}," if np.size(flags) > 1 else ""
    caution(f"the payoff of the contract {valuation.mean.program.name!r}{which} {problem}")


def _nan_where(refused: Array | None, tree: PyTree) -> PyTree:
    """NaN in the gradients of the ``refused`` payoffs."""
    if refused is None:
        return tree
    return jax.tree.map(lambda x: jnp.where(refused, jnp.nan, x.T).T, tree)


@standard_promotion
def greeks(
    contract: Contract | Sequence[Contract],
    network: Network,
    market: Market,
    *,
    schedule: Schedule | None = None,
    **options: Unpack[SamplingOptions],
) -> ContractGreeks:
    """A contract's price, Greeks and gradients in the correlation and the holdings, with errors.

    The arguments are those of :func:`price`, and with the same ones the result equals ``jax.grad``
    of that. Each entry of a payoff costs one adjoint solve for each path, so add a book up if its
    total is what you need.

    Examples:
        >>> import jax, jaxgreeks as jg
        >>> key, market = jax.random.key(0), jg.Market(spot=[0.7, 0.9], volatility=0.4)
        >>> network = jg.Network(debt=1.0, debt_holdings=[[0, 0.5], [0.3, 0]])
        >>> found = jg.contracts.greeks(jg.contracts.Bond(network, 0), network, market, key=key)
        >>> print(found.delta.round(2))
        [0.2  0.05]
    """
    message = "contracts.greeks has no derivatives of its own; differentiate contracts.price"
    valuation = prepare(contract, network, market, schedule, options)
    if is_traced(valuation):
        valuation = guards.refuse_derivative(valuation, message=message)
    request, deal, program = valuation.request, valuation.deal, valuation.mean.program
    network, size = request.network, network.n_assets
    market = eqx.tree_at(
        lambda m: (m.spot, m.volatility),
        request.market,
        replace_fn=lambda x: jnp.broadcast_to(x, (size,)),
    )

    inputs = unpack(network) if schedule is None else None
    numbers = math.prod(program.shape) * count_numbers((market, inputs and _real(inputs.holdings)))
    request.sampler.check_memory(
        4 * REPLICATES * numbers,
        f"the gradients of {math.prod(program.shape):,} payoffs",
        "Add the payoffs up, or take fewer at a time",
    )
    elsewhere = valuation.steps_elsewhere() if program.compares and inputs else None
    extra = (replace(deal, elsewhere=elsewhere), market, inputs)
    estimator = _Gradients(valuation.mean, request.sampler.sobol)
    mean, error = valuation.run(estimator, extra, 0 if estimator.sobol else numbers)

    singular = singularities(market, size)[1][0] != 0
    unseen = _unseen(valuation, mean.price[:-1], error.price[:-1])
    error = replace(error, price=error.price.at[:-1].add(unseen))
    _, as_network = eqx.filter_vjp(lambda x: _real(unpack(x).holdings), network)  # moves entries

    def laid_out(figures: _Figures, sign: int, stderr: ContractGreeks | None) -> ContractGreeks:
        by, one_date = figures.market, inputs is not None
        held = None
        if one_date and jax.tree.leaves(figures.holdings):
            (held,) = _nan_where(elsewhere, jax.vmap(as_network)(figures.holdings))
        fields = (
            figures.price[:-1],
            by.spot,
            by.volatility,
            by.rate if one_date else None,
            sign * by.maturity if one_date else None,
            _nan_where(singular, by.correlation),
            held and held.debt_holdings,
            held and held.equity_holdings,
        )
        shaped = jax.tree.map(lambda x: x.reshape(program.shape + x.shape[1:]), fields)
        return ContractGreeks(*shaped, stderr)  # type: ignore[call-arg]

    if jax.tree.leaves(mean.holdings):
        _warn(valuation, elsewhere, f"{STEPS_ELSEWHERE}. Its gradients in the holdings are NaN")
    _warn(valuation, singular, "has no gradient in a singular correlation, so that is NaN")
    _warn(
        valuation,
        unseen > 0,
        "was the same on every path, so its Greeks are 0 and their errors unknown. Use more paths",
    )
    if inputs is not None and not is_traced(mean):
        warn_if_unreliable(request, request.sampler.paths, visits=FEWER_VISITS)
    return laid_out(mean, -1, laid_out(error, 1, None))
