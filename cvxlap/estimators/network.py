"""The graph as an estimator sees it: which nodes have data, and what the others get."""

from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from cvxlap import ModelError
from cvxlap.errors import warn
from cvxlap.estimators.labels import Labels
from cvxlap.estimators.rows import Rows
from cvxlap.graphs.reading import read_graph


def read_network(graph: Any) -> tuple[Labels, sp.csr_array]:
    """The nodes and the adjacency matrix. No graph means the one node 0."""
    if graph is None:
        return Labels([0]), sp.csr_array((1, 1))
    edges = read_graph(graph)
    nodes = list(edges.nodes)
    if not nodes:
        raise ModelError("graph has no nodes. If it is a generator, it may be used up: pass a list.")
    if any(map(np.ndim, edges.weights if isinstance(edges.weights, list) else ())):
        raise ModelError("An estimator takes one number as an edge's weight. For arrays, use cvxlap.Problem.")
    one_way = sp.csr_array((np.array(edges.weights, float), (edges.heads, edges.tails)), (len(nodes),) * 2)
    adjacency = one_way + one_way.T
    adjacency.eliminate_zeros()
    return Labels(nodes, cast(int, nodes[-1]) if edges.is_numbered else 0), adjacency


def with_nodes_of_rows(
    labels: Labels, adjacency: sp.csr_array, strata: list[Any]
) -> tuple[Labels, sp.csr_array]:
    """A number below the largest that no edge names is a node too, if rows have it."""
    lone = labels.unnamed(strata[0]) if len(strata) == 1 else []
    if not lone:
        return labels, adjacency
    warn(
        f"No edge names the stratum {lone[0]}{f', or {len(lone) - 1} more' * (len(lone) > 1)}, so its rows "
        "are fitted on their own. Join it to the graph, or name it as in an edge (i, i)."
    )
    nodes = [*cast(list[int], labels.nodes), *lone]
    order = sorted(range(len(nodes)), key=nodes.__getitem__)
    padded = sp.block_diag([adjacency, sp.csr_array((len(lone),) * 2)], format="csr")
    return Labels([nodes[k] for k in order], labels.numbered_below), padded[order][:, order]


class Coverage:
    """`reached` are the nodes in a component with data, and `stranded` the rest."""

    def __init__(self, adjacency: sp.csr_array, rows: Rows) -> None:
        self._weight = np.bincount(rows.node, rows.weight, adjacency.shape[0])
        self.component = connected_components(adjacency, directed=False)[1]
        is_reached = np.isin(self.component, self.component[rows.node])
        self.reached, self.stranded = np.flatnonzero(is_reached), np.flatnonzero(~is_reached)
        self._empty = np.flatnonzero(is_reached & (self._weight == 0))
        self._edges_of_empty = adjacency[self._empty]
        among_empty = laplacian(adjacency).tocsr()[self._empty][:, self._empty].tocsc()
        self._factor = splu(among_empty, "MMD_AT_PLUS_A", 0.0) if self._empty.size else None

    def extend(self, solution: np.ndarray) -> np.ndarray:
        """Every node's parameters, from those of the reached nodes.

        A node with no rows gets the weighted mean of its neighbours. That is the optimum at any positive
        strength, but imposing it also defines strength 0, and keeps precision matrices definite.
        """
        every = np.zeros((len(self._weight), solution[0].size))
        every[self.reached] = solution.reshape(len(solution), -1)
        if self._factor is not None:
            every[self._empty] = 0
            every[self._empty] = self._factor.solve(self._edges_of_empty @ every)
        every[self.stranded] = self.mean(every)
        return every.reshape(len(every), *solution.shape[1:])

    def mean(self, every: np.ndarray) -> np.ndarray:
        """Over the rows. It is what a node gets that is tied to none of them."""
        return np.average(every, axis=0, weights=self._weight)
