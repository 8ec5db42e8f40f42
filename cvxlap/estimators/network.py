"""The graph as an estimator sees it: which nodes have data, and what the others get."""

from collections.abc import Hashable
from operator import itemgetter
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from cvxlap import ModelError, product
from cvxlap.estimators.labels import Labels
from cvxlap.estimators.rows import Rows


def read_network(graph: Any) -> tuple[Labels, sp.csr_array]:
    """The nodes and the adjacency matrix. No graph means the one node 0."""
    if graph is None:
        return Labels([0]), sp.csr_array((1, 1))
    read = product(graph)  # Of one factor, so each node is a tuple of one label.
    labels = [cast(tuple[Hashable], node)[0] for node in read.nodes]
    position = {node: at for at, node in enumerate(read.nodes)}
    edges = read.edges
    weights = list(map(itemgetter(2), edges))
    if np.ndarray in set(map(type, weights)) and any(map(np.ndim, weights)):
        raise ModelError("An estimator takes one number as an edge's weight. For arrays, use cvxlap.Problem.")
    ends = [np.fromiter(map(position.__getitem__, map(itemgetter(end), edges)), np.intp) for end in (0, 1)]
    one_way = sp.csr_array((np.array(weights, float), tuple(ends)), (len(read), len(read)))
    adjacency = one_way + one_way.T
    adjacency.eliminate_zeros()
    return Labels(labels), adjacency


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
        every[self.stranded] = np.average(every, axis=0, weights=self._weight)
        return every.reshape(len(every), *solution.shape[1:])
