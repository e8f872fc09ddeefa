"""The losses after a firm is tipped into default, against clearing the network again."""

import jax
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks.clearing import cascade
from jaxgreeks.clearing.clear import settle
from jaxgreeks.clearing.equation import solvency_margin
from jaxgreeks.clearing.system import assemble, unpack
from tests.cases import picard, shares

ALPHA, BETA, PATHS = 0.6, 0.8, 70


def at_the_boundary(firms, fill):
    """Paths on which firm 0 has just enough to pay its two ranks of debt."""
    rng = np.random.default_rng(firms)
    debt = rng.uniform(0.4, 0.6, (2, firms))
    owed = np.stack([shares(rng, firms, 0.4, fill), shares(rng, firms, 0.7, fill)])
    owed[:, 0] *= 0.1
    needed = np.maximum(debt.sum(0) - np.einsum("rij,rj->i", owed, debt), 0.1)
    assets = needed * rng.lognormal(0.15, 0.1, (PATHS, firms))
    assets[:, 0] = 10
    terms = (debt, owed, np.zeros((firms, firms)))
    assets[:, 0] -= picard(*terms, assets, ALPHA, BETA)[0][:, 0] - 1e-12
    return terms, assets


@pytest.mark.parametrize("solver", [cascade.lost_income, cascade._in_jax])
@pytest.mark.parametrize(("firms", "fill"), [(6, 0.7), (40, 0.9), (50, 0.06)])
def test_the_losses_are_the_fall_in_payments(firms, fill, solver):
    terms, assets = at_the_boundary(firms, fill)
    first = np.arange(firms) == 0
    before, after = (picard(*terms, assets - fall * first, ALPHA, BETA) for fall in (0, 1e-9))

    @jax.jit
    def losses(network):
        system = assemble(unpack(network))
        margin = solvency_margin(system, settle(system, assets.T).gross)
        tipped = np.broadcast_to(first[:, None], margin.shape)
        margin = jax.numpy.where(tipped, 0, margin)
        shock = cascade.Shock(assets.T, margin, tipped=tipped)
        return cascade.losses(system, shock, solver(system, shock)[1])

    found = losses(jg.Network(*terms[:2], recovery_external=ALPHA, recovery_interbank=BETA))
    assert found.defaults[1:].any()
    np.testing.assert_allclose(found.equity.T, before[0] - after[0], rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(found.debt.mT, before[1] - after[1], rtol=1e-4, atol=1e-6)
