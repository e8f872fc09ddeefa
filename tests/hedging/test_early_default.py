"""Hedging with a schedule, policies with memory, the user's own paths, and costs of any form."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks import hedging as h
from tests.cases import KEY, assert_within_errors

BANKS = jg.Network(1.0, 0.1 * (1 - np.eye(3)), recovery_external=0.6, names=["Ash", "Oak", "Yew"])
MARKET = jg.Market([0.95, 1.0, 1.1], 0.2, 0.03, 1.0, 0.3)
QUARTERS = jg.Schedule([0.25, 0.5, 0.75, 1])
BOND = h.Portfolio(BANKS, debt={"Ash": 1.0})
PATHS = 2048


def dated(**more):
    traded = h.Instruments(BANKS, equity=["Ash", "Oak"], debt=["Oak"], cds=["Ash"])
    return h.Problem(BANKS, MARKET, BOND, traded, schedule=QUARTERS, **more)


@pytest.fixture(scope="module")
def problem():
    return dated()


def chase(problem, state):
    """It would gain from any noise that it shares with the prices, and from any future."""
    return jnp.sign(problem.prices - state.prices) + state.alive[0]


@pytest.fixture(scope="module")
def record(problem):
    return h.backtest(problem, chase, key=KEY, paths=PATHS, nested_paths=16)


def mean_and_error(x):
    return x.mean(axis=0), x.std(axis=0) / len(x) ** 0.5


def test_firms_fail_as_in_the_term_structure(problem, record):
    curves = jg.term_structure(BANKS, MARKET, QUARTERS, key=KEY, paths=2**15, greeks=False)
    failed, error = mean_and_error(1.0 - record.alive[:, 1:])
    assert_within_errors(
        failed, curves.default_probability, error, curves.stderr.default_probability
    )
    assert_within_errors(problem.value, curves.debt[0], curves.stderr.debt[0], 3e-4)
    assert_within_errors(
        problem.instruments.spreads[0],
        curves.cds_spread[-1, 0],
        curves.stderr.cds_spread[-1, 0],
        5e-4,
    )
    assert problem.steps == 4 and problem.prices[-1] == 0


def test_every_price_is_a_martingale_and_no_policy_gains(record):
    moves = np.diff(np.exp(-0.03 * record.times)[:, None] * record.prices, axis=1)
    mean, error = mean_and_error(moves)
    assert_within_errors(mean, 0, error)
    mean, error = mean_and_error(record.gain)
    assert_within_errors(mean, 0, error)
    assert error < 0.01


def test_a_failed_firms_instruments_settle_and_stop_trading(problem, record):
    failed = ~np.asarray(record.alive[:, :-1])[..., [0, 1, 1, 0]]
    assert failed.any() and not record.trades[failed].any()
    early = ~np.asarray(record.alive[:, 1, 0])
    assert not record.prices[early, 1:, 0].any()
    swap = record.prices[early, 1:, 3] * np.exp(-0.03 * record.times[1:])
    assert np.ptp(swap, axis=1).max() < 1e-12 and np.all(swap > 0.2)


def test_a_policy_never_sees_the_future(problem, record):
    assets = np.array(record.assets[:64])
    other = assets.copy()
    other[:, 3:] *= 0.7
    first, second = (
        h.backtest(problem, chase, key=KEY, assets=x, nested_paths=16) for x in (assets, other)
    )
    np.testing.assert_array_equal(first.holdings[:, :3], second.holdings[:, :3])
    np.testing.assert_array_equal(first.alive, record.alive[:64])
    assert np.any(first.holdings[:, 3] != second.holdings[:, 3])


class Counter(eqx.Module):
    """Holds the sum of all prices so far."""

    initial_memory: float = 0.0

    def __call__(self, problem, state):
        return (state.memory + state.prices.sum()) * jnp.ones(1), state.memory + state.prices.sum()


FIRM, SPOT = jg.Network([1.0]), jg.Market([1.2], 0.2)
OWN = np.array([1.2, 1.0, 1.4, 0.9])[None, :, None]


def on_one_firm(**more):
    return h.Problem(FIRM, SPOT, h.Portfolio(FIRM, debt=1.0), steps=3, **more)


def test_memory_observed_prices_and_a_cost_function_by_hand():
    problem = on_one_firm(cost=lambda trades, prices: 0.1 * jnp.sum(trades**2))
    limited = h.PositionLimits(problem, Counter(), upper=5.0)
    found = h.backtest(
        problem, limited, key=KEY, assets=OWN, prices=np.array([2, 1, 3, 4.0])[None, :, None]
    )
    np.testing.assert_allclose(found.holdings.ravel(), [2, 3, 5])
    np.testing.assert_allclose(found.costs.ravel(), [0.4, 0.1, 0.4])
    assert found.profit[0] == pytest.approx(float(0.9 - problem.value + (-2 + 6 + 5) - 0.9))
    assert found.alive.ravel().tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"assets": OWN[0]}, r"shape \(4, 1\), but must have shape \[paths, 4, 1\]"),
        (
            {"assets": np.where(OWN == 1.4, np.nan, OWN)},
            r"assets\[0, 2, 0\] is nan: path 0.*date 2",
        ),
        ({"assets": 2 * OWN}, "must start in the problem's market"),
        ({"assets": OWN, "prices": OWN[:, 1:]}, r"prices has shape.*\[1, 4, 1\]"),
        ({"prices": OWN}, "need the paths of assets"),
    ],
)
def test_bad_paths_name_the_place(given, message):
    with pytest.raises(ValueError, match=message):
        h.backtest(on_one_firm(), h.NoHedge(), key=KEY, **given)


def test_the_indifference_price_of_a_normal_profit():
    market = jg.Market([1.0], 0.3)
    problem = h.Problem(FIRM, market, lambda assets, cleared: jnp.log(assets[0]))
    found = h.indifference_price(problem, h.NoHedge(), h.EntropicRisk(2.0), key=KEY, paths=2**15)
    assert_within_errors(found.mean, -0.045 - 2 * 0.09 / 2, found.stderr)
    with pytest.raises(ValueError, match="Variance gives no price"):
        h.indifference_price(problem, h.NoHedge(), h.Variance(), key=KEY)


@pytest.mark.slow
def test_a_memory_learns_a_trend_that_only_the_users_paths_have(tmp_path):
    """The first move is undone by the second, and repeated by the third."""
    sign = np.random.default_rng(0).choice([-1.0, 1.0], (256, 1))
    paths, problem = (1.2 + 0.1 * sign * [0, 1, 0, 1])[..., None], on_one_firm()
    run = {"key": KEY, "iterations": 200, "paths": 64, "progress": False, "assets": paths}
    policy = h.PositionLimits(problem, h.RecurrentPolicy(problem, key=KEY), lower=-1, upper=1)
    policy, _ = h.train(problem, policy, h.ExpectedLoss(), checkpoint=tmp_path / "a.npz", **run)
    held = h.backtest(problem, policy, key=KEY, assets=paths).holdings[:, 2, 0]
    np.testing.assert_allclose(held, sign[:, 0], atol=0.05)
    with pytest.raises(ValueError, match="trained with another"):
        h.train(
            problem,
            policy,
            h.ExpectedLoss(),
            checkpoint=tmp_path / "a.npz",
            **run | {"assets": paths[1:]},
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_learned_prices_cover_swaps_and_digitals_with_classes_stakes_and_jumps(tmp_path):
    loans, stakes = 0.1 * (1 - np.eye(3)), [[0, 0.1, 0], [0, 0, 0], [0, 0, 0]]
    network = jg.Network([[0.1] * 3, [0.9] * 3], [loans, loans], stakes, recovery_external=0.6)
    market = jg.Market([0.95, 1.0, 1.1], 0.2, 0.03, 1.0, 0.3, jumps=jg.Jumps(0.2, -0.1, 0.05))
    traded = [jg.contracts.CDS(network, 0, 0.05), lambda assets, cleared: cleared.equity[1] > 0.2]
    schedule = jg.Schedule([0.5, 1], due=[0.5, 1])
    problem = h.Problem(
        network, market, jg.contracts.Bond(network, 0), traded, steps=4, schedule=schedule
    )
    pricer = h.learn_prices(problem, key=KEY, progress=False)
    assert pricer.price_error.max() < 0.05 and pricer.delta_error.max() < 0.25
    pricer.save(tmp_path / "prices.npz")
    pricer = h.load_prices(tmp_path / "prices.npz", problem)

    exact = h.backtest(
        problem, h.NetworkDelta(pricer=pricer), key=KEY, paths=128, nested_paths=4096
    )
    learned = h.backtest(problem, h.NoHedge(), key=KEY, paths=128, pricer=pricer)
    miss = (learned.prices - exact.prices)[:, 1:-1].std(axis=(0, 1))
    assert np.all(miss < 0.08 * exact.prices[:, 1:-1].std(axis=(0, 1)))
    assert exact.profit.std() < 0.5 * learned.profit.std()
    assert exact.replay(h.NetworkDelta(paths=256)).profit.std() < 0.5 * learned.profit.std()
    np.testing.assert_allclose(pricer(market.spot, 1.0)[1], problem.prices, atol=0.02)
    assert pricer([2.0, 2.0, 2.0], 0.0)[0] == pytest.approx(0.9 + 0.1 * np.exp(0.015))
    with pytest.raises(ValueError, match="trading dates only"):
        pricer(market.spot, 0.6)
