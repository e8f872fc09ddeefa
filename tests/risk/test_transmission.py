"""Spillovers and transmitted losses, against closed forms and finite differences."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxgreeks as jg

NORMALS = np.random.default_rng(0).normal(size=(320, 4))
NAMES = ["risky", "safe", "sound", "weak"]
# The sound firm lends 20 to the risky one, and the weak firm lends 60 to the safe one.
DEBT, SPOT = np.full(4, 100.0), np.array([105.0, 200, 150, 42])
LOANS = np.zeros((4, 4))
LOANS[2, 0], LOANS[3, 1] = 0.2, 0.6


def test_a_loan_transmits_its_share_of_the_borrowers_merton_delta():
    network, market = jg.Network(DEBT, LOANS, names=NAMES), jg.Market(SPOT, 0.1)
    run = {"key": jax.random.key(0), "paths": 1024}
    delta = np.asarray(jg.analytic.merton(DEBT, market).delta.debt)
    expected = 0.01 * SPOT * LOANS.sum(axis=0) * delta
    backwards = jg.Market(pd.Series(SPOT, NAMES)[::-1], 0.1)
    found = jg.risk.spillover(network, backwards, **run)
    assert np.all(abs(found.mean - expected) <= 4 * found.stderr + 1e-9)
    first, second = jg.risk.transmitted_losses(network, backwards, **run)
    assert first[:5] == (2, 0, "debt", None, 0.2) and second[:2] == (3, 1)
    assert abs(first.loss - expected[0]) <= 4 * first.stderr + 1e-9 and second.loss < 1e-8


def test_both_are_finite_differences_and_have_one_sum():
    ranks = [scipy.sparse.csr_array(share * LOANS) for share in (0.5, 1)]
    stakes = scipy.sparse.csr_array(([0.1, 0.3], ([0, 1], [3, 2])), shape=(4, 4))
    units = np.eye(4) + 0.1 * np.eye(4, k=1)
    network = jg.Network([0.9 * DEBT, 0.1 * DEBT], ranks, stakes, asset_holdings=units)

    def prices(spot):
        return jax.device_get(jg.price(network, jg.Market(spot, 0.2), normals=NORMALS))

    market, step, today = jg.Market(SPOT, 0.2), 1e-7, prices(SPOT)
    found = np.asarray(jg.risk.spillover(network, market, normals=NORMALS).mean)
    grown = np.mean(np.exp(0.2 * NORMALS - 0.02), axis=0)  # these draws' mean is not exactly 1
    for j, fall in enumerate(step * np.diag(SPOT)):
        beyond = np.sum(today.value - prices(SPOT - fall).value) - np.sum(units @ fall)
        assert found[j] == pytest.approx(0.01 * beyond / step, abs=1e-6)

    links = jg.risk.transmitted_losses(network, market, top=None, normals=NORMALS)
    after = prices((1 - step) * SPOT)
    equity, debt = today.equity - after.equity, today.debt - after.debt
    for link in links:
        fall = equity[link.issuer] if link.kind == "equity" else debt[link.rank, link.issuer]
        assert link.loss == pytest.approx(0.01 * link.fraction * fall / step, abs=1e-6)
    losses = [link.loss for link in links]
    assert len(links) == 6 and losses == sorted(losses, reverse=True)
    assert sum(losses) == pytest.approx(found.sum() - 0.01 * np.sum(units @ (SPOT * (grown - 1))))
    assert jg.risk.transmitted_losses(network, market, top=2, normals=NORMALS) == links[:2]


def test_no_holdings_and_a_negative_count():
    alone, market = jg.Network(DEBT), jg.Market(SPOT, 0.1)
    assert jg.risk.transmitted_losses(alone, market, normals=NORMALS) == []
    with pytest.raises(ValueError, match="top is -1"):
        jg.risk.transmitted_losses(alone, market, top=-1, normals=NORMALS)
