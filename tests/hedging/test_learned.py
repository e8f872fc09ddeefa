import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import jaxgreeks as jg
from jaxgreeks import hedging as h
from tests.cases import KEY, assert_trees_close, assert_within_errors

JUDGING = jax.random.key(1)
LOANS = 0.3 * (1 - np.eye(3))
NETWORK = jg.Network(1.0, LOANS, names=["Ash", "Birch", "Cedar"])
MARKET = jg.Market([0.45, 0.5, 0.55], 0.3, 0.03, correlation=0.3)
SHORTFALL = h.ExpectedShortfall(0.9)
QUICK = {"key": KEY, "states": 512, "iterations": 300, "width": 16, "progress": False}


def in_shares(network=NETWORK, market=MARKET, cost=0.002):
    books = h.Portfolio(network, debt={0: 1}), h.Instruments(network, equity=range(3))
    return h.Problem(network, market, *books, steps=4, cost=cost)


@pytest.fixture(scope="module")
def problem():
    return in_shares()


@pytest.fixture(scope="module")
def pricer(problem):
    return h.learn_prices(problem, **QUICK)


def test_learned_prices_follow_the_engine_and_end_in_clearing(pricer):
    assert pricer.price_error.max() < 0.01 and pricer.delta_error.max() < 0.03
    assets = np.array([[0.4, 0.55, 0.5], [0.3, 0.3, 0.9]])
    later = eqx.tree_at(lambda m: (m.spot, m.maturity), MARKET, (assets[0], jnp.array(0.4)))
    engine = jg.price(NETWORK, later, key=KEY, paths=16384)
    value, shares = pricer(assets, 0.4)
    np.testing.assert_allclose([value[0], *shares[0]], [engine.debt[0], *engine.equity], atol=2e-3)

    cleared = jg.clear(NETWORK, assets)
    for left, tolerance in ((0.0, 1e-14), (1e-10, 1e-6)):
        value, shares = pricer(assets, left)
        np.testing.assert_allclose(value, cleared.debt[:, 0], atol=tolerance)
        np.testing.assert_allclose(shares, cleared.equity, atol=tolerance)
    with pytest.raises(ValueError, match="time_left is 2"):
        pricer(assets, 2.0)


@pytest.mark.slow
def test_a_policy_trained_on_them_gains_nothing_at_the_engines_prices(problem, pricer):
    options = {"key": KEY, "iterations": 200, "paths": 256, "progress": False, "pricer": pricer}
    policy, _ = h.train(problem, h.NeuralPolicy(problem, key=KEY, width=8), SHORTFALL, **options)
    judged = h.backtest(problem, policy, key=JUDGING, paths=512)
    assert_within_errors(judged.gain.mean(), 0, judged.gain.std() / 512**0.5)
    assert SHORTFALL(judged.profit) < 0.8 * SHORTFALL(judged.replay(h.NoHedge()).profit)

    # On the same paths, the gain that the model's errors add is measured far more sharply.
    believed = h.backtest(problem, policy, key=JUDGING, paths=512, pricer=pricer)
    np.testing.assert_allclose(believed.holdings, judged.holdings)
    assert abs((believed.gain - judged.gain).mean()) < 0.01 * judged.gain.std()


@pytest.mark.slow
def test_the_learned_delta_hedge_is_the_engines(problem, pricer):
    state = h.State(MARKET, jnp.zeros(3), KEY)
    holdings = eqx.filter_jit(h.NetworkDelta(pricer=pricer))(problem, state)
    np.testing.assert_allclose(holdings, h.delta_hedge(problem, key=KEY).holdings, atol=0.03)


