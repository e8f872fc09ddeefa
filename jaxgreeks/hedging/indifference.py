"""What a portfolio is worth to someone who must hedge it."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxgreeks._base.arrays import epsilon, is_traced
from jaxgreeks.hedging.dynamic import NESTED_PATHS, Policy, profit_and_loss
from jaxgreeks.hedging.learned_prices import LearnedPrices
from jaxgreeks.hedging.problem import Problem
from jaxgreeks.hedging.risk_measures import RiskMeasure, evaluate
from jaxgreeks.model.results import Estimate


def _check_cash_invariant(risk: RiskMeasure) -> None:
    """A price is a sure amount, so the measure must fall by 1 when every profit rises by 1."""
    sample = jnp.linspace(-1, 1, 64) ** 3
    before, after = risk(sample), risk(sample + 1)
    if not is_traced(before) and not abs(before - after - 1) < epsilon() ** 0.5 * (1 + abs(before)):
        name = getattr(risk, "__name__", type(risk).__name__)
        raise ValueError(
            f"the risk measure {name} gives no price: a sure profit of 1 must lower it by 1, as it "
            "does ExpectedShortfall, EntropicRisk and ExpectedLoss"
        )


def indifference_price(
    problem: Problem,
    policy: Policy,
    risk_measure: RiskMeasure,
    *,
    key: Array,
    paths: int = 4096,
    pricer: LearnedPrices | None = None,
    nested_paths: int = NESTED_PATHS,
) -> Estimate:
    """The most that one would pay for the portfolio, if it is then hedged by ``policy``.

    It is the portfolio's price less the risk of the hedged profit. For a short position, minus the
    result is the least that one would sell for. With a drift, it includes what the policy gains by
    speculating. The keywords are those of :func:`profit_and_loss`.

    Args:
        risk_measure: One in units of money, which a sure profit lowers by as much. A variance is
            refused.
    """
    _check_cash_invariant(risk_measure)
    profit = profit_and_loss(
        problem, policy, key=key, paths=paths, pricer=pricer, nested_paths=nested_paths
    )
    risk = evaluate(risk_measure, profit)
    return Estimate(problem.value - risk.mean, risk.stderr)
