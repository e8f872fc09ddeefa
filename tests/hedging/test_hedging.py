import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.stats import norm

import jaxgreeks as jg
from jaxgreeks import hedging as h
from tests.cases import KEY, NORMALS, assert_trees_close, assert_within_errors, market, mixed

NAMED = mixed(names=["Ash", "Birch", "Cedar", "Elm", "Fir"])
FIRM, SPOT = jg.Network(1.0), jg.Market([1.0], 0.3, 0.05)


def call(steps=8, **terms):
    return h.Problem(FIRM, SPOT, h.Portfolio(FIRM, equity=-1), steps=steps, **terms)


def lender(instruments=None, **terms):
    portfolio = h.Portfolio(NAMED, debt={"Ash": 1, "Elm": 0.5}, equity={"Fir": -0.2})
    return h.Problem(NAMED, market(), portfolio, instruments, **terms)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: h.Instruments(NAMED, equity=["Brich"]), "unknown instrument 'Brich'.*'Birch'"),
        (lambda: h.Instruments(NAMED, assets=[5]), "index below 5"),
        (lambda: h.Instruments(NAMED, debt=["Ash", 0]), "listed twice"),
        (lambda: h.Instruments(NAMED, assets=[]), "no instruments"),
        (lambda: h.Portfolio(NAMED, debt={"Oak": 1}), "unknown instrument 'Oak'"),
        (lambda: h.Portfolio(NAMED, equity=[1, np.nan, 0, 0, 0]), "'Birch' is NaN"),
        (lambda: call(cost=-0.1), "cost.*negative"),
        (lambda: h.static_hedge(call(), h.Variance(), key=KEY, lower=1, upper=0), "infeasible"),
        (lambda: h.ExpectedShortfall(1.0), "below 1"),
        (lambda: h.allocate_capital(NAMED, market(), -1, key=KEY), "positive"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_ranked_positions():
    network = jg.Network([[1.0, 2], [3, 4]], names=["A", "B"])
    claims = jg.Claims(jnp.zeros(2), network.debt, None)
    assert h.Portfolio(network, debt={"A": 1, (1, "B"): 10})(jnp.zeros(2), claims) == 44
    assert h.Instruments(network, debt=["A", (0, "B")])(jnp.zeros(2), claims).tolist() == [4, 2]


def test_risk_measures_of_a_normal_profit():
    profit = 0.1 + 2 * jax.random.normal(KEY, (100_000,))
    for risk, exact in [
        (h.Variance(), 4),
        (h.ExpectedLoss(), -0.1),
        (h.ExpectedShortfall(0.9), -0.1 + 20 * norm.pdf(norm.ppf(0.9))),
        (h.EntropicRisk(0.25), -0.1 + 0.25 * 2),
    ]:
        estimate = h.evaluate(risk, profit)
        assert_within_errors(estimate.mean, exact, estimate.stderr)
    assert h.evaluate(h.ExpectedLoss(), profit).stderr == pytest.approx(2 / 100_000**0.5, rel=0.4)


def test_greek_hedges_solve_the_normal_equations():
    greeks, at = jg.greeks(NAMED, market(), normals=NORMALS), market()
    problem = lender()
    delta = (
        problem.portfolio.debt @ greeks.delta.debt + problem.portfolio.equity @ greeks.delta.equity
    )
    neutral = h.delta_hedge(problem, normals=NORMALS)
    assert_trees_close((neutral.holdings, neutral.risk_after), (-delta, 0))

    hedge = h.delta_hedge(lender(h.Instruments(NAMED, assets=[1], equity=["Ash"])), normals=NORMALS)
    traded, scale = np.stack([np.eye(5)[1], greeks.delta.equity[0]]), at.spot * at.volatility
    covariance = np.outer(scale, scale) * (0.7 * np.eye(5) + 0.3)
    expected = -np.linalg.solve(traded @ covariance @ traded.T, traded @ covariance @ delta)
    assert_trees_close(
        (hedge.holdings, hedge.risk_before**2), (expected, delta @ covariance @ delta)
    )


def test_a_custom_digital_payoff_gets_its_true_delta():
    problem = h.Problem(FIRM, SPOT, lambda assets, cleared: 1.0 * cleared.solvent[0])
    exact = np.exp(-0.05) * norm.pdf(0.05 / 0.3 - 0.15) / 0.3
    assert h.delta_hedge(problem, key=KEY).holdings[0] == pytest.approx(-exact, rel=0.01)


def test_the_variance_optimum_is_the_regression():
    problem = lender()
    profits = [
        h.profit_and_loss(problem, h.BuyAndHold(position), key=KEY, paths=2000)
        for position in np.vstack([np.zeros(5), np.eye(5)])
    ]
    gains = np.column_stack([*(np.array(profits[1:]) - profits[0]), np.ones(2000)])
    regression = -np.linalg.lstsq(gains, profits[0])[0][:5]
    hedge = h.static_hedge(problem, h.Variance(), key=KEY, paths=2000)
    np.testing.assert_allclose(hedge.holdings, regression, atol=1e-4)
    assert hedge.risk_before == pytest.approx(np.var(profits[0]))

    limited = h.static_hedge(problem, h.Variance(), key=KEY, paths=2000, lower=-0.05, upper=0)
    assert limited.holdings.min() == -0.05 and limited.holdings.max() <= 0
    assert hedge.risk_after < limited.risk_after < hedge.risk_before
    other = h.static_hedge(
        problem, h.Variance(), key=KEY, paths=2000, optimiser=optax.lbfgs(), iterations=20
    )
    np.testing.assert_allclose(other.holdings, regression, atol=1e-6)


@pytest.mark.slow
def test_costs_shrink_a_static_hedge():
    free, dear = (
        h.static_hedge(lender(cost=cost), h.ExpectedShortfall(), key=KEY, paths=2000)
        for cost in (0, 0.1)
    )
    assert jnp.abs(dear.holdings).sum() < jnp.abs(free.holdings).sum()
    assert free.risk_after < dear.risk_after <= dear.risk_before


def test_the_account_pays_interest_and_costs():
    held = h.Problem(FIRM, SPOT, h.Portfolio(FIRM, assets=1), steps=8, cost=0.01, drift=0.2)
    covered = h.profit_and_loss(held, h.BuyAndHold([-1.0]), key=KEY)
    np.testing.assert_allclose(covered, -0.01, atol=1e-12)
    naked = h.evaluate(h.ExpectedLoss(), h.profit_and_loss(held, h.BuyAndHold([0.0]), key=KEY))
    assert_within_errors(-naked.mean, np.exp(0.15) - 1, naked.stderr)


def test_delta_hedging_error_halves_with_four_times_the_steps():
    coarse, fine = (
        h.evaluate(jnp.std, h.profit_and_loss(call(steps), h.MertonDelta(), key=KEY))
        for steps in (16, 64)
    )
    assert_within_errors(coarse.mean, 2 * fine.mean, coarse.stderr, 2 * fine.stderr)


@pytest.mark.slow
def test_without_a_network_both_deltas_agree_and_a_wide_band_never_trades():
    profits = [
        h.profit_and_loss(call(), policy, key=KEY, paths=16)
        for policy in (
            h.MertonDelta(),
            h.NetworkDelta(),
            h.NoTradeBand(h.MertonDelta(), 2),
            h.NoHedge(),
        )
    ]
    assert_trees_close(profits[0::2], profits[1::2])


@pytest.mark.slow
def test_trading_a_firms_own_equity_is_a_fair_game():
    instruments = h.Instruments(NAMED, equity="Ash")
    problem = h.Problem(NAMED, market(), h.Portfolio(NAMED), instruments, steps=3)
    profit = h.profit_and_loss(problem, lambda _, state: state.market.spot[:1], key=KEY, paths=512)
    assert profit.std() > 0.1
    assert_within_errors(profit.mean(), 0, profit.std() / 512**0.5)


def test_training_lowers_risk_and_resumes_exactly(tmp_path):
    problem, file = call(), tmp_path / "run.npz"
    untrained = h.NeuralPolicy(problem, key=KEY, width=8)

    def train(iterations, key=KEY, **options):
        options |= dict(key=key, iterations=iterations, paths=64, progress=False)
        return h.train(problem, untrained, h.Variance(), **options)

    policy, losses = train(150)
    assert losses[-20:].mean() < 0.1 * losses[0]
    train(70, checkpoint=file)
    resumed, resumed_losses = train(150, checkpoint=file)
    for other in (resumed, h.load_policy(file, untrained)):
        assert_trees_close(eqx.filter(other, eqx.is_array), eqx.filter(policy, eqx.is_array))
    assert_trees_close(resumed_losses, losses)

    saved = file.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        train(200, jax.random.key(1), checkpoint=file)
    with pytest.raises(ValueError, match="other shapes"):
        h.load_policy(file, h.NeuralPolicy(problem, key=KEY, width=4))
    assert file.read_bytes() == saved
    file.write_bytes(saved[:100])
    with pytest.raises(ValueError, match="damaged"):
        h.load_policy(file, untrained)


def test_a_diverging_loss_raises():
    with pytest.raises(RuntimeError, match=r"diverged.*learning rate"):
        h.static_hedge(call(), h.Variance(), key=KEY, paths=100, optimiser=optax.sgd(1e4))


@pytest.mark.slow
def test_optimal_capital_equalises_marginal_benefits():
    network, at = jg.Network(np.ones(2)), jg.Market([1.0, 1.1], 0.2)
    for risk in (h.ExpectedLoss(), h.ExpectedShortfall(0.9)):
        result = h.allocate_capital(network, at, 0.3, risk, key=KEY, paths=512, progress=False)
        # Twins but for their assets: the optimum makes those equal.
        np.testing.assert_allclose(result.capital, [0.2, 0.1], atol=0.01)
        assert result.risk_after.mean < result.risk_before.mean


@pytest.mark.slow
@pytest.mark.exhaustive
def test_with_default_costs_capital_goes_where_a_search_finds_the_least_risk():
    network = jg.Network([1.0, 2.0], [[0, 0.2], [0, 0]], recovery_external=0.5)
    at = jg.Market([0.9, 2.6], 0.2)
    grid = np.linspace(0, 0.6, 13)
    for risk in (h.ExpectedShortfall(0.8), h.EntropicRisk(1.0)):
        found = h.allocate_capital(network, at, 0.6, risk, key=KEY, paths=512, progress=False)
        tried = [h.creditor_risk(network, at, [x, 0.6 - x], risk, key=KEY).mean for x in grid]
        best = h.creditor_risk(network, at, found.capital, risk, key=KEY).mean
        assert best < 1.01 * min(tried) < 0.95 * max(tried)


def test_contracts_are_held_and_traded_on_their_own_clock():
    network, at = jg.Network([1.0], recovery_external=0.6), jg.Market(1.2, 0.3, 0.03, 2.0)
    swap = jg.contracts.CDS(network, 0, spread=0.05)
    problem = h.Problem(network, at, jg.contracts.Bond(network, 0), [swap], steps=2)
    record = h.backtest(problem, h.BuyAndHold([1.0]), key=KEY, paths=512)
    assert np.ptp(record.profit) < 1e-12  # a bond with its CDS is riskless
    moves = np.diff(np.exp(-0.03 * record.times) * record.prices[..., 0], axis=1)
    assert_within_errors(moves.mean(axis=0), 0, moves.std(axis=0) / 512**0.5)