def test_saved_prices_open_whole_and_only_for_their_task(problem, pricer, tmp_path):
    file, assets = tmp_path / "prices.npz", np.full((2, 3), 0.5)
    pricer.save(file)
    loaded = h.load_prices(file, in_shares(cost=0.01))
    assert_trees_close(loaded(assets, 0.3), pricer(assets, 0.3))
    np.testing.assert_array_equal(loaded.price_error, pricer.price_error)

    other = in_shares(market=jg.Market(MARKET.spot, 0.31, 0.03, correlation=0.3))
    with pytest.raises(ValueError, match="learned for another"):
        h.load_prices(file, other)
    with pytest.raises(ValueError, match="learned for another"):
        h.profit_and_loss(other, h.NoTradeBand(h.NetworkDelta(pricer=pricer), 0.1), key=KEY)
    with pytest.raises(ValueError, match="not a jaxgreeks training file"):
        h.load_policy(file, h.NoHedge())
    np.savez(file, **{**np.load(file), "version": 2})
    with pytest.raises(ValueError, match="upgrade"):
        h.load_prices(file, problem)


def test_poor_prices_warn(problem, pricer, tmp_path):
    eqx.tree_at(lambda p: p.price_error, pricer, jnp.array([0, 0, 0.2, 0])).save(tmp_path / "p.npz")
    with pytest.warns(UserWarning, match="'Birch equity', the price is off by 20%"):
        h.load_prices(tmp_path / "p.npz", problem)


@pytest.mark.slow
def test_a_policy_that_sees_the_delta_leaves_its_pricer_alone(problem, pricer, tmp_path):
    untrained = h.NeuralPolicy(problem, key=KEY, width=8, pricer=pricer)
    options = {"key": KEY, "iterations": 50, "paths": 256, "progress": False, "pricer": pricer}
    options |= {"optimiser": optax.adamw(0.01, weight_decay=0.01), "checkpoint": tmp_path / "a.npz"}
    policy, losses = h.train(problem, untrained, SHORTFALL, **options)
    unhedged = h.profit_and_loss(problem, h.NoHedge(), key=KEY, pricer=pricer)
    assert losses[-10:].mean() < losses[:10].mean() < 0.9 * SHORTFALL(unhedged)
    assert eqx.tree_equal(policy._delta.pricer, pricer)
    assert eqx.tree_equal(h.load_policy(tmp_path / "a.npz", untrained), policy)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_ranks_stakes_and_default_costs():
    terms = {"recovery_external": 0.7, "recovery_interbank": 0.9}
    network = jg.Network([[0.6] * 3, [0.4] * 3], [LOANS, LOANS / 2], LOANS / 3, **terms)
    market = jg.Market([0.6, 0.65, 0.7], 0.3, correlation=0.3)
    pricer = h.learn_prices(in_shares(network, market), **QUICK | {"states": 1024})
    engine = jg.price(network, market, key=KEY, paths=16384)
    np.testing.assert_allclose(
        np.hstack(pricer(market.spot, 1.0)), [engine.debt[:, 0].sum(), *engine.equity], atol=6e-3
    )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_own_jumps_and_a_crash():
    jumps = [jg.Jumps(0.5, -0.1, 0.1), jg.Jumps(0.2, -0.4, 0.1, common=True)]
    market = jg.Market(MARKET.spot, 0.15, 0.03, correlation=0.3, jumps=jumps)
    pricer = h.learn_prices(in_shares(market=market), **QUICK)
    assert pricer.price_error.max() < 0.02
    engine = jg.price(NETWORK, market, key=KEY, paths=16384)
    expected = [engine.debt[0], *engine.equity]
    np.testing.assert_allclose(np.hstack(pricer(market.spot, 1.0)), expected, atol=2e-3)


@pytest.mark.slow
def test_a_digital_payoff_is_learned_and_a_short_fit_warns():
    firm, market = jg.Network(1.0), jg.Market([1.0], 0.3)
    problem = h.Problem(firm, market, lambda assets, cleared: 1.0 * cleared.solvent[0], steps=4)
    pricer = h.learn_prices(problem, key=KEY, states=1024, paths=256, progress=False)
    assets, width = np.array([0.8, 1.0, 1.2]), 0.3 * 0.5**0.5
    exact = norm.cdf(np.log(assets) / width - width / 2)
    np.testing.assert_allclose(pricer(assets[:, None], 0.5)[0], exact, atol=0.02)
    assert pricer(assets[:, None], 0.0)[0].tolist() == [0, 0, 1]
    with pytest.warns(UserWarning, match="poor: for the portfolio"):
        h.learn_prices(problem, key=KEY, states=128, paths=256, iterations=1, progress=False)
