"""The stages that a graph goes through, in order. None of them calls another."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from cvxlap.graphs.edges import Edges
from cvxlap.graphs.forms import list_edges
from cvxlap.graphs.matching import match_nodes
from cvxlap.graphs.repeats import each_pair_once
from cvxlap.graphs.weights import checked_weights


def read_graph(
    graph: Any,
    nodes: Sequence[Hashable] | None = None,
    *,
    positional: bool = False,
    stacked: tuple[int, ...] | None = None,
) -> Edges:
    """The edges of `graph` between the blocks labelled `nodes`, or else between its own nodes.

    With `positional` the labels are only `range(p)`, and a graph that has labels of its own replaces them.
    `stacked` is the shape of the variable whose rows those blocks are.
    """
    listing = list_edges(graph, nodes)
    matched = match_nodes(listing, nodes, positional=positional, stacked=stacked)
    if listing.is_checked:
        return matched
    weights = checked_weights(matched.weights, lambda edge: listing.place(edge) + matched.name(edge))
    return each_pair_once(replace(matched, weights=weights), parallel_add=listing.parallel_add)
