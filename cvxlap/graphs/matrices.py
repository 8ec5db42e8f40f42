"""Telling whether a square array is an adjacency matrix or holds one edge a row."""

from collections.abc import Hashable, Sequence

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import ModelError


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
