"""Sparse factors of positive definite matrices, and whether one is affordable."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from cvxlap.arrays import Array, Sparse

SEPARATOR_FILL_PER_ROW = 8
FILL_THAT_IS_ALWAYS_CHEAP = 500_000
ORDERING_WORK_THAT_IS_CHEAP = 1e9


def symmetric_lu(matrix: Sparse) -> SuperLU:
    """Without pivoting this is a Cholesky factor in all but storage, and keeps its ordering's low fill."""
    return splu(
        sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


def is_tridiagonal(matrix: Sparse) -> bool:
    """Of a symmetric matrix."""
    return matrix.count_nonzero() == np.count_nonzero(matrix.diagonal()) + 2 * np.count_nonzero(
        matrix.diagonal(1)
    )


def definite_solver(matrix: Sparse) -> Callable[[Array], Array]:
    """Solves with a positive definite matrix. LAPACK is several times faster on a chain's."""
    if matrix.shape[0] > 1 and is_tridiagonal(matrix):
        pivots, multipliers, failed = lapack.dpttrf(matrix.diagonal(), matrix.diagonal(1))
        if not failed:
            return lambda rhs: np.ascontiguousarray(lapack.dpttrs(pivots, multipliers, rhs)[0])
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
