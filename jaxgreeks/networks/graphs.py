"""Networks as NetworkX graphs, and back. An edge runs from the holder to the issuer."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from jaxgreeks._base.types import Numbers
from jaxgreeks.model.labels import by_name
from jaxgreeks.model.network import Holdings, Network, claim_holdings
from jaxgreeks.model.sparse import SparseMatrix
from jaxgreeks.networks.scaling import SPARSE_ABOVE, Links, as_matrix, equal_shares

if TYPE_CHECKING:
    import networkx

_RECOVERIES = ("recovery_external", "recovery_interbank")
_SHARES = ("debt_share", "equity_share")


def to_networkx(network: Network) -> "networkx.DiGraph":
    """A ``DiGraph`` whose nodes are the firms' names, or their numbers if they have none.

    Nodes carry ``debt``, and if the network has them ``recovery_external``, ``recovery_interbank``
    and ``asset_holdings``. Edges carry ``debt_share``, ``equity_share`` or both. With ranks,
    ``debt`` and ``debt_share`` are lists, senior first.
    """
    graph = _networkx().DiGraph()
    nodes = network.names or range(network.n_firms)
    columns = {"debt": np.asarray(network.debt).T}
    if network.recovery_external is not None:
        columns |= {name: np.asarray(getattr(network, name)) for name in _RECOVERIES}
    if network.asset_holdings is not None:
        columns["asset_holdings"] = _entries(network.asset_holdings).toarray()
    for i, node in enumerate(nodes):
        graph.add_node(node, **{name: column[i].tolist() for name, column in columns.items()})

    for claim, matrix in enumerate(claim_holdings(network)):
        if matrix is None:
            continue
        entries = _entries(matrix)
        for i, j, share in zip(*(x.tolist() for x in (*entries.coords, entries.data)), strict=True):
            graph.add_edge(nodes[i], nodes[j])
            edge = graph.edges[nodes[i], nodes[j]]
            if claim and network.debt.ndim == 2:
                edge.setdefault("debt_share", [0.0] * len(network.debt))[claim - 1] = share
            else:
                edge["debt_share" if claim else "equity_share"] = share
    return graph


def from_networkx(
    graph: "networkx.Graph",
    *,
    debt: Numbers | None = None,
    weight: float | None = None,
    sparse: bool | None = None,
) -> Network:
    """The network of a graph with the attributes that :func:`to_networkx` writes.

    Firms are in the order of the nodes. An undirected edge is a holding in both directions.

    Args:
        debt: Nominal debt, in place of the nodes' ``debt``.
        weight: In place of the edges' shares: the holders of each firm have this share of its debt
            together, in equal parts.
        sparse: Whether holdings are sparse. By default they are beyond 1,000 firms.
    """
    if not isinstance(graph, _networkx().Graph):
        raise TypeError(f"graph must be a NetworkX graph, not {type(graph).__name__}")
    if graph.is_multigraph():
        raise ValueError("graph is a multigraph; merge its parallel edges into a DiGraph first")
    nodes, firms = list(graph), len(graph)
    if not nodes:
        raise ValueError("graph has no nodes")
    index = {node: i for i, node in enumerate(nodes)}
    edges = list((graph if graph.is_directed() else graph.to_directed()).edges(data=True))
    sparse = firms > SPARSE_ABOVE if sparse is None else sparse

    def links(chosen: list[Any]) -> Links:
        return Links(*(np.array([index[edge[side]] for edge in chosen], int) for side in (0, 1)))

    def holdings(attribute: str) -> Any:
        chosen = [edge for edge in edges if attribute in edge[2]]
        if not chosen:
            return None
        shares = _numbers([edge[2][attribute] for edge in chosen], attribute)
        if shares.ndim == 1:
            return as_matrix(firms, links(chosen), shares, sparse)
        return [as_matrix(firms, links(chosen), rank, sparse) for rank in shares.T]

    if weight is None:
        for holder, issuer, attributes in edges:
            if not any(share in attributes for share in _SHARES):
                raise ValueError(
                    f"the edge from {holder!r} to {issuer!r} has neither debt_share nor "
                    "equity_share; set one, or pass weight to give all edges equal shares"
                )
        owed, owned = map(holdings, _SHARES)
    else:
        every = links(edges)
        owed, owned = as_matrix(firms, every, weight * equal_shares(every), sparse), None

    debt = _node_values(graph, "debt").T if debt is None else debt
    debt = by_name(debt, "debt", tuple(map(str, nodes)))
    shared = any("asset_holdings" in attributes for attributes in graph.nodes.values())
    recoveries = {name: [graph.nodes[node].get(name, 1) for node in nodes] for name in _RECOVERIES}
    return Network(
        np.full(firms, debt) if np.ndim(debt) == 0 and np.ndim(owed) < 3 else debt,
        owed,
        owned,
        asset_holdings=_node_values(graph, "asset_holdings") if shared else None,
        names=None if nodes == list(range(firms)) else [str(node) for node in nodes],
        **recoveries,
    )


def _networkx() -> ModuleType:
    try:
        import networkx
    except ImportError:
        raise ImportError(
            "converting graphs needs NetworkX: pip install 'jaxgreeks[networkx]'"
        ) from None
    return networkx


def _entries(matrix: Holdings) -> scipy.sparse.coo_array:
    if isinstance(matrix, SparseMatrix):
        return matrix.to_scipy()
    return scipy.sparse.coo_array(np.asarray(matrix))


def _node_values(graph: "networkx.Graph", attribute: str) -> np.ndarray:
    for node, attributes in graph.nodes.items():
        if attribute not in attributes:
            raise ValueError(f"node {node!r} has no attribute {attribute!r}")
    return _numbers([attributes[attribute] for attributes in graph.nodes.values()], attribute)


def _numbers(values: list[object], attribute: str) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{attribute} must be a number everywhere, or lists of numbers of one length"
        ) from None
