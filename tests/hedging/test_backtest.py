import jax.numpy as jnp
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks import hedging as h
from tests.cases import KEY

FIRM, SPOT = jg.Network(1.0), jg.Market([1.0], 0.3, 0.05)


@pytest.fixture(scope="module")
def call():
    return h.Problem(FIRM, SPOT, h.Portfolio(FIRM, equity=-1), steps=8, cost=0.01)


def test_the_records_are_those_of_a_bank_account(call):
    record = h.backtest(call, h.MertonDelta(), key=KEY, paths=16)
    assets, holdings = np.asarray(record.assets[..., 0]), np.asarray(record.holdings[..., 0])
    cash, held = -float(call.value), 0
    for step in range(8):
        bought = (holdings[:, step] - held) * assets[:, step]
        np.testing.assert_allclose(record.trades[:, step, 0], holdings[:, step] - held)
        np.testing.assert_allclose(record.costs[:, step, 0], 0.01 * np.abs(bought))
        cash, held = (cash - bought - 0.01 * np.abs(bought)) * np.exp(0.05 / 8), holdings[:, step]
    final = cash + held * assets[:, -1] - np.maximum(assets[:, -1] - 1, 0)
    np.testing.assert_allclose(record.profit, np.exp(-0.05) * final, atol=1e-12)
    profit = h.profit_and_loss(call, h.MertonDelta(), key=KEY, paths=16)
    np.testing.assert_allclose(record.profit, profit, atol=1e-12)

    limited = record.replay(h.PositionLimits(call, h.MertonDelta(), lower=0.4, upper=0.7))
    np.testing.assert_allclose(limited.holdings, np.clip(record.holdings, 0.4, 0.7))
    with pytest.raises(ValueError, match="infeasible"):
        h.PositionLimits(call, h.NoHedge(), lower=1, upper=0)


def test_training_leaves_a_limit_that_it_starts_beyond(call):
    policy = h.PositionLimits(call, h.BuyAndHold(jnp.array([-0.3])), lower=0, upper=0.9)
    options = {"key": KEY, "iterations": 200, "paths": 256, "progress": False}
    trained, _ = h.train(call, policy, h.Variance(), **options)
    assert (trained.lower, trained.upper) == ((0,), (0.9,))
    best = h.static_hedge(call, h.Variance(), key=KEY, iterations=200).holdings
    np.testing.assert_allclose(trained.policy.holdings, best, atol=0.03)
