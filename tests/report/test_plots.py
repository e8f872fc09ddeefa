import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxgreeks as jg
from jaxgreeks.risk.links import Link

NAMES = ["a", r"$\b$", "c"]


@pytest.fixture(scope="module")
def chain():
    network = jg.Network(np.ones(3), np.diag([0.2, 0.6], k=1), names=NAMES)
    normals = np.random.default_rng(0).normal(size=(50, 3))
    return network, jg.analytic.greeks(network, jg.Market(0.7, 0.3), normals=normals)


def drawn(plot, *arguments):
    ax = plot(*arguments, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()  # fails if a name is taken for a formula
    return ax


def test_the_heat_map_puts_each_delta_under_its_labels(chain):
    ax = drawn(jg.report.plot_delta, chain[1], NAMES)
    order = [NAMES.index(label.get_text()) for label in ax.get_yticklabels()]
    expected = np.array(chain[1].delta.value) * (1 - np.eye(3))
    assert order == [2, 1, 0]
    np.testing.assert_allclose(ax.images[0].get_array().filled(0), expected[np.ix_(order, order)])


def test_the_network_has_an_arrow_for_each_holding(chain):
    ax = drawn(jg.report.plot_network, *chain)
    assert len(ax.patches) == 2 and {label.get_text() for label in ax.texts} == set(NAMES)


def test_a_link_shows_the_loss_of_the_whole_claim():
    ax = drawn(jg.report.plot_links, [Link(0, 1, "equity", None, 0.5, -4, 0.1)], NAMES)
    assert ax.patches[0].get_width() == 2
    assert ax.get_yticklabels()[0].get_text() == r"a → $\b$ (equity)"


def test_the_ranking_refuses_matrices(chain):
    with pytest.raises(ValueError, match="needs total_greeks"):
        drawn(jg.report.plot_ranking, chain[1])


def test_the_ranking_and_the_links_can_be_in_money():
    found = jg.Estimate(np.array([1.0, 3, 2]), np.zeros(3))
    ax = drawn(jg.report.plot_ranking, found, ["a", "b", "c"])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "c", "a"]
    assert [bar.get_width() for bar in ax.patches] == [3, 2, 1]
    ax = drawn(jg.report.plot_links, [jg.risk.Transmission(0, 1, "debt", 1, 0.5, 7, 0.1)], NAMES)
    assert ax.patches[0].get_width() == 7 and "(rank 2)" in ax.get_yticklabels()[0].get_text()


@pytest.mark.parametrize("top", [12, 6])
def test_every_shown_firm_has_its_largest_claim_and_holder(top):
    """Sizes differ so much that the largest links overall are all among three firms."""
    size = 3.0 ** -np.arange(12)
    shares = 0.05 * size[:, None] * (1 - np.eye(12))
    shares[11, 5] = 0.5  # the largest holder of firm 5 is not among the six largest firms
    network = jg.Network(size, shares)
    result = jg.analytic.merton(size, jg.Market(1.2 * size, 0.1))
    ax = jg.report.plot_network(network, result, top=top, links=2 * top, ax=Figure().add_subplot())
    places = np.r_[ax.collections[0].get_offsets(), [[0, 0]]]
    ends = {
        tuple(np.linalg.norm(places - end, axis=1).argmin() for end in arrow._posA_posB)
        for arrow in ax.patches
    }
    worth = shares * np.asarray(result.price.debt)
    for firm in range(top):
        assert (firm, min(worth[firm].argmax(), top)) in ends
        assert (min(worth[:, firm].argmax(), top), firm) in ends
    assert ("other\nfirms" in [label.get_text() for label in ax.texts]) == (top == 6)
