"""Hedging and intervention, each judged on paths that training never saw.

``python -m benchmarks.hedging [PART ...]`` runs some of the parts alone.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgreeks as jg
from benchmarks.common import NO_EBA, Rows, eba, peak_gigabytes
from jaxgreeks import hedging as h

TRAINING, TUNING, JUDGING = jax.random.split(jax.random.key(0), 3)
SHORTFALL = h.ExpectedShortfall(0.95)


def _text(estimate: jg.Estimate, digits: int = 4) -> str:
    return f"{estimate.mean:,.{digits}f} ± {estimate.stderr:,.{digits}f}"


def _ratio(risk: Any, ours: jax.Array, theirs: jax.Array) -> str:
    """The ratio of two risks on the same paths, with its jackknife error."""
    estimate = h.evaluate(lambda i: risk(ours[i]) / risk(theirs[i]), jnp.arange(len(ours)))
    return _text(estimate, 3)


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the seconds that it took with compilation."""
    start = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, key=TRAINING, progress=False, **options))
    return result, time.perf_counter() - start


def _trained(
    problem: h.Problem, risk: Any, iterations: int, sees: Any = None, **options: Any
) -> tuple[Any, float]:
    untrained = h.NeuralPolicy(problem, key=TRAINING, pricer=sees)
    (policy, _), seconds = _timed(
        h.train, problem, untrained, risk, iterations=iterations, **options
    )
    return policy, seconds


def _in_shares(title: str, problem: h.Problem, paths: int, digits: int, **training: Any) -> Rows:
    """Train on learned prices, and judge every policy on the engine's."""
    pricer, learning = _timed(h.learn_prices, problem)
    errors = (
        f"{pricer.price_error.max():.2%} in prices and {pricer.delta_error.max():.2%} in Deltas"
    )
    yield f"{title}: largest error of the learned prices", f"{errors}; learned in {learning:.0f} s"
    trained, seconds = _trained(problem, SHORTFALL, pricer=pricer, **training)
    yield "Learning prices and training, together", f"{learning + seconds:.0f} s"

    held = h.static_hedge(problem, SHORTFALL, key=TRAINING, iterations=1500).holdings
    static = h.backtest(problem, h.BuyAndHold(held), key=JUDGING, paths=paths)
    yield (
        "Best static hedge: 95% expected shortfall",
        _text(h.evaluate(SHORTFALL, static.profit), digits),
    )
    # Shares of a firm in default hardly move, so Delta hedges in them grow without bound.
    most = 2 * float(jnp.abs(held).max())
    deltas = {"Merton Delta": h.MertonDelta(), "Network Delta": h.NetworkDelta(pricer=pricer)}
    policies = {"No hedge": h.NoHedge(), **deltas}
    for label, delta in deltas.items():
        limited = h.PositionLimits(problem, delta, lower=-most, upper=most)
        policies[f"{label}, up to twice the largest static position"] = limited
    policies["Trained"] = trained
    for label, policy in policies.items():
        record = static.replay(policy)
        risk = _text(h.evaluate(SHORTFALL, record.profit), digits)
        yield (
            label,
            f"{risk}; over the static hedge's {_ratio(SHORTFALL, record.profit, static.profit)}",
        )
    believed = h.backtest(problem, trained, key=JUDGING, paths=paths, pricer=pricer)
    for label, gain in (
        ("Its mean trading gain before costs", record.gain),
        ("The gain that learned prices would add to that", believed.gain - record.gain),
    ):
        yield label, _text(h.evaluate(jnp.mean, gain), digits + 1)


def _shares() -> Rows:
    """Five of 20 firms near default, whose debt is up to 60% held by a few of the others."""
    holdings = jg.networks.erdos_renyi(20, degree=4, weight=0.6, seed=0)
    network = jg.Network(1.0, holdings)
    spot = np.maximum(1.05 - 0.9 * np.sum(holdings, axis=1), 0.2)
    problem = h.Problem(
        network,
        jg.Market(spot, 0.3, correlation=0.3),
        h.Portfolio(network, debt=dict.fromkeys(range(5), 1.0)),
        h.Instruments(network, equity=range(20)),
        steps=16,
        cost=0.002,
    )
    yield from _in_shares("Five firms' debt with 20 shares", problem, 2048, 4, iterations=500)


def _eba_shares() -> Rows:
    """1% of the debt of every bank, after all have lost 4% of their external assets."""
    if (banks := eba(shock=0.04)) is None:
        yield NO_EBA
        return
    network, market = banks
    size = np.asarray(market.spot + network.debt_holdings @ network.debt)
    books = h.Portfolio(network, debt=0.01), h.Instruments(network, equity=np.argsort(-size)[:10])
    problem = h.Problem(network, market, *books, steps=16, cost=0.002)
    title = "EBA bonds with ten shares, in EUR millions"
    yield from _in_shares(title, problem, 1024, 0, iterations=300)


