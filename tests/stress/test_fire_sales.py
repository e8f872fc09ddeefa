import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxgreeks as jg
from jaxgreeks.stress import (
    FireSales,
    exponential_impact,
    linear_impact,
    square_root_impact,
    stress_test,
)
from jaxgreeks.stress.valuations import MODELS

N, MARKETS, LIMIT = 5, 2, 12.0
SIZES = np.array([0, 0.3, 1.0])


def system(seed):
    """Banks with a leverage near 10, and shocks of three sizes."""
    rng = np.random.default_rng(seed)
    held, debt = rng.random((N, N)) * (1 - np.eye(N)) / 8, rng.uniform(50, 100, N)
    assets = debt * rng.uniform(1.1, 1.13, N) - held @ debt
    securities = assets[:, None] * rng.uniform(0.05, 0.25, (N, MARKETS))
    return debt, held, assets, np.outer(SIZES, assets * rng.uniform(0, 0.25, N)), securities


def by_rounds(debt, held, assets, shock, securities, impact, worst=False):
    """Eisenberg-Noe payments and fire sales in plain NumPy."""
    paid, discount = debt * (not worst), np.full(MARKETS, 0.99 * worst)
    for _ in range(2000):
        total = assets - shock - securities @ discount + held @ paid
        share = np.clip((total - LIMIT * (total - debt)) / (securities @ (1 - discount)), 0, 1)
        paid, discount = np.minimum(total, debt), impact(share @ securities)
    return total - debt, share[:, None] * securities, discount


def solve_reference(case, equilibrium):
    securities = np.array(case["securities"])
    assets = case["other_assets"] + securities.sum(axis=1)
    sales = FireSales(securities, square_root_impact(case["coefficient"]), case["max_leverage"])
    network = jg.Network(assets - case["net_worth"])
    return stress_test(network, assets, 0, fire_sales=sales, equilibrium=equilibrium)


@pytest.mark.parametrize("equilibrium", ["best", "worst"])
def test_the_answers_of_syslosseval(shared, equilibrium):
    for case in json.loads((shared / "reference/fire_sales.json").read_text()):
        result = solve_reference(case, equilibrium)
        np.testing.assert_allclose(result.discount, case["expected"][equilibrium], rtol=1e-10)
        assert result.equilibria_differ == (case["name"] == "two equilibria")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("impact", "formula", "equilibrium"),
    [
        (square_root_impact([0.01, 0.02]), lambda q: [0.01, 0.02] * np.sqrt(q), "best"),
        (square_root_impact([0.01, 0.02]), lambda q: [0.01, 0.02] * np.sqrt(q), "worst"),
        (linear_impact(0.002), lambda q: 0.002 * q, "best"),
        (exponential_impact(0.004), lambda q: 1 - np.exp(-0.004 * q), "best"),
        (lambda q: (q + q.sum()) / 2000, lambda q: (q + q.sum()) / 2000, "best"),
    ],
)
def test_prices_and_loans_settle_together(impact, formula, equilibrium):
    for seed in range(5):
        debt, held, assets, shocks, securities = system(seed)
        options = {"fire_sales": FireSales(securities, impact, LIMIT), "equilibrium": equilibrium}
        result = stress_test(jg.Network(debt, held), assets, shocks, **options)
        lost = result.first_round_loss + result.network_loss + result.fire_sale_loss
        np.testing.assert_allclose(result.initial_net_worth - lost, result.net_worth, atol=1e-12)
        for k, shock in enumerate(shocks):
            ends = {
                end: by_rounds(debt, held, assets, shock, securities, formula, end == "worst")
                for end in ("best", "worst")
            }
            found = (result.net_worth, result.sold, result.discount)
            for ours, expected in zip(found, ends[equilibrium], strict=True):
                np.testing.assert_allclose(ours[k], expected, atol=1e-9)
            assert result.equilibria_differ[k] != np.allclose(ends["best"][2], ends["worst"][2])


QUICK = ("eisenberg_noe", "exante_merton")


@pytest.mark.parametrize(
    "model", [m if m in QUICK else pytest.param(m, marks=pytest.mark.slow) for m in MODELS]
)
def test_every_model_and_its_derivatives(model):
    debt, held, assets, shocks, securities = system(3)
    terms = {"volatility": 0.05} if "exante" in model else {}
    terms |= {"recovery": 0.7} if model in ("rogers_veraart", "exante_black_cox") else {}
    shocks = shocks + 1e-3  # DebtRank has a kink at no shock
    point = (
        debt,
        held,
        0.02 * (1 - np.eye(N)),
        assets,
        shocks,
        securities,
        np.full(2, 0.004),
        12.0,
    )

    def run(debt, held, stakes, assets, shocks, securities, coefficient, limit):
        sales = FireSales(securities, square_root_impact(coefficient), limit)
        network = jg.Network(debt, held, stakes)
        return stress_test(network, assets, shocks, model, fire_sales=sales, **terms)

    def summary(*point):
        result = run(*point)
        return jnp.sum(jnp.sin(result.net_worth)) + result.sold.sum() + 100 * result.discount.sum()

    result = run(*point)
    assert result.fire_sale_loss[-1].min() > 0 and result.network_loss[-1].min() > 0
    network = jg.Network(*point[:3])
    as_shock = stress_test(network, assets, shocks + result.fire_sale_loss, model, **terms)
    np.testing.assert_allclose(result.net_worth, as_shock.net_worth, atol=1e-9)

    rng, gradient = np.random.default_rng(0), jax.grad(summary, range(len(point)))(*point)
    for i, value in enumerate(point):
        move = 1e-6 * value * rng.normal(size=np.shape(value))
        up, down = (summary(*point[:i], value + s * move, *point[i + 1 :]) for s in (1, -1))
        np.testing.assert_allclose(np.sum(gradient[i] * move), (up - down) / 2, 1e-5, 1e-11)


