"""From a user's graph or matrix to the operator L."""

from collections.abc import Hashable, Sequence
from typing import Any

from cvxlap.coupling.assembly import from_edges
from cvxlap.coupling.edge_costs import check_edge_cost
from cvxlap.coupling.matrix import from_laplacian
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError
from cvxlap.graphs.reading import read_graph


def read_coupling(
    graph: Any, laplacian: Any, labels: Sequence[Hashable], shapes: Sequence[tuple[int, ...]], edge_cost: Any
) -> tuple[Sequence[Hashable], Coupling]:
    """Also gives the nodes' labels, which are the graph's own if `labels` is only a range."""
    if graph is not None and laplacian is not None:
        raise ModelError("Give graph or laplacian, not both.")
    if laplacian is None:
        edges = read_graph(graph, labels, positional=isinstance(labels, range))
        labels, coupling = edges.nodes, from_edges(edges, shapes)
    else:
        coupling = from_laplacian(laplacian, shapes, labels)
    check_edge_cost(edge_cost, coupling)
    return labels, coupling
