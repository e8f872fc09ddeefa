import jax
import numpy as np
import pytest
import scipy.sparse

import jaxgreeks as jg
from tests.cases import KEY, NORMALS, market, mixed

NAMES = ["Ash", "Birch", "Cedar"]


def holdings(**entries):
    matrix = np.zeros((3, 3))
    for name, value in entries.items():
        matrix["abc".index(name[0]), "abc".index(name[1])] = value
    return matrix


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
@pytest.mark.parametrize(
    ("argument", "matrix", "message"),
    [
        ("debt_holdings", holdings(ab=np.nan), "'Birch' held by firm 'Ash' is NaN"),
        ("debt_holdings", holdings(ca=-0.1), "'Ash' held by firm 'Cedar' is -0.1.*negative"),
        ("debt_holdings", holdings(bb=0.1), "'Birch' holds 0.1 of itself"),
        ("debt_holdings", holdings(ac=0.7, bc=0.4), "110% of firm 'Cedar'"),
        ("equity_holdings", holdings(ab=1, ba=1), "'Ash', firm 'Birch' owns all of its own equity"),
        ("equity_holdings", np.zeros((2, 2)), r"shape \(2, 2\).*\(3, 3\)"),
        ("asset_holdings", np.ones((2, 4)), r"shape \(2, 4\).*\(3, 4\)"),
        ("asset_holdings", -np.ones((3, 1)), "asset 0 held by firm 'Ash'"),
    ],
)
def test_bad_holdings_name_the_firm_and_cause(form, argument, matrix, message):
    with pytest.raises(ValueError, match=f"{argument}.*{message}"):
        jg.Network([1, 1, 1], names=NAMES, **{argument: form(matrix)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(debt=[1, np.nan, 1], names=NAMES), "debt of firm 'Birch' is NaN"),
        (dict(debt=[1, 1, -2]), "debt of firm 2 is -2; it must not be negative"),
        (dict(debt=[1, np.inf]), "finite"),
        (dict(debt=["x"]), "debt must be an array of real numbers"),
        (dict(debt=[]), "debt must have shape"),
        (dict(debt=[1, 1], names=["A", "A"]), "duplicate name 'A'"),
        (dict(debt=[1, 1], names=NAMES), "names has 3 entries"),
        (dict(debt=[1, 1], recovery_external=[1, 1.2]), "recovery_external of firm 1 is 1.2"),
        (dict(debt=np.ones((2, 3)), debt_holdings=np.zeros((3, 3))), r"\(2, 3, 3\)"),
    ],
)
def test_bad_networks(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.Network(**arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (dict(spot=[1, np.nan, 1]), "spot of asset 1 is NaN"),
        (dict(volatility=-0.1), "volatility is -0.1"),
        (dict(volatility=[0.1, 0.2]), "spot has 3, volatility has 2"),
        (dict(rate=np.nan), "rate is NaN"),
        (dict(rate=[0, 1]), "rate must be one number"),
        (dict(maturity=0), "maturity is 0"),
        (dict(correlation=1.1), "between -1 and 1"),
        (dict(correlation=-0.6), "below -0.5"),
        (dict(correlation=np.eye(3) + holdings(ab=0.5)), "symmetric"),
        (dict(correlation=2 * np.eye(3)), "diagonal must be 1"),
        (dict(correlation=1.9 * np.eye(3) - 0.9), "positive semidefinite"),
    ],
)
def test_bad_markets(arguments, message):
    with pytest.raises(ValueError, match=message):
        jg.Market(**{"spot": [1, 1, 1], "volatility": 0.2} | arguments)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(), "give a key"),
        (dict(key=0), "jax.random.key"),
        (dict(key=KEY, paths=0), "paths is 0"),
        (dict(key=KEY, paths=10.5), "integer"),
        (dict(key=KEY, normals=NORMALS), "only one"),
        (dict(key=KEY, sampling="halton"), "'sobol' or 'plain'"),
        (dict(normals=NORMALS.T), r"shape \[paths, 5\]"),
        (dict(normals=NORMALS[:1]), "at least 2 paths"),
        (dict(normals=NORMALS, target_error=0.1), "needs a key"),
        (dict(key=KEY, target_error=-1), "positive"),
    ],
)
def test_bad_sampling_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jg.total_greeks(mixed(), market(), **options)


def test_mismatched_arguments():
    with pytest.raises(ValueError, match="holds 5 external assets"):
        jg.price(mixed(), market(n=4), key=KEY)
    with pytest.raises(TypeError, match="'path'"):
        jg.price(mixed(), market(), key=KEY, path=10)
    with pytest.raises(ValueError, match="assets of firm 'Birch' is -1"):
        jg.clear(jg.Network(1, names=NAMES), [1, -1, 1])
    with pytest.raises(ValueError, match="vmap"):
        jg.clear(jax.tree.map(lambda *x: np.stack(x), mixed(), mixed()), np.ones(5))


def test_wholly_owned_subsidiaries_and_scalars_are_fine():
    network = jg.Network(2.0, equity_holdings=holdings(ab=1, bc=1), recovery_external=1)
    assert network.debt.tolist() == [2, 2, 2]
    assert network.recovery_external is None
    assert jg.Market([1, 2], 0.3).volatility.tolist() == [0.3, 0.3]


def test_inputs_are_copied():
    debt, matrix = np.ones(3), holdings(ab=0.5)
    network = jg.Network(debt, matrix)
    debt[:], matrix[:] = 9, 9
    assert network.debt.sum() == 3 and network.debt_holdings.sum() == 0.5
