"""A hedge of three firms' bonds, fitted in mid-2007 and run on what happened until 2009."""

import jax
import numpy as np
import pandas as pd

import jaxgreeks as jg
from benchmarks.common import Rows
from benchmarks.us_firms import DATA, NO_DATA, debts, published
from jaxgreeks import hedging as h

FIRMS = ["LEH", "MS", "C"]
DAYS = pd.date_range("2007-06-30", "2008-12-31", freq="QE")
TIMES = np.arange(len(DAYS)) / 4
RECOVERY, FACE = 0.4, 100.0  # the book holds this much of each firm's bonds
TRAINING, JUDGING = jax.random.split(jax.random.key(0))


def _problem() -> h.Problem:
    """From what was known on the first day. The five-year spread is taken to hold for 18 months."""
    day, rate = DAYS[0].date(), published("rates.csv", DAYS)["rate"].iloc[0]
    history = jg.io.read_history(DATA / "market_caps.csv", FIRMS)
    network = jg.Network(debts(day)[FIRMS], recovery_external=RECOVERY)
    quarters = jg.Schedule(TIMES[1:])
    quotes = {"cds_spread": published("cds.csv", DAYS)[FIRMS].iloc[0] / 1e4, "match": "cds"}
    terms = {"rate": rate, "maturity": TIMES[-1], "schedule": quarters}
    market = jg.calibration.calibrate_history(
        network, history, date=day, window="1y", **quotes, **terms
    ).market
    bonds = h.Portfolio(network, debt=FACE / network.debt)
    traded = h.Instruments(network, equity=FIRMS, cds=FIRMS)

    def cost(trades: jax.Array, prices: jax.Array) -> jax.Array:
        return abs(trades) * 0.002 * prices.at[len(FIRMS) :].set(1)

    return h.Problem(network, market, bonds, traded, cost=cost, schedule=quarters)


def _what_happened(problem: h.Problem) -> tuple[np.ndarray, np.ndarray]:
    """Each day's assets and prices, from that day's share prices and spreads.

    With a barrier of 1, equity is net worth. A CDS is marked at the gap between its premium and the
    quote for five years, over the time left.
    """
    rate, premium = float(problem.market.rate), np.asarray(problem.instruments.spreads)
    equity = published("market_caps.csv", DAYS)[FIRMS].to_numpy()
    quotes = published("cds.csv", DAYS)[FIRMS] / 1e4
    failed, left = equity == 0, (TIMES[-1] - TIMES)[:, None]
    assets = (
        np.where(failed, 0.999, 1) * np.exp(-rate * left) * np.asarray(problem.network.debt)
        + equity
    )
    assets[0] = problem.market.spot
    growth = np.exp(rate * TIMES)[:, None]
    paying = np.vstack([np.zeros((1, len(FIRMS))), ~failed[:-1]])
    paid = np.cumsum(paying * premium / 4 / growth, axis=0) * growth
    protection = (1 - RECOVERY) * failed * growth / growth[failed.argmax(axis=0), 0]
    marks = np.where(failed, protection, (np.nan_to_num(quotes) - premium) * left)
    return assets[None], np.hstack([equity, marks - paid])[None]


def run() -> Rows:
    if not DATA.is_dir():
        yield NO_DATA
        return
    problem, risk = _problem(), h.ExpectedShortfall(0.995)
    quiet = {"key": TRAINING, "progress": False}
    pricer = h.learn_prices(problem, **quiet)
    yield "Largest errors of the learned prices", f"{pricer.price_error.max():.1%}"
    policies = {
        "No hedge": h.NoHedge(),
        "Best static hedge": h.BuyAndHold(
            h.static_hedge(problem, risk, key=TRAINING, paths=2**17).holdings
        ),
        "Network Delta": h.NetworkDelta(pricer=pricer),
    }
    for name, kind in (("Trained", h.NeuralPolicy), ("Trained, with memory", h.RecurrentPolicy)):
        untrained = kind(problem, key=TRAINING)
        policies[name], _ = h.train(
            problem, untrained, risk, iterations=400, paths=4096, pricer=pricer, **quiet
        )
    assets, prices = _what_happened(problem)
    real = h.backtest(problem, h.NoHedge(), key=JUDGING, assets=assets, prices=prices)
    simulated = h.backtest(problem, h.NoHedge(), key=JUDGING, paths=32768, pricer=pricer)
    yield "Failed by the end", ", ".join(np.array(FIRMS)[~real.alive[0, -1]])
    for name, policy in policies.items():
        expected = h.evaluate(risk, simulated.replay(policy).profit)
        yield (
            name,
            (
                f"profit {real.replay(policy).profit[0]:.1f} on bonds of {len(FIRMS) * FACE:.0f}; "
                f"99.5% shortfall in the model {expected.mean:.1f} ± {expected.stderr:.1f}"
            ),
        )
