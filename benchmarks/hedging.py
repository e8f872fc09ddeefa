"""Hedging and intervention, each judged on paths that training never saw."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgreeks as jg
from benchmarks.common import NO_EBA, Rows, eba
from jaxgreeks import hedging as h

TRAINING, TUNING, JUDGING = jax.random.split(jax.random.key(0), 3)
SHORTFALL = h.ExpectedShortfall(0.95)


def _text(estimate: jg.Estimate, digits: int = 4) -> str:
    return f"{estimate.mean:,.{digits}f} ± {estimate.stderr:,.{digits}f}"


def _ratio(risk: Any, ours: jax.Array, theirs: jax.Array) -> str:
    """The ratio of two risks on the same paths, with its jackknife error."""
    estimate = h.evaluate(lambda i: risk(ours[i]) / risk(theirs[i]), jnp.arange(len(ours)))
    return _text(estimate, 3)


def _trained(problem: h.Problem, risk: Any, iterations: int) -> tuple[Any, str]:
    start, untrained = time.perf_counter(), h.NeuralPolicy(problem, key=TRAINING)
    policy, _ = h.train(
        problem, untrained, risk, key=TRAINING, iterations=iterations, progress=False
    )
    return policy, f"trained in {time.perf_counter() - start:.0f} s"


def _one_firm() -> Rows:
    firm, market = jg.Network(1.0), jg.Market([1.0], 0.2)
    portfolio, errors = h.Portfolio(firm, equity=-1), {}
    for steps in (4, 16, 64, 256):
        problem = h.Problem(firm, market, portfolio, steps=steps)
        profit = h.profit_and_loss(problem, h.MertonDelta(), key=JUDGING, paths=32768)
        errors[steps] = h.evaluate(jnp.std, profit)
        yield f"One Merton firm, {steps} steps: error of the Delta hedge", _text(errors[steps], 5)
        if steps == 16:
            policy, duration = _trained(problem, h.Variance(), 3000)
            learned = h.profit_and_loss(problem, policy, key=JUDGING, paths=32768)
            ratio = _ratio(jnp.std, learned, profit)
            yield "The same: trained policy's error over the Delta hedge's", f"{ratio}; {duration}"
    slope = np.polyfit(np.log(list(errors)), np.log([e.mean for e in errors.values()]), 1)[0]
    yield "Exponent of the error in the number of steps", f"{slope:.3f}"


def _distressed(cost: float) -> h.Problem:
    """The debt of one of five firms that hold 60% of each other's debt and are near default."""
    network = jg.Network(1.0, 0.6 * (1 - np.eye(5)) / 4)
    market = jg.Market(np.linspace(0.36, 0.44, 5), 0.3, correlation=0.2)
    return h.Problem(network, market, h.Portfolio(network, debt={0: 1}), steps=32, cost=cost)


def _network() -> Rows:
    def profit(problem: h.Problem, policy: Any, key: jax.Array = JUDGING) -> jax.Array:
        return h.profit_and_loss(problem, policy, key=key, paths=2048)

    free = _distressed(0.0)
    none, blind, aware = (profit(free, p) for p in (h.NoHedge(), h.MertonDelta(), h.NetworkDelta()))
    for label, found in (("no hedge", none), ("Merton Delta", blind), ("network Delta", aware)):
        yield f"Distressed debt, {label}: standard deviation", _text(h.evaluate(jnp.std, found))
    yield "Network Delta's risk over the Merton Delta's", _ratio(jnp.std, aware, blind)

    costly = _distressed(0.005)
    policy, duration = _trained(costly, SHORTFALL, 4000)
    widths = jnp.array([0, 0.005, 0.01, 0.02, 0.04, 0.08])
    # The network Delta does not depend on the width, so all bands share its nested simulation.
    tuning, banded = (
        jax.vmap(lambda w, key=key: profit(costly, h.NoTradeBand(h.NetworkDelta(), w), key))(widths)
        for key in (TUNING, JUDGING)
    )
    best = jnp.argmin(jax.vmap(SHORTFALL)(tuning))
    learned = profit(costly, policy)
    estimate = _text(h.evaluate(SHORTFALL, learned))
    yield "Costs of 0.5%, trained policy: 95% expected shortfall", f"{estimate}; {duration}"
    others = {"network Delta": banded[0], f"best band, {widths[best]:g} wide": banded[best]}
    for label, found in others.items():
        estimate, ratio = h.evaluate(SHORTFALL, found), _ratio(SHORTFALL, learned, found)
        yield f"The same, {label}", f"{_text(estimate)}; trained over this {ratio}"


def _capital(network: jg.Network, market: jg.Market) -> Rows:
    budget = 0.005 * float(market.spot.sum())
    probability = jg.default_probability(network, market, key=TUNING)
    size = market.spot + network.debt_holdings @ network.debt
    for name, risk in (("expected loss", h.ExpectedLoss()), ("95% expected shortfall", SHORTFALL)):
        start = time.perf_counter()
        best = h.allocate_capital(network, market, budget, risk, key=TRAINING, progress=False)
        duration = time.perf_counter() - start
        rules = {
            "no capital": 0.0,
            "by size": budget * size / size.sum(),
            "by default probability": budget * probability / probability.sum(),
            f"optimised in {duration:.0f} s": best.capital,
        }
        for rule, capital in rules.items():
            found = h.creditor_risk(network, market, capital, risk, key=JUDGING)
            yield f"EBA banks, {name} in EUR millions: {rule}", _text(found, 0)


def run() -> Rows:
    yield from _one_firm()
    yield from _network()
    banks = eba(shock=0.04)
    yield from [NO_EBA] if banks is None else _capital(*banks)
