"""Sparse factors of positive definite matrices, and whether one is affordable."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from cvxlap.arrays import Array, Sparse, entry_rows

SEPARATOR_FILL_PER_ROW = 8
FILL_THAT_IS_ALWAYS_CHEAP = 500_000
ORDERING_WORK_THAT_IS_CHEAP = 1e9


def symmetric_lu(matrix: Sparse) -> SuperLU:
    """Without pivoting this is a Cholesky factor in all but storage, and keeps its ordering's low fill."""
    return splu(
        sp.csc_array(matrix), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    )


class Chains:
    """A symmetric matrix of interleaved chains. LAPACK solves with it several times faster than SuperLU."""

    def __init__(self, matrix: Sparse, stride: int) -> None:
        self._stride = stride
        self._diagonal = self._by_chain(matrix.diagonal()[:, None])
        self._beside = self._by_chain(np.pad(matrix.diagonal(stride), (0, stride))[:, None])

    @staticmethod
    def of(matrix: Sparse) -> "Chains | None":
        if matrix.nnz > 3 * matrix.shape[0]:
            return None
        strides = matrix.indices - entry_rows(matrix)
        strides = strides[strides > 0]
        stride = int(strides[0]) if len(strides) else 0
        is_even = stride and not matrix.shape[0] % stride and np.all(strides == stride)
        return Chains(matrix, stride) if is_even else None

    def _by_chain(self, columns: Array) -> Array:
        """A line for each column, with one chain after another."""
        return columns.reshape(-1, self._stride, columns.shape[1]).T.reshape(columns.shape[1], -1)

    def solver(self, strength: float, rho: Array) -> Callable[[Array], Array] | None:
        """With `strength * matrix + diag(rho)`, for one column of `rho` or one for each right-hand side."""
        diagonal = (strength * self._diagonal + self._by_chain(rho)).ravel()
        beside = np.tile(strength * self._beside[0], rho.shape[1])[:-1]
        pivots, multipliers, failed = lapack.dpttrf(diagonal, beside, overwrite_d=True, overwrite_e=True)

        def solve(rhs: Array) -> Array:
            lines = lapack.dpttrs(pivots, multipliers, self._by_chain(rhs).reshape(-1, len(pivots)).T)[0].T
            return np.ascontiguousarray(lines.reshape(rhs.shape[1], self._stride, -1).T).reshape(rhs.shape)

        return None if failed else solve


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
