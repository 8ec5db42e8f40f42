"""Matching the nodes of a graph, in any accepted form, to the blocks."""

import reprlib
from collections.abc import Hashable, Sequence
from itertools import chain, repeat
from numbers import Integral
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Edges, Listing, edge_name, node_name

UNKNOWN = -1


def match_nodes(listing: Listing, nodes: Sequence[Hashable] | None, *, positional: bool) -> Edges:
    """With each end as a position among the blocks' `nodes`, or else among the graph's own."""
    if listing.nodes is None:
        nodes = _nodes_on_edges(listing) if nodes is None else nodes
        return Edges(nodes, *_locate_ends(listing, nodes), listing.weights)
    if nodes is None:
        nodes, block_of = listing.nodes, np.arange(len(listing.nodes))
    else:
        nodes, block_of = _meet(listing.nodes, nodes, labelled=listing.labelled, positional=positional)
    return Edges(nodes, block_of[listing.heads], block_of[listing.tails], listing.weights)


def locate(labels: Any, nodes: Sequence[Hashable]) -> Array:
    """The position of each label in `nodes`, or UNKNOWN."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "iuf" and _are_numbered(nodes):
        known = (labels >= 0) & (labels < len(nodes)) & (labels == np.floor(labels))
        positions = np.full(len(labels), UNKNOWN, dtype=np.intp)
        positions[known] = labels[known]
        return positions
    position = dict(zip(nodes, range(len(nodes)), strict=True))
    labels = _as_list(labels)
    try:
        return np.fromiter(map(position.get, labels, repeat(UNKNOWN)), np.intp, len(labels))
    except TypeError:
        raise _unhashable(labels) from None


def _are_numbered(nodes: Sequence[Hashable]) -> bool:
    return isinstance(nodes, range) and nodes == range(len(nodes))


def _as_list(labels: Any) -> Sequence[Any]:
    if isinstance(labels, np.ndarray):
        return list(labels) if labels.dtype.kind in "mM" else labels.tolist()
    return labels


def _unhashable(labels: Sequence[Any]) -> ModelError:
    def is_hashable(label: object) -> bool:
        try:
            hash(label)
        except TypeError:
            return False
        return True

    label = next((label for label in labels if not is_hashable(label)), None)
    return ModelError(
        f"graph names the node {reprlib.repr(label)}, which is not hashable. "
        "Label nodes with numbers, strings or tuples."
    )


def _locate_ends(listing: Listing, nodes: Sequence[Hashable]) -> tuple[Array, Array]:
    if isinstance(listing.heads, list) and isinstance(listing.tails, list):
        heads, tails = np.split(locate(listing.heads + listing.tails, nodes), 2)
    else:
        heads, tails = locate(listing.heads, nodes), locate(listing.tails, nodes)
    strays = np.flatnonzero((heads == UNKNOWN) | (tails == UNKNOWN))
    if strays.size:
        head, tail = listing.heads[strays[0]], listing.tails[strays[0]]
        unknown = head if heads[strays[0]] == UNKNOWN else tail
        raise ModelError(
            f"{edge_name(head, tail)} names the unknown node {node_name(unknown)}. {_known(nodes)} "
            "Correct the edge, or pass the blocks as a mapping that has this node."
        )
    return heads, tails


def _known(nodes: Sequence[Hashable]) -> str:
    if _are_numbered(nodes):
        return f"The blocks are numbered 0 to {len(nodes) - 1}."
    shown = ", ".join(node_name(nodes[k]) for k in range(min(len(nodes), 5)))
    return f"The blocks are labelled {shown}{', ...' if len(nodes) > 5 else '.'}"


def _meet(
    declared: Sequence[Hashable], nodes: Sequence[Hashable], *, labelled: bool, positional: bool
) -> tuple[Sequence[Hashable], Array]:
    """The blocks' final labels, and the block of each node that the graph declares."""
    count = len(nodes)
    if not labelled:
        if len(declared) != count:
            raise ModelError(
                f"The adjacency matrix has the wrong size: expected {count} x {count}, one row a block, "
                f"got {len(declared)} x {len(declared)}."
            )
        return nodes, np.arange(count)
    block_of = locate(declared, nodes)
    strays = np.flatnonzero(block_of == UNKNOWN)
    if not strays.size:
        return nodes, block_of
    stray = node_name(declared[strays[0]])
    if not positional:
        raise ModelError(
            f"Node {stray} of the graph has no block. {_known(nodes)} Add a block for it, or remove the node."
        )
    if len(declared) != count:
        raise ModelError(
            f"The graph has {len(declared)} nodes and there are {count} blocks, so they cannot meet in "
            f"order, and node {stray} is not the number of a block. Give one block a node, or pass the "
            "blocks as a mapping from node to block."
        )
    return declared, np.arange(count)


def _nodes_on_edges(listing: Listing) -> Sequence[Hashable]:
    """They are 0..max if they are numbered, and else in the order of first appearance."""
    ends = list(chain.from_iterable(zip(_as_list(listing.heads), _as_list(listing.tails), strict=True)))
    try:
        labels = list(dict.fromkeys(ends))
    except TypeError:
        raise _unhashable(ends) from None
    if all(issubclass(kind, Integral | float | np.floating) for kind in set(map(type, labels))):
        numbers = np.array(labels, dtype=float)
        if not np.isfinite(numbers).all():
            raise ModelError("An edge of graph has a NaN or infinite node. Drop it, or fill in its label.")
        if ((numbers >= 0) & (numbers == np.floor(numbers))).all():
            return range(int(numbers.max(initial=-1)) + 1)
    return labels
