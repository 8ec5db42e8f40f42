"""Building the operator L from a graph's edges and the blocks' shapes."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, concatenated_ranges, index_type
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Edges, distinct_objects, node_name
from cvxlap.limits import BYTES_AN_EDGE, require_memory


def from_edges(edges: Edges, shapes: Sequence[tuple[int, ...]]) -> Coupling:
    """The Laplacian by node if the blocks have one size and the weights are scalars, else by entry."""
    numbers = {shape: k for k, shape in enumerate(dict.fromkeys(shapes))}
    shape_of = np.fromiter(map(numbers.__getitem__, shapes), np.intp, len(shapes))
    _require_equal_shapes(edges, shapes, shape_of)
    sizes = np.array([math.prod(shape) for shape in numbers], dtype=np.intp)[shape_of]

    if isinstance(edges.weights, np.ndarray) and len(sizes) and sizes.min() == sizes.max():
        return _laplacian(edges.heads, edges.tails, edges.weights, len(sizes), int(sizes[0]))
    starts, lengths = np.cumsum(sizes) - sizes, sizes[edges.heads]
    what = f"Weighing each of the {lengths.sum():,} entries of the edges"
    require_memory(
        BYTES_AN_EDGE * float(lengths.sum()), what, "Give each edge one number, and the blocks one shape."
    )
    if isinstance(edges.weights, np.ndarray):
        weights = np.repeat(edges.weights, lengths)
    else:
        weights = _entry_weights(edges, shapes, shape_of, lengths)
    heads = concatenated_ranges(starts[edges.heads], lengths)
    tails = concatenated_ranges(starts[edges.tails], lengths)
    return _laplacian(heads, tails, weights, int(sizes.sum()), 1)


def from_entries(heads: Array, tails: Array, weights: Array, size: int, width: int) -> Coupling:
    """From edges between entries. It is held by node if all `width` entries of one have the same edges."""
    edges = sp.csr_array((weights, (np.minimum(heads, tails), np.maximum(heads, tails))), shape=(size, size))
    first = edges[::width][:, ::width]
    if first.nnz * width != edges.nnz or (sp.kron(first, sp.eye_array(width), format="csr") != edges).nnz:
        first, width = edges, 1
    listed = first.tocoo()
    return _laplacian(listed.row, listed.col, listed.data, size // width, width)


def incidence(heads: Array, tails: Array, at_heads: Array, at_tails: Array, size: int) -> Sparse:
    """One row an edge, with the given values at its two ends."""
    values, columns = np.column_stack([at_heads, at_tails]), np.column_stack([heads, tails])
    row_starts = 2 * np.arange(len(heads) + 1, dtype=index_type(2 * len(heads)))
    return sp.csr_array((values.ravel(), columns.ravel(), row_starts), shape=(len(heads), size))


def _laplacian(heads: Array, tails: Array, weights: Array, size: int, width: int) -> Coupling:
    present = weights > 0
    heads, tails = (ends[present].astype(index_type(size + 2 * len(ends))) for ends in (heads, tails))
    weights = weights[present]
    one_way = sp.csr_array((weights, (heads, tails)), shape=(size, size))
    adjacency = one_way + one_way.T
    matrix = sp.diags_array(adjacency.sum(axis=1), format="csr") - adjacency
    roots = np.sqrt(weights)
    return Coupling(matrix, width, incidence(heads, tails, roots, -roots, size))


def _require_equal_shapes(edges: Edges, shapes: Sequence[tuple[int, ...]], shape_of: Array) -> None:
    unequal = np.flatnonzero(shape_of[edges.heads] != shape_of[edges.tails])
    if unequal.size:
        edge = int(unequal[0])
        head, tail = edges.heads[edge], edges.tails[edge]
        raise ModelError(
            f"{edges.name(edge)} joins blocks of different shapes: expected {shapes[head]} as at node "
            f"{node_name(edges.nodes[head])}, got {shapes[tail]} at node {node_name(edges.nodes[tail])}. "
            "Give them one shape, or couple their entries with an N x N laplacian=."
        )


def _entry_weights(edges: Edges, shapes: Sequence[tuple[int, ...]], shape_of: Array, lengths: Array) -> Array:
    """Every edge's weight on every entry. An array that many edges share is broadcast once for each shape."""
    if not len(lengths):
        return np.zeros(0)
    _, weight_of = distinct_objects(list(edges.weights))
    keys = weight_of * len(shapes) + shape_of[edges.heads]
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    flattened = [_broadcast(edges, edge, shapes[edges.heads[edge]]) for edge in firsts.tolist()]
    starts = np.cumsum(lengths[firsts]) - lengths[firsts]
    return np.concatenate(flattened)[concatenated_ranges(starts[which], lengths)]


def _broadcast(edges: Edges, edge: int, shape: tuple[int, ...]) -> Array:
    weight = edges.weights[edge]
    try:
        return (weight if weight.shape == shape else np.broadcast_to(weight, shape)).ravel(order="F")
    except ValueError:
        raise ModelError(
            f"{edges.name(edge)} has a weight that does not broadcast to its blocks: expected a number or "
            f"shape {shape}, got shape {weight.shape}."
        ) from None
