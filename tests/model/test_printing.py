"""What a result shows in a notebook: its repr, and its table."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks.model.printing import Printed
from tests.cases import KEY, N, market, mixed

NAMES = list("ABCDE")


def claims(*shape, ranks=None, scale=1.0):
    equity = scale * np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    debt = 2 * equity if ranks is None else np.stack([equity] * ranks)
    return jg.Claims(equity, debt, 3 * equity)


def curves(scale=1.0, stderr=None):
    price, slopes, curve = claims(2, scale=scale), claims(2, 2, scale=scale), scale * np.eye(2)
    slope = jg.DatedGreeks(slopes.equity, slopes.debt, slopes.value, curve, np.stack([curve] * 2))
    today = (price.equity, price.debt, price.value, 0 * price.value)
    return jg.TermStructure(*today, curve, curve / 2, slope, slope, stderr, (0.5, 1.0))


def test_numbers_stand_beside_their_errors():
    assert repr(claims(2)) == "Claims(equity=[1, 2], debt=[2, 4], value=[3, 6])"
    assert repr(jg.Estimate(jnp.array(0.25), jnp.array(0.00123))) == "Estimate(mean=0.25 ± 0.0012)"
    text = repr(curves(stderr=curves(0.1)))
    assert "equity=[1 ± 0.1, 2 ± 0.2]" in text and "dates=[0.5, 1]" in text
    assert "[3 ± 0.3, 4 ± 0.4]" in text and "stderr" not in text
    assert "±" not in repr(jg.analytic.merton(1.0, jg.Market(1.0, 0.2)))


def test_a_calibration_shows_its_market_with_errors():
    one = np.ones(1)
    fit = jg.calibration.Calibration(jg.Market([2.0], [0.25]), one > 0, one, one, one / 8)
    assert "spot=[2 ± 0.12]" in repr(fit) and "fitted=[True]" in repr(fit)


def test_large_results_are_abbreviated():
    assert len(repr(claims(50, 300, 300))) < 5000 and "(shape (1000,))" in repr(claims(1000))
    members = (jg.analytic.merton(1.0, jg.Market(1.0, 0.2)),) * 100
    assert "... and 98 more" in repr(jg.stress.Ensemble(members))


def test_what_has_no_numbers_still_prints():
    result, seen = jg.Estimate(jnp.ones(3), jnp.ones(3)), []
    shapes = jax.eval_shape(lambda x: seen.append(repr(x)) or x, result)
    jax.vmap(lambda x: seen.append(repr(x)))(result)
    assert "[3]" in seen[0] and "[]" in seen[1] and "3" in repr(shapes)
    for leaf in (None, 0, "text", KEY, object()):
        assert repr(jax.tree.map(lambda _, leaf=leaf: leaf, result)).startswith("Estimate(")
    result.mean.delete()
    assert "[3]" in repr(result)


def test_every_public_result_prints_its_numbers():
    inputs = {"Network", "Market", "Jumps", "Factors", "Schedule", "SparseMatrix"}
    inputs |= {"FireSales", "Borrowers"}
    for package in (jg, jg.risk, jg.stress, jg.calibration):
        for name in set(package.__all__) - inputs:
            found = getattr(package, name)
            if isinstance(found, type) and issubclass(found, eqx.Module):
                assert issubclass(found, Printed), name
    for name in ("Hedge", "Backtest", "Allocation", "LearnedPrices"):
        assert issubclass(getattr(jg.hedging, name), Printed)


def test_prices_as_a_table():
    frame = jg.io.to_frame(claims(2, ranks=2), ["A", "B"])
    assert frame.loc["B"].to_dict() == dict(equity=2, debt=4, value=6, debt_1=2, debt_2=2)
    with pytest.raises(ValueError, match="batch or a matrix"):
        jg.io.to_frame(claims(2, 2))
    with pytest.raises(TypeError, match="cannot make a table"):
        jg.io.to_frame(market())


def test_full_greeks_as_a_table():
    found = jg.greeks(mixed(), market(), key=KEY)
    frame = jg.io.to_frame(found, NAMES)
    assert len(frame) == N and "±" in repr(found)
    assert frame.loc["B", "delta_debt_D"] == found.delta.debt[1, 3]
    assert frame.loc["B", "vega_equity_A_stderr"] == found.stderr.vega.equity[1, 0]
    assert frame.loc["C", "theta_value"] == found.theta.value[2]
    assert jg.io.to_frame(found.system).loc[0, "defaults"] == found.system.defaults
    with pytest.raises(ValueError, match="batch"):
        jg.io.to_frame(jax.tree.map(lambda x: np.stack([x] * N), found))


def test_curves_and_second_derivatives_as_tables():
    result = curves(stderr=curves(0.1))
    frame = jg.io.to_frame(result, ["A", "B"])
    assert frame["cds_spread_0.5"].tolist() == [0.5, 0] and frame.loc["A", "delta_debt_B"] == 4
    assert frame["default_probability_1_stderr"].tolist() == [0, 0.1]
    assert "delta_debt_0" not in jg.io.to_frame(
        dataclasses.replace(
            result, delta=None, stderr=dataclasses.replace(result.stderr, delta=None)
        )
    )
    errors = jg.SecondOrderGreeks(*[claims(2, 2, ranks=2, scale=0.5)] * 3, None)
    frame = jg.io.to_frame(jg.SecondOrderGreeks(*[claims(2, 2, ranks=2)] * 3, errors))
    assert frame.loc[1, ["vanna_debt_0", "vanna_debt_0_stderr"]].tolist() == [6, 3]


def test_other_results_as_tables():
    x = np.array([1.0, 2.0])
    for result, column in (
        (jg.Estimate(x, x), "mean_stderr"),
        (jg.risk.Shortfall(3.0, x, 1.0, jg.risk.Shortfall(1.0, x, None, None)), "contribution"),
        (jg.risk.LocalValuation(x, x, x, np.outer(x, x)), "delta_A"),
        (jg.risk.Approximation(*[np.outer(x, x)] * 3, 0.0, 0.0), "exact_A_stderr"),
        (jg.risk.ReverseStress(x, 1.0, x, x, np.array([1]), 0.5), "move"),
        (jg.hedging.Hedge(x, 1.0, 0.5), "holdings"),
    ):
        assert jg.io.to_frame(result, ["A", "B"])[column].tolist() == [1, 2]
        assert "[1" in repr(result)
    links = [jg.risk.Transmission(1, 0, "debt", None, 0.5, 0.1, 0.01)]
    assert jg.io.to_frame(links, ["A", "B"]).loc[0, "holder"] == "B"
