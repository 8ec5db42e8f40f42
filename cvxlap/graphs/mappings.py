"""Graphs whose weights are looked up: networkx graphs and their views, and mappings."""

import reprlib
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from cvxlap.errors import ModelError, warn
from cvxlap.graphs.edges import Listing
from cvxlap.graphs.matrices import FORMS
from cvxlap.graphs.tables import weighs

Triple = tuple[Hashable, Hashable, Any]


def from_networkx(graph: Any) -> Listing:
    return _declared(list(graph), graph.edges(data=True), graph.is_multigraph())


def is_edge_view(graph: Any) -> bool:
    return type(graph).__module__.startswith("networkx.") and "Edge" in type(graph).__name__


def edges_in_view(view: Any) -> list[Any]:
    """What it yields. Left uncalled, a multigraph's view yields (u, v, key), and a key is no weight."""
    edges = list(view() if callable(view) else view)
    whole = getattr(view, "_viewer", view)
    if (
        edges
        and len(edges[0]) == 2
        and callable(whole)
        and weighs([edge[2] for edge in whole(data="weight")])
    ):
        warn(
            "graph is a view of a networkx graph's edges without their weights, so every edge has weight 1. "
            "For the weights, pass the graph itself. To leave them out, pass list(G.edges())."
        )
    return edges


def edge_weights(given: list[Any]) -> list[Any]:
    """`G.edges(data=True)` yields attributes, and `G.edges(data="weight")` None for a missing weight."""
    if not any(kind is type(None) or issubclass(kind, Mapping) for kind in set(map(type, given))):
        return given
    weights, unused = [], defaultdict(list)
    for data in given:
        if type(data) is dict or isinstance(data, Mapping):
            if data and "weight" not in data:
                for name, value in data.items():
                    unused[name].append(value)
            weights.append(data.get("weight", 1.0))
        else:
            weights.append(1.0 if data is None else data)
    if names := [name for name, values in unused.items() if weighs(values)]:
        warn(
            f"Edges of graph have no attribute 'weight', so they have weight 1, and the numbers in "
            f"{', '.join(map(repr, names[:5]))} are not used. Pass G.edges(data={names[0]!r}), or set "
            "'weight'."
        )
    return weights


def is_by_pair(graph: Mapping[Any, Any]) -> bool:
    """Its keys are edges, and not nodes that happen to be pairs."""
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in graph):
        return False
    for value in graph.values():
        if not isinstance(value, Collection) or isinstance(value, np.ndarray):
            return True
        if len(value):
            return not all(isinstance(node, tuple) and node in graph for node in value)
    return True


def from_neighbours(graph: Mapping[Any, Any]) -> Listing:
    """Each node has its neighbours, or a mapping from those to weights or attributes."""
    triples: list[Triple] = []
    for node, others in graph.items():
        is_many = isinstance(others, Collection) and not isinstance(others, str)
        if not is_many or not all(_may_be_neighbour(other, node) for other in others):
            raise ModelError(
                f"graph maps {reprlib.repr(node)} to {reprlib.repr(others)}. A mapping must map pairs (u, v) "
                f"to weights, or each node to its neighbours. {FORMS}"
            )
        triples += [(node, other, others[other] if isinstance(others, Mapping) else 1.0) for other in others]
    if any(isinstance(data, Mapping) and isinstance(data.get(0), Mapping) for _, _, data in triples):
        raise ModelError("graph is the adjacency of a multigraph. Pass the multigraph itself.")
    strangers = dict.fromkeys(other for _, other, _ in triples if other not in graph)
    if strangers and all(isinstance(other, tuple) for other in strangers) and tuple not in map(type, graph):
        raise ModelError("graph lists neighbours as tuples. Give weights as {node: {neighbour: weight}}.")
    return _declared([*graph, *strangers], triples, False)


def _may_be_neighbour(other: Any, node: Hashable) -> bool:
    """Floats under a node that is none are weights."""
    return isinstance(other, Hashable) and isinstance(other, float) <= isinstance(node, float)


def _declared(nodes: list[Hashable], triples: Iterable[Triple], parallel_add: bool) -> Listing:
    position = {node: k for k, node in enumerate(nodes)}
    heads, tails, weights = [], [], []
    for head, tail, data in triples:
        heads.append(position[head])
        tails.append(position[tail])
        weights.append(data)
    ends = np.array([heads, tails], dtype=np.intp)
    return Listing(ends[0], ends[1], edge_weights(weights), nodes, parallel_add=parallel_add)
