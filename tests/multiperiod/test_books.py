"""Single paths through the dates."""

import json
from functools import partial

import jax
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks.clearing.system import assemble, unpack
from jaxgreeks.multiperiod.books import Calendar, follow
from tests.cases import N, picard, shares

DATES = (0.5, 1.0, 2.0)


@partial(jax.jit, static_argnums=1)
def run(network, calendar, rate, barrier, spot, growth):
    system = assemble(unpack(network))
    faces = calendar.faces(system, rate)
    return follow(system, calendar, faces, barrier.reshape(-1, 1), spot[:, None], growth - 1)


def random_case(seed):
    rng = np.random.default_rng(seed)
    holdings = [shares(rng, N, 0.7) for _ in range(3)]
    costs = {f"recovery_{x}": rng.uniform(0.5, 1, N) for x in ("external", "interbank")}
    network = jg.Network(rng.uniform(0, 0.6, (3, N)), holdings, shares(rng, N, 0.4), **costs)
    return network, rng.uniform(0.4, 1.2, N), rng.lognormal(0, 0.25, (3, N, 64))


@pytest.mark.parametrize("seed", range(10))
def test_money_is_conserved_on_every_path(seed):
    network, spot, growth = random_case(seed)
    calendar = Calendar(DATES, (0, 1, 2), (0, 0, 1))
    books, paid, gains = run(network, calendar, 0.03, np.linspace(0, 1.1, N), spot, growth)
    outside = 1 - np.array([network.equity_holdings, *network.debt_holdings]).sum(axis=1)
    received = np.einsum("cj,cjp->p", outside, np.array(paid)) + books.lost.sum(axis=0)
    np.testing.assert_allclose(received, spot.sum() + gains.sum(axis=0), rtol=1e-10)
    assert books.failure.min() < calendar.last < books.failure.max()


@pytest.mark.parametrize("seed", range(10))
def test_without_a_barrier_debt_due_last_clears_as_at_one_date(seed):
    network, spot, growth = random_case(seed)
    _, paid, _ = run(network, Calendar(DATES, (2, 2, 2), (0, 1, 2)), 0.0, np.zeros(N), spot, growth)
    given = jax.device_get(network)
    holdings, costs = (
        (given.debt_holdings, given.equity_holdings),
        (given.recovery_external, given.recovery_interbank),
    )
    equity, debt = picard(given.debt, *holdings, spot * growth.prod(axis=0).T, *costs)
    np.testing.assert_allclose(np.swapaxes(paid, 1, 2), [equity, *debt], atol=1e-10)


def test_the_reference_paths(shared):
    for name, entry in json.loads((shared / "reference/schedule.json").read_text())[
        "paths"
    ].items():
        case, answer = entry["case"], entry["answer"]
        costs = {key: case[key] for key in ("recovery_external", "recovery_interbank")}
        network = jg.Network(case["debt"], case["debt_holdings"], case["equity_holdings"], **costs)
        calendar = Calendar(*(tuple(case[key]) for key in ("dates", "due", "rank")))
        arrays = [np.array(x, float) for x in (case["barrier"], case["spot"], entry["growth"])]
        books, paid, _ = run(network, calendar, case["rate"], *arrays[:2], arrays[2][..., None])
        failure = np.where(books.failure < len(calendar.dates), books.failure, -1)
        found = np.array([*paid, books.lost, books.severity, failure])[..., 0]
        rest = (answer[key] for key in ("deadweight_loss", "loss_given_default", "default_date"))
        expected = [answer["equity"], *answer["debt"], *rest]
        np.testing.assert_allclose(found, expected, atol=1e-5, err_msg=name)


@pytest.mark.parametrize(("due", "owned"), [((2, 2), False), ((0, 2), False), ((1, 2), True)])
def test_a_path_is_the_same_in_tiles_as_in_a_small_block(due, owned):
    n, rng = 40, np.random.default_rng(0)
    holdings = [shares(rng, n, 0.3) for _ in range(2)], shares(rng, n, 0.1) if owned else None
    network = jg.Network(np.full((2, n), 0.5), *holdings, recovery_external=0.7)
    terms = (network, Calendar(DATES, due, (0, 1)), 0.02, np.full(n, 0.95), np.full(n, 1.0))
    growth = rng.lognormal(0, 0.04, (3, n, 300)) * rng.lognormal(0, 0.1, (3, 1, 300))
    tiled, plain = run(*terms, growth), run(*terms, growth[..., -50:])
    assert len(np.unique(plain[0].failure)) == 4
    for ours, expected in zip(*map(jax.tree.leaves, (tiled, plain)), strict=True):
        np.testing.assert_allclose(ours[:, -50:], expected, atol=1e-6)
