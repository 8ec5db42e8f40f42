"""Graphs that come as a square matrix: telling one from a list of edges, and taking it apart."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Listing
from cvxlap.limits import BYTES_AN_EDGE, require_entries, require_memory

FORMS = "Pass a networkx graph, edges (u, v) or (u, v, weight), a DataFrame or an adjacency matrix."


def is_adjacency(square: Array, nodes: Sequence[Hashable] | None) -> bool:
    """Only 2 x 2 and 3 x 3 are in doubt. `nodes` are the blocks' labels, or None for a graph given alone."""
    size = len(square)
    if size not in (2, 3):
        return size > 0
    if square.dtype.kind not in "biuf":
        return square.dtype.kind == "c"
    if square.dtype.kind == "b":
        return True

    zero_diagonal = not square.diagonal().any()
    symmetric = np.allclose(square, square.T, atol=0)
    ends = square[:, :2]
    if nodes is not None and len(nodes) != size:
        # Say that the size is wrong, where the rows make no sense as edges.
        return size == 3 and zero_diagonal and symmetric
    if zero_diagonal:
        return True

    self_loops = bool((ends[:, 0] == ends[:, 1]).any())
    if nodes is None:
        whole = bool((np.isfinite(ends) & (ends >= 0) & (ends == np.floor(ends))).all())
        if whole and not self_loops and (not symmetric or (size == 2 and ends.max() >= size)):
            return False
        nodes = range(size)
    if not set(ends.ravel().tolist()) <= set(nodes) or (symmetric and self_loops):
        return True
    one_weight_a_pair = (np.isclose(square, square.T, atol=0) | (square == 0) | (square.T == 0)).all()
    if symmetric or (self_loops and one_weight_a_pair):
        raise ModelError(
            f"graph is a {size} x {size} array that could be an adjacency matrix or {size} edges. Pass edges "
            "as a list of tuples, or an adjacency matrix as scipy.sparse.csr_array(A)."
        )
    return False


def from_adjacency(matrix: Any) -> Listing:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ModelError(f"An adjacency matrix must be square; got shape {matrix.shape}. {FORMS}")
    if sp.issparse(matrix):
        require_entries(matrix.shape[0], "the nodes of graph")
        compressed = sp.csr_array(matrix, copy=True)
        compressed.sum_duplicates()
        compressed.eliminate_zeros()
        entries = compressed.tocoo()
        heads, tails, weights = entries.row, entries.col, entries.data
    else:
        require_room(matrix, "graph")
        heads, tails = np.nonzero(matrix) if matrix.dtype.kind != "O" else _nonzero_objects(matrix)
        weights = matrix[heads, tails]
    if weights.dtype.kind in "if" and _has_laplacian_signs(weights, heads == tails):
        raise ModelError(
            "graph has a positive diagonal and negative entries off it, so it looks like a Laplacian and "
            "not an adjacency matrix: pass it as laplacian=."
        )
    return Listing(heads, tails, weights, range(matrix.shape[0]), labelled=False)


def _nonzero_objects(matrix: Array) -> tuple[Array, ...]:
    """None is false but is not zero, and must reach the check of the weights."""
    is_zero = np.frompyfunc(
        lambda entry: isinstance(entry, int | float | str) and entry in (0, "0", "0.0"), 1, 1
    )
    return np.nonzero(~is_zero(matrix).astype(bool))


def _has_laplacian_signs(values: Array, on_diagonal: Array) -> bool:
    both_present = on_diagonal.any() and not on_diagonal.all()
    return bool(both_present and np.where(on_diagonal, values > 0, values < 0).all())


def require_room(matrix: Array, name: str) -> None:
    """The first test needs only the shape: one pass over a huge view or memory map could take hours."""
    what = f"{name} is a dense {' x '.join(f'{length:,}' for length in matrix.shape)} matrix, which"
    remedy = "Pass a scipy.sparse matrix instead."
    require_memory(8 * matrix.size, what, remedy)
    require_memory(BYTES_AN_EDGE * int(np.count_nonzero(matrix)), what, remedy)
