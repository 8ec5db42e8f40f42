"""What the stages of reading a graph hand on to one another."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from cvxlap.arrays import Array
from cvxlap.stored import Stored

# One number an edge, or one array an edge. Edges may share an array, so none is ever written to.
Weights: TypeAlias = Array | list[Array]


@dataclass(frozen=True, eq=False)
class Listing:
    """Edges as the user gave them, not yet checked.

    A form that declares its `nodes` gives the ends as positions in those; any other gives them as labels.
    """

    heads: Any
    tails: Any
    weights: Any
    nodes: Sequence[Hashable] | None = None
    labelled: bool = True  # A bare matrix has no labels: its rows are the blocks, in order.
    parallel_add: bool = False
    is_checked: bool = False  # A `Graph` has been through the stages already.
    place: Callable[[int], str] = lambda edge: ""  # Where a table has an edge, to go before its name.


@dataclass(frozen=True, eq=False)
class Edges:
    """Edge k joins `nodes[heads[k]]` and `nodes[tails[k]]`. Once read, each pair occurs once, and no loop."""

    nodes: Sequence[Hashable]
    heads: Array
    tails: Array
    weights: Weights
    is_numbered: bool = False
    """The nodes are the whole numbers on some edges, in order, and none is negative."""

    def name(self, edge: int) -> str:
        return edge_name(self.nodes[self.heads[edge]], self.nodes[self.tails[edge]])


class Graph(Stored):
    """A weighted, undirected graph held in arrays, as `product` returns it."""

    _stored_as = "graph"
    _not_stored = ("arrays", "_node_set")

    _factor_weights = ""

    def __init__(self, arrays: Edges, factor_weights: str = "") -> None:
        self.arrays, self._factor_weights = arrays, factor_weights

    def _stored_contents(self) -> dict[str, Any]:
        edges = self.arrays
        return {"nodes": edges.nodes, "heads": edges.heads, "tails": edges.tails, "weights": edges.weights}

    def _restore_contents(self, contents: dict[str, Any]) -> None:
        self.arrays = Edges(**contents)

    @property
    def nodes(self) -> list[Hashable]:
        return list(self.arrays.nodes)

    @property
    def edges(self) -> list[tuple[Hashable, Hashable, Any]]:
        """The triples `(u, v, weight)`."""
        nodes, weights = self.arrays.nodes, self.arrays.weights
        heads = map(nodes.__getitem__, self.arrays.heads.tolist())
        tails = map(nodes.__getitem__, self.arrays.tails.tolist())
        copies = [weight.copy() for weight in weights] if isinstance(weights, list) else weights.tolist()
        return list(zip(heads, tails, copies, strict=True))

    @cached_property
    def _node_set(self) -> frozenset[Hashable]:
        return frozenset(self.arrays.nodes)

    def __len__(self) -> int:
        return len(self.arrays.nodes)

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.arrays.nodes)

    def __contains__(self, node: object) -> bool:
        try:
            return node in self._node_set
        except TypeError:
            return False

    def __repr__(self) -> str:
        weights = self._factor_weights and f", weights={self._factor_weights}"
        return f"Graph({len(self):,} nodes, {len(self.arrays.heads):,} edges{weights})"


def node_name(label: object) -> str:
    if isinstance(label, tuple) and len(label) > 1:
        return f"({', '.join(map(node_name, label))})"
    return repr(label.item() if isinstance(label, np.number | np.str_) else label)


def edge_name(head: object, tail: object) -> str:
    return f"Edge ({node_name(head)}, {node_name(tail)})"


def distinct_objects(items: list[Any]) -> tuple[Array, Array]:
    """Where each distinct object first occurs, and which of them each item is."""
    identities = np.fromiter(map(id, items), np.uintp, len(items))
    _, firsts, which = np.unique(identities, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[which]


def take(weights: Weights, positions: Array) -> Weights:
    if isinstance(weights, list):
        return list(map(weights.__getitem__, positions.tolist()))
    return weights[positions]