def _early_default(swaps: bool) -> Rows:
    """Five banks' bonds in a network of 20, with default costs and a test for failure each month.

    Trades cost 0.2% of a share's price, and 0.1% of the notional of a CDS.
    """
    loans = jg.networks.erdos_renyi(20, degree=4, weight=0.3, seed=0)
    network = jg.Network(1.0, loans, recovery_external=0.6, recovery_interbank=0.6)
    market = jg.Market(np.maximum(1.15 - np.sum(loans, axis=1), 0.3), 0.12, 0.02, 1.0, 0.3)
    bonds = h.Portfolio(network, debt=dict.fromkeys(range(5), 1.0))
    traded = h.Instruments(network, equity=range(5), cds=range(5) if swaps else None)

    def cost(trades: jax.Array, prices: jax.Array) -> jax.Array:
        return jnp.abs(trades) * jnp.where(jnp.arange(len(prices)) < 5, 0.002 * prices, 0.001)

    months = jg.Schedule(np.arange(1, 13) / 12)
    problem = h.Problem(network, market, bonds, traded, cost=cost, schedule=months)
    pricer, spent = _timed(h.learn_prices, problem)
    title = f"Early default, with shares{' and CDS' if swaps else ''}"
    errors = (
        f"{pricer.price_error.max():.1%} in prices and {pricer.delta_error.max():.1%} in Deltas"
    )
    yield f"{title}: largest error of the learned prices", f"{errors}; learned in {spent:.0f} s"
    policies = {
        "No hedge": h.NoHedge(),
        "Best static hedge": h.BuyAndHold(
            h.static_hedge(problem, SHORTFALL, key=TRAINING).holdings
        ),
        "Network Delta": h.NetworkDelta(pricer=pricer),
    }
    # Paths at learned prices are drawn once, which spares training the pricer and the clearing.
    drawn, seconds = _timed(
        lambda key, progress: h.backtest(problem, h.NoHedge(), key=key, paths=32768, pricer=pricer)
    )
    run = {"assets": drawn.assets, "prices": drawn.prices, "iterations": 1500}
    for name, kind in (("Trained", h.NeuralPolicy), ("Trained, with memory", h.RecurrentPolicy)):
        (policies[name], _), more = _timed(
            h.train, problem, kind(problem, key=TRAINING), SHORTFALL, **run
        )
        yield (
            f"{name}: learning and training",
            f"{spent + seconds + more:.0f} s; {peak_gigabytes():.1f} GB",
        )

    first = h.backtest(problem, policies["Trained, with memory"], key=JUDGING, paths=2048)
    records = {name: first.replay(policy) for name, policy in policies.items()}
    for name, record in records.items():
        none, delta = (
            _ratio(SHORTFALL, record.profit, records[x].profit)
            for x in ("No hedge", "Network Delta")
        )
        yield (
            name,
            (
                f"{_text(h.evaluate(SHORTFALL, record.profit), 3)}; over no hedge {none}, "
                f"over the Delta {delta}; mean gain {_text(h.evaluate(jnp.mean, record.gain))}"
            ),
        )


def _one_firm() -> Rows:
    firm, market = jg.Network(1.0), jg.Market([1.0], 0.2)
    portfolio, errors = h.Portfolio(firm, equity=-1), {}
    for steps in (4, 16, 64, 256):
        problem = h.Problem(firm, market, portfolio, steps=steps)
        profit = h.profit_and_loss(problem, h.MertonDelta(), key=JUDGING, paths=32768)
        errors[steps] = h.evaluate(jnp.std, profit)
        yield f"One Merton firm, {steps} steps: error of the Delta hedge", _text(errors[steps], 5)
        if steps == 16:
            policy, seconds = _trained(problem, h.Variance(), 3000)
            learned = h.profit_and_loss(problem, policy, key=JUDGING, paths=32768)
            ratio = _ratio(jnp.std, learned, profit)
            label = "The same: trained policy's error over the Delta hedge's"
            yield label, f"{ratio}; trained in {seconds:.0f} s"
    slope = np.polyfit(np.log(list(errors)), np.log([e.mean for e in errors.values()]), 1)[0]
    yield "Exponent of the error in the number of steps", f"{slope:.3f}"


def _distressed(cost: float, jumps: jg.Jumps | None = None) -> h.Problem:
    """The debt of one of five firms that hold 60% of each other's debt and are near default."""
    network = jg.Network(1.0, 0.6 * (1 - np.eye(5)) / 4)
    market = jg.Market(np.linspace(0.36, 0.44, 5), 0.3, correlation=0.2, jumps=jumps)
    return h.Problem(network, market, h.Portfolio(network, debt={0: 1}), steps=32, cost=cost)


