"""The graph as an estimator sees it: labels, and an adjacency matrix."""

from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from cvxlap import ModelError
from cvxlap.errors import warn
from cvxlap.estimators.labels import Labels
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
