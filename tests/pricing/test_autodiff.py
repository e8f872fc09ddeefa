"""The full matrices three ways: autodiff through the implicit rule, the inverse, and W."""

import jax
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks.clearing import implicit, response
from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.system import assemble, unpack
from tests.cases import NORMALS, N, market, mixed, shares


def matrices(greeks):
    return [claim for x in (greeks.delta, greeks.vega) for claim in (x.equity, x.debt)]


def by_jacfwd(network, at, normals):
    moves = jax.jit(jax.jacfwd(lambda m: jg.price(network, m, normals=normals)))(at)
    claims = (moves.equity, moves.debt)
    return [x.spot for x in claims] + [x.volatility for x in claims]


def assert_entries_equal(actual, expected):
    for ours, theirs in zip(actual, expected, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11)


def test_autodiff_the_inverse_and_w_agree():
    network, at = mixed(1), market(1)
    w = matrices(jg.analytic.greeks(network, at, normals=NORMALS))
    inverse = matrices(jg.greeks(network, at, normals=NORMALS))
    autodiff = by_jacfwd(network, at, NORMALS)
    assert response.inverse_is_faster(N, N)
    for pair in ((autodiff, w), (inverse, w), (inverse, autodiff)):
        assert_entries_equal(*pair)


def ranked(rng):
    loans = [shares(rng, N, 0.6) for _ in range(2)]
    return jg.Network(rng.uniform(0.5, 1, (2, N)), loans, shares(rng, N, 0.3))


@pytest.mark.parametrize(
    "make",
    [
        ranked,
        lambda rng: mixed(2, recovery_external=0.6, recovery_interbank=0.8),
        lambda rng: mixed(3, asset_holdings=rng.random((N, N)) * 0.4),
    ],
    ids=["ranks", "default costs", "shared assets"],
)
def test_the_inverse_equals_autodiff_beyond_the_papers_model(make):
    rng = np.random.default_rng(0)
    network, at = make(rng), market(2)
    inverse = matrices(jg.greeks(network, at, normals=NORMALS))
    assert_entries_equal(inverse, by_jacfwd(network, at, NORMALS))

    @jax.jit
    def on_each_path(inputs, assets, growth):
        system = assemble(inputs)
        piece, paths = response.piece_of(system, settle(system, assets)), assets.shape[1]
        routes = (response._by_inverse, response._by_autodiff)
        return [route(paths, piece, growth, None) for route in routes]

    assets, growth = np.exp(0.5 * NORMALS.T), rng.random((2, *NORMALS.T.shape))
    assert_entries_equal(*on_each_path(unpack(network), assets, growth))


def test_few_assets_take_the_implicit_rule_itself(monkeypatch):
    solves, propagate = [], implicit.propagate
    monkeypatch.setattr(implicit, "propagate", lambda *x: solves.append(1) or propagate(*x))
    network = mixed(asset_holdings=np.random.default_rng(0).random((N, 2)))
    at, normals = market(n=2), NORMALS[:61, :2]  # a shape that no other test has compiled
    found, w = (f(network, at, normals=normals) for f in (jg.greeks, jg.analytic.greeks))
    assert solves
    assert_entries_equal(matrices(found), matrices(w))
    assert_entries_equal(matrices(found.stderr), matrices(w.stderr))


def test_a_program_does_not_grow_with_its_paths():
    def size(paths):
        run = jax.jit(lambda key: jg.price(mixed(n=2), market(n=2), key=key, paths=paths))
        return len(run.lower(jax.random.key(0)).as_text())

    assert size(2**20) < 1.2 * size(2**14)
