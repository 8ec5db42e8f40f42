"""The stages that a graph goes through, in order. None of them calls another."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from cvxlap.graphs.edges import Edges
from cvxlap.graphs.forms import list_edges
from cvxlap.graphs.matching import match_nodes
from cvxlap.graphs.repeats import each_pair_once
from cvxlap.graphs.weights import checked_weights


def read_graph(graph: Any, nodes: Sequence[Hashable] | None = None, *, positional: bool = False) -> Edges:
    """The edges of `graph` between the blocks labelled `nodes`, or else between its own nodes.

    With `positional` the labels are only `range(p)`, and a graph that has labels of its own replaces them.
    """
    listing = list_edges(graph, nodes)
    edges = match_nodes(listing, nodes, positional=positional)
    if listing.is_checked:
        return edges
    edges = replace(edges, weights=checked_weights(edges.weights, edges.name))
    return each_pair_once(edges, parallel_add=listing.parallel_add)