def test_derivatives_without_fire_sales_equal_those_of_clearing():
    rng, n = np.random.default_rng(1), 30
    held = scipy.sparse.coo_array(0.7 * np.roll(np.eye(n), 1, axis=0))
    network, shock = jg.Network(np.ones(n), held), rng.uniform(0, 0.3, n)

    def stressed(network, shock):
        return (stress_test(network, 0.45, shock).net_worth ** 2).sum()

    def cleared(network, shock):
        return ((jg.clear(network, 0.45 - shock).value - network.debt) ** 2).sum()

    ours, expected = (jax.grad(f, (0, 1))(network, shock) for f in (stressed, cleared))
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-9)


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_an_infinitely_steep_impact_where_nothing_is_sold(differentiate):
    """Firm 0 sells in market 0 only, so that ``x = sqrt(q / depth)`` has a closed form."""
    network, securities = jg.Network([90.0, 50]), np.diag([40.0, 40])

    def discount(parameters):
        shock, depth = parameters
        sales = FireSales(securities, lambda amount: jnp.sqrt(amount / depth), 10)
        return stress_test(network, 100, jnp.array([shock, 0]), fire_sales=sales).discount

    # Without a sale, x = 0. Otherwise depth x^2 (1 - x) = q (1 - x) = 9 (shock + 40 x).
    points = jnp.array([[-1, 1e5], [0.5, 1e5]])
    idle, active = jax.jit(jax.vmap(differentiate(discount)))(points)
    x = np.sort(np.roots([-1e5, 1e5, -360, -4.5]))[1]
    slope = np.array([9, -(x**2) * (1 - x)]) / (1e5 * (2 * x - 3 * x**2) - 360)
    np.testing.assert_allclose(idle, 0, atol=1e-60)
    np.testing.assert_allclose(active, [slope, [0, 0]], rtol=1e-9, atol=1e-60)


def test_debtrank_has_the_slope_of_a_loss_or_none_if_it_is_unstable():
    network = jg.Network([10.0, 10], [[0, 0.1], [0.1, 0]])

    def loss(shock, assets):
        return stress_test(network, assets, shock, "linear_debtrank").network_loss.sum()

    assert jax.grad(loss)(0.0, 11.0) == pytest.approx(2)  # each round passes on half
    with pytest.raises(RuntimeError, match="no finite derivative"):
        jax.grad(loss)(0.0, 9.5)


def test_firms_exactly_at_their_limit_sell_nothing():
    for seed in range(20):
        debt, held, assets, shocks, securities = system(seed)
        total = assets + held @ debt
        sales = FireSales(securities, square_root_impact([0.01, 0.02]), total / (total - debt))
        result = stress_test(jg.Network(debt, held), assets, shocks, fire_sales=sales)
        assert not result.sold[0].any() and result.sold[1].all()


def test_a_gain_on_shares_comes_before_any_sale():
    network = jg.Network([100.0, 10], equity_holdings=[[0, 0.5], [0, 0]])
    sales = FireSales([[50], [0]], square_root_impact(0.05), 11)
    result = stress_test(network, [105, 20], [1, -4], fire_sales=sales)
    assert result.net_worth[0] == pytest.approx(11) and not result.sold.any()


def test_labelled_input_is_matched_by_name():
    debt, held, assets, shocks, securities = system(0)
    names, limits = list("abcde"), np.linspace(11, 13, N)
    labelled = FireSales(
        pd.DataFrame(securities, names, ["DE", "IT"])[::-1],
        square_root_impact(pd.Series({"US": 1, "IT": 0.02, "DE": 0.01})),
        pd.Series(limits, names).iloc[[2, 0, 1, 4, 3]],
    )
    ours, expected = (
        stress_test(jg.Network(debt, held, names=names), assets, shocks, fire_sales=sales).sold
        for sales in (labelled, FireSales(securities, square_root_impact([0.01, 0.02]), limits))
    )
    np.testing.assert_array_equal(ours, expected)


def test_bad_fire_sales():
    debt, held, assets, shocks, securities = system(0)
    network, impact = jg.Network(debt, held, names=list("abcde")), linear_impact(0.002)

    def run(securities=securities, impact=impact, limit=LIMIT, **options):
        sales = FireSales(securities, impact, limit, markets=["DE", "IT"])
        return stress_test(network, assets, shocks, fire_sales=sales, **options)

    for options, message in [
        ({"securities": securities * [[1], [9], [1], [1], [1]]}, "securities of firm 'b' must be"),
        ({"securities": securities * [1, -1]}, "market 'IT' held by firm 0.*negative"),
        ({"securities": securities[1:]}, "there are 5 firms"),
        ({"impact": linear_impact([0, 1])}, "market 'IT' reaches 100%"),
        ({"impact": linear_impact([1, 2, 3])}, "3 coefficients"),
        ({"impact": lambda amount: -amount / 1e4}, "market 'DE' a negative discount"),
        ({"impact": jnp.sum}, r"impact gave shape \(\)"),
        ({"limit": 0.03}, "at least 1"),
        ({"equilibrium": "least"}, "'best' or 'worst'"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(**options)
