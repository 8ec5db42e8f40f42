"""Sparse factors of positive definite matrices, and whether one is affordable."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from cvxlap.arrays import Array, Sparse, as_index

SEPARATOR_FILL_PER_ROW = 8
FILL_THAT_IS_ALWAYS_CHEAP = 500_000
ORDERING_WORK_THAT_IS_CHEAP = 1e9


def symmetric_lu(matrix: Sparse) -> SuperLU:
    """Without pivoting this is a Cholesky factor in all but storage, and keeps its ordering's low fill."""
    return splu(
        sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def chain_stride(matrix: Sparse) -> int:
    """For a symmetric matrix of interleaved chains, how many those are. Otherwise zero."""
    upper = sp.triu(matrix, k=1, format="coo")
    strides = upper.col - upper.row
    stride = int(strides[0]) if len(strides) else 0
    return stride if stride and not matrix.shape[0] % stride and np.all(strides == stride) else 0


def definite_solver(matrix: Sparse) -> Callable[[Array], Array]:
    """Solves with a positive definite matrix. LAPACK is several times faster on that of chains."""
    if stride := chain_stride(matrix):
        size = matrix.shape[0]
        order = as_index(np.arange(size).reshape(-1, stride).T.ravel())
        beside = np.pad(matrix.diagonal(stride), (0, stride))[order][:-1]
        pivots, multipliers, failed = lapack.dpttrf(matrix.diagonal()[order], beside)

        def solve(rhs: Array) -> Array:
            solution = np.empty(rhs.shape)
            solution[order] = lapack.dpttrs(pivots, multipliers, rhs[order])[0]
            return solution

        if not failed:
            return solve
    return symmetric_lu(matrix).solve


def fill_is_small(matrix: Sparse, copies: int = 1) -> bool:
    """Whether `copies` factors with this pattern stay near linear in size, as on chains, trees and 2-D grids.

    A factor is dense on the set of nodes that splits a component. Both the component's bandwidth and its
    number of independent cycles bound the size of that set.
    """
    matrix = sp.csr_array(matrix)
    size = matrix.shape[0]
    # A hub causes no fill, but SuperLU's ordering takes time quadratic in its degree.
    degrees = np.diff(matrix.indptr).astype(float)
    if degrees @ degrees > 1000 * size + ORDERING_WORK_THAT_IS_CHEAP / copies:
        return False
    count, component = connected_components(matrix, directed=False)
    rank = np.empty(size, dtype=np.intp)
    rank[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(size)

    upper = sp.triu(matrix, k=1, format="coo")
    owner = component[upper.row]
    bandwidth = np.zeros(count, dtype=np.intp)
    np.maximum.at(bandwidth, owner, np.abs(rank[upper.row] - rank[upper.col]))
    cycles = np.bincount(owner, minlength=count) - np.bincount(component) + 1
    separator = np.minimum(bandwidth, cycles).astype(float)
    return bool(separator @ separator <= SEPARATOR_FILL_PER_ROW * size + FILL_THAT_IS_ALWAYS_CHEAP / copies)
