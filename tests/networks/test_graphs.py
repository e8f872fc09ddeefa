import sys

import jax
import networkx as nx
import numpy as np
import pytest

import jaxgreeks as jg
from jaxgreeks import networks


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("ranked", [False, True])
def test_a_round_trip_keeps_everything(sparse, ranked):
    senior, junior, equity = (
        networks.erdos_renyi(4, degree=2, weight=0.4, seed=seed, sparse=sparse) for seed in range(3)
    )
    network = jg.Network(
        [[1, 2, 3, 4], [4, 3, 2, 1]] if ranked else [1, 2, 3, 4],
        [senior, junior] if ranked else senior,
        equity,
        asset_holdings=np.arange(8).reshape(4, 2),
        recovery_external=[1, 0.5, 0.6, 0.7],
        names=list("abcd"),
    )
    back = networks.from_networkx(networks.to_networkx(network), sparse=sparse)

    def arrays(tree):
        leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, jg.SparseMatrix))
        return [x.to_scipy().toarray() if isinstance(x, jg.SparseMatrix) else x for x in leaves]

    assert back.names == network.names
    for found, expected in zip(arrays(back), arrays(network), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_edges_run_from_holder_to_issuer():
    graph = networks.to_networkx(jg.Network([1, 2], [[0, 0.25], [0, 0]]))
    assert list(graph.edges(data=True)) == [(0, 1, {"debt_share": 0.25})]
    assert dict(graph.nodes(data="debt")) == {0: 1, 1: 2}


def test_a_bare_graph_takes_a_weight():
    network = networks.from_networkx(nx.star_graph(4), debt=1.0, weight=0.5)
    np.testing.assert_allclose(network.debt_holdings, networks.star(5, weight=0.5))
    assert networks.from_networkx(nx.empty_graph(3), debt=1.0).n_firms == 3


def test_missing_attributes_are_named():
    with pytest.raises(ValueError, match="from 0 to 1 has neither"):
        networks.from_networkx(nx.path_graph(2), debt=1.0)
    with pytest.raises(ValueError, match="node 0 has no attribute 'debt'"):
        networks.from_networkx(nx.path_graph(2), weight=0.5)
    with pytest.raises(ValueError, match="multigraph"):
        networks.from_networkx(nx.MultiDiGraph([(0, 1)]), debt=1.0, weight=0.5)


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    with pytest.raises(ImportError, match=r"jaxgreeks\[networkx\]"):
        networks.to_networkx(jg.Network(1.0))
