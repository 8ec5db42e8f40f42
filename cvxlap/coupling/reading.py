"""From a user's graph or matrix to the operator L."""

from collections.abc import Hashable, Sequence
from typing import Any

from cvxlap.coupling.assembly import from_edges
from cvxlap.coupling.edge_costs import check_edge_cost
from cvxlap.coupling.matrix import from_laplacian
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError
from cvxlap.graphs.matching import axis_hint
from cvxlap.graphs.reading import read_graph


def read_coupling(
    graph: Any,
    laplacian: Any,
    labels: Sequence[Hashable],
    shapes: Sequence[tuple[int, ...]],
    edge_cost: Any,
    is_stacked: bool,
) -> tuple[Sequence[Hashable], Coupling]:
    """Also gives the nodes' labels, which are the graph's own if `labels` is only a range.

    With `is_stacked` the nodes are the rows of one variable.
    """
    stacked = (len(shapes), *shapes[0]) if is_stacked else None
    if graph is not None and laplacian is not None:
        raise ModelError("Give graph or laplacian, not both.")
    if laplacian is None:
        edges = read_graph(graph, labels, positional=isinstance(labels, range), stacked=stacked)
        labels, coupling = edges.nodes, from_edges(edges, shapes)
    else:
        coupling = from_laplacian(laplacian, shapes, labels, axis_hint(stacked))
    check_edge_cost(edge_cost, coupling)
    return labels, coupling
