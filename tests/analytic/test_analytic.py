import json

import jax
import numpy as np
import pytest
from scipy.stats import norm

import jaxgreeks as jg
from tests.cases import KEY, N, assert_trees_close, market, mixed


def test_merton_textbook_values():
    result = jg.analytic.merton(100.0, jg.Market(100.0, 0.2, 0.05, 1.0))
    assert result.price.equity == pytest.approx(10.450584, abs=1e-6)
    assert result.delta.equity == pytest.approx(0.636831, abs=1e-6)
    assert result.default_probability == pytest.approx(norm.cdf(-0.15))
    assert result.spread == pytest.approx(-np.log(result.price.debt / 100) - 0.05)


def test_closed_form_greeks_are_the_derivatives_of_its_prices():
    def closed_form(market):
        return jg.analytic.symmetric(1.2, market, debt_share=0.4, equity_share=0.2)

    at = jg.Market(0.8, 0.3, -0.01, 2.0)
    result, slopes = closed_form(at), jax.jacfwd(lambda m: closed_form(m).price)(at)
    for claim in ("equity", "debt", "value"):
        slope = getattr(slopes, claim)
        greeks = [getattr(g, claim) for g in (result.delta, result.vega, result.rho, result.theta)]
        assert_trees_close(greeks, [slope.spot, slope.volatility, slope.rate, -slope.maturity])


def test_closed_form_limits():
    result = jg.analytic.merton([0, 1, 1], jg.Market([1, 2, 0.5], [0.2, 0, 0]))
    assert result.price.equity.tolist() == [1, 1, 0]
    assert result.default_probability.tolist() == [0, 0, 1]
    with pytest.raises(ValueError, match="below 1"):
        jg.analytic.symmetric(1, jg.Market(1, 0.2), debt_share=1)


def test_w_shows_only_equity_when_all_are_solvent_and_only_debt_when_none_is():
    network, identity = mixed(), np.eye(N)
    solvent, insolvent = (jg.analytic.w_matrix(network, [flag] * N) for flag in (True, False))
    np.testing.assert_allclose(solvent[:N, :N], np.linalg.inv(identity - network.equity_holdings))
    np.testing.assert_allclose(insolvent[N:, N:], np.linalg.inv(identity - network.debt_holdings))


def test_w_refuses_what_it_does_not_cover():
    with pytest.raises(ValueError, match="no default costs"):
        jg.analytic.greeks(mixed(recovery_external=0.5), market(), key=KEY, paths=8)


@pytest.mark.parametrize(
    ("greeks", "cases"),
    [
        pytest.param(jg.analytic.greeks, slice(None), id="w"),
        pytest.param(jg.greeks, slice(2, None), id="engine"),
        pytest.param(jg.greeks, slice(2), id="engine-rest", marks=pytest.mark.slow),
    ],
)
def test_the_authors_answers(shared, greeks, cases):
    for case in json.loads((shared / "reference" / "greeks.json").read_text())[cases]:
        network = jg.Network(case["debt"], case["debt_holdings"], case["equity_holdings"])
        at = jg.Market(case["spot"], case["volatility"], case["rate"], case["maturity"])
        result = greeks(network, at, normals=case["normals"])
        row_sums = jax.tree.map(lambda x: x.sum(axis=1), result.vega)
        found = dict(price=result.price, delta=result.delta, vega_row_sums=row_sums, rho=result.rho)
        for name, claims in case["expected"].items():
            for claim, expected in claims.items():
                np.testing.assert_allclose(getattr(found[name], claim), expected, atol=1e-10)