def _profit(problem: h.Problem, policy: Any, key: jax.Array = JUDGING) -> jax.Array:
    return h.profit_and_loss(problem, policy, key=key, paths=4096)


def _network_delta(problem: h.Problem) -> h.NetworkDelta:
    return h.NetworkDelta(pricer=_timed(h.learn_prices, problem, states=1024, iterations=500)[0])


def _assets() -> Rows:
    free, costly = _distressed(0.0), _distressed(0.005)
    delta = _network_delta(free)
    none, blind, aware = (_profit(free, p) for p in (h.NoHedge(), h.MertonDelta(), delta))
    for label, found in (("no hedge", none), ("Merton Delta", blind), ("network Delta", aware)):
        yield f"Distressed debt, {label}: standard deviation", _text(h.evaluate(jnp.std, found))
    yield "Network Delta's risk over the Merton Delta's", _ratio(jnp.std, aware, blind)

    policy, seconds = _trained(costly, SHORTFALL, 4000)
    widths = jnp.array([0, 0.005, 0.01, 0.02, 0.04, 0.08])
    # The network Delta does not depend on the width, so all bands share it.
    tuning, banded = (
        jax.vmap(lambda w, key=key: _profit(costly, h.NoTradeBand(delta, w), key))(widths)
        for key in (TUNING, JUDGING)
    )
    best = jnp.argmin(jax.vmap(SHORTFALL)(tuning))
    learned = _profit(costly, policy)
    estimate = f"{_text(h.evaluate(SHORTFALL, learned))}; trained in {seconds:.0f} s"
    yield "Costs of 0.5%, trained policy: 95% expected shortfall", estimate
    others = {"network Delta": banded[0], f"best band, {widths[best]:g} wide": banded[best]}
    for label, found in others.items():
        estimate, ratio = h.evaluate(SHORTFALL, found), _ratio(SHORTFALL, learned, found)
        yield f"The same, {label}", f"{_text(estimate)}; trained over this {ratio}"


def _crash() -> Rows:
    """The same debt, when a crash takes about a third of all assets once in ten years."""
    problem = _distressed(0.002, jg.Jumps(0.1, -0.4, 0.1, common=True))
    policy, seconds = _trained(problem, SHORTFALL, 1000)
    none, delta, trained = (
        _profit(problem, p) for p in (h.NoHedge(), _network_delta(problem), policy)
    )
    for label, found in (("no hedge", none), ("network Delta", delta), ("trained", trained)):
        yield (
            f"A common crash, {label}: 95% expected shortfall",
            _text(h.evaluate(SHORTFALL, found)),
        )
    yield "The share of the risk that the network Delta leaves", _ratio(SHORTFALL, delta, none)
    ratio = _ratio(SHORTFALL, trained, delta)
    yield (
        "The trained policy's risk over the network Delta's",
        f"{ratio}; trained in {seconds:.0f} s",
    )


def _capital() -> Rows:
    if (banks := eba(shock=0.04)) is None:
        yield NO_EBA
        return
    network, market = banks
    budget = 0.005 * float(market.spot.sum())
    probability = jg.default_probability(network, market, key=TUNING)
    size = market.spot + network.debt_holdings @ network.debt
    for name, risk in (("expected loss", h.ExpectedLoss()), ("95% expected shortfall", SHORTFALL)):
        best, duration = _timed(h.allocate_capital, network, market, budget, risk)
        rules = {
            "no capital": 0.0,
            "by size": budget * size / size.sum(),
            "by default probability": budget * probability / probability.sum(),
            f"optimised in {duration:.0f} s": best.capital,
        }
        for rule, capital in rules.items():
            found = h.creditor_risk(network, market, capital, risk, key=JUDGING)
            yield f"EBA banks, {name} in EUR millions: {rule}", _text(found, 0)


PARTS = {
    "shares": _shares,
    "eba": _eba_shares,
    "early_shares": partial(_early_default, swaps=False),
    "early_cds": partial(_early_default, swaps=True),
    "crash": _crash,
    "one_firm": _one_firm,
    "assets": _assets,
    "capital": _capital,
}


def run(*parts: str) -> Rows:
    for part in parts or PARTS:
        yield from PARTS[part]()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"there is no part {min(unknown)!r}; choose from {', '.join(PARTS)}")
    jax.config.update("jax_enable_x64", True)
    for label, figure in run(*sys.argv[1:]):
        print(f"| {label} | {figure} |", flush=True)
