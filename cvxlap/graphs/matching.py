"""Matching the nodes of a graph, in any accepted form, to the blocks."""

import reprlib
from collections.abc import Hashable, Sequence
from itertools import chain, repeat
from numbers import Integral
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import ModelError, warn
from cvxlap.graphs.edges import Edges, Listing, edge_name, node_name
from cvxlap.graphs.labels import did_you_mean, is_out_of_order, spelling, warn_of_twins

UNKNOWN = -1


def match_nodes(
    listing: Listing, nodes: Sequence[Hashable] | None, *, positional: bool, stacked: tuple[int, ...] | None
) -> Edges:
    """With each end as a position among the blocks' `nodes`, or else among the graph's own."""
    is_numbered, hint = False, axis_hint(stacked)
    if listing.nodes is None:
        if nodes is None:
            nodes, is_numbered = _nodes_on_edges(listing)
            warn_of_twins(nodes)
        heads, tails = _locate_ends(listing, nodes, hint)
        reached = [heads, tails]
    else:
        if nodes is None:
            nodes, block_of = listing.nodes, np.arange(len(listing.nodes))
        else:
            nodes, block_of = _meet(listing, listing.nodes, nodes, positional, hint)
        if nodes is listing.nodes and not listing.is_checked:
            warn_of_twins(nodes)
        heads, tails, reached = block_of[listing.heads], block_of[listing.tails], [block_of]
    if stacked and positional and len(heads):
        _warn_of_rows_left(min(map(np.min, reached)), max(map(np.max, reached)), len(nodes), hint)
    return Edges(nodes, heads, tails, listing.weights, is_numbered)


def axis_hint(stacked: tuple[int, ...] | None) -> str:
    """A sentence with a space before it, or nothing."""
    if stacked is None or len(stacked) < 2:
        return ""
    return (
        f" The nodes are the rows of the variable, of shape {stacked}. If yours are its columns, transpose "
        "it, as in penalty(X.T, graph)."
    )


def _warn_of_rows_left(first: int, last: int, count: int, hint: str) -> None:
    if first > 0 or last < count - 1:
        warn(
            f"The graph reaches only rows {first} to {last} of {count}, so the others are tied to "
            f"none.{hint} If that is meant, name those nodes too, as in an edge (i, i)."
        )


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


def locate_by_spelling(labels: Any, nodes: Sequence[Hashable]) -> Array:
    """As `locate`, and a label that is no node meets the only one that a text file would spell alike."""
    positions = locate(labels, nodes)
    strays = np.flatnonzero(positions == UNKNOWN).tolist()
    if strays:
        spelt: dict[str, int] = {}
        for at, key in enumerate(map(spelling, nodes)):
            spelt[key] = UNKNOWN if key in spelt else at
        positions[strays] = [spelt.get(spelling(labels[at]), UNKNOWN) for at in strays]
    return positions


def _locate_ends(listing: Listing, nodes: Sequence[Hashable], hint: str) -> tuple[Array, Array]:
    if isinstance(listing.heads, list) and isinstance(listing.tails, list):
        heads, tails = np.split(locate_by_spelling(listing.heads + listing.tails, nodes), 2)
    else:
        heads, tails = locate_by_spelling(listing.heads, nodes), locate_by_spelling(listing.tails, nodes)
    strays = np.flatnonzero((heads == UNKNOWN) | (tails == UNKNOWN))
    if strays.size:
        edge = strays[0]
        head, tail = listing.heads[edge], listing.tails[edge]
        unknown = head if heads[edge] == UNKNOWN else tail
        raise ModelError(
            f"{listing.place(edge)}{edge_name(head, tail)} names the unknown node {node_name(unknown)}. "
            f"{_known(nodes, unknown)} Correct the edge, or pass the blocks as a mapping that has this "
            f"node.{hint}"
        )
    return heads, tails


def _known(nodes: Sequence[Hashable], unknown: Hashable) -> str:
    if _are_numbered(nodes):
        return f"The blocks are numbered 0 to {len(nodes) - 1}."
    return f"The blocks are labelled {_first_few(nodes)}{did_you_mean(unknown, nodes)}"


def _first_few(nodes: Sequence[Hashable]) -> str:
    """It ends a sentence."""
    return ", ".join(map(node_name, nodes[:5])) + (", ..." if len(nodes) > 5 else ".")


def _meet(
    listing: Listing, declared: Sequence[Hashable], nodes: Sequence[Hashable], positional: bool, hint: str
) -> tuple[Sequence[Hashable], Array]:
    """The blocks' final labels, and the block of each node that the graph declares."""
    count = len(nodes)
    if not listing.labelled:
        if len(declared) != count:
            raise ModelError(
                f"The adjacency matrix has the wrong size: expected {count} x {count}, one row a block, "
                f"got {len(declared)} x {len(declared)}.{hint}"
            )
        return nodes, np.arange(count)
    in_order = positional and len(declared) == count
    block_of = locate(declared, nodes) if in_order else locate_by_spelling(declared, nodes)
    strays = np.flatnonzero(block_of == UNKNOWN)
    if not strays.size:
        return nodes, block_of
    stray = declared[strays[0]]
    if not positional:
        raise ModelError(
            f"Node {node_name(stray)} of the graph has no block. {_known(nodes, stray)} Add a block for it, "
            "or remove the node."
        )
    if not in_order:
        raise ModelError(
            f"The graph has {len(declared)} nodes and there are {count} blocks, so they cannot meet in "
            f"order, and node {node_name(stray)} is not the number of a block. Give one block a node, or "
            f"pass the blocks as a mapping from node to block.{hint}"
        )
    if is_out_of_order(declared):
        warn(
            "The blocks meet the graph's nodes in the graph's order, which is not sorted: "
            f"{_first_few(declared)} To match by label, pass a mapping from node to block, or a Stack's "
            "nodes."
        )
    return declared, np.arange(count)


def _nodes_on_edges(listing: Listing) -> tuple[Sequence[Hashable], bool]:
    """In order if they are numbered, as the flag then says, and else in the order of first appearance."""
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
            has_all = numbers.max(initial=-1) == len(labels) - 1
            return range(len(labels)) if has_all else sorted(map(int, labels)), True
    return labels, False
