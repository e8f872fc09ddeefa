import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxgreeks as jg
from jaxgreeks.report import text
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


def test_text_tables_fit_and_keep_every_cell():
    columns = {f"Column {k}": text.amounts([k * 1e7, 1e-7]) for k in range(1, 12)}
    table = text.table(["x" * 200, "\x1b[31m银行"], columns)
    assert max(map(len, table.splitlines())) <= 80 and "\x1b" not in table
    assert all(column[0] in table for column in columns.values())
    assert table.count("1e-07") == 11
