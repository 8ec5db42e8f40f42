"""Smoothed-aggregation multigrid for a Laplacian plus a diagonal.

The levels come from the Laplacian alone, and the diagonal is lumped onto them. So a new diagonal costs less
than one cycle, and columns with unlike diagonals share the levels.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyamg.aggregation import standard_aggregation

from cvxlap.arrays import Array, Sparse, entry_rows, maxima, totals, with_narrow_indices
from cvxlap.coupling.operator import row_sums

_STRONG = 0.1  # Of the heaviest edge at either end. An aggregate must not span a lighter one.
_BLEND = 2 / 3  # The share of its value that a node takes from its neighbours' aggregates.
_OVERRELAXATION = 1.6  # Jacobi's steps on the absolute row sums converge below two.
_LEAST_COARSENING = 0.8  # A level that keeps more of the nodes is not worth its cost.
# Blending fills the coarse matrix of a graph with hubs or short paths. It may have this many times the
# entries of the fine one, where about so many products meet in one entry.
_MOST_FILL, _PRODUCTS_AN_ENTRY = 4, 10
_MILD = 2  # With no more than this many times rho on its diagonal, a level needs no coarser one.


class _Level(NamedTuple):
    matrix: Sparse
    reach: Array
    """The share of the smoother's divisor that the matrix gives."""
    spread: Sparse | None
    """From the next level's nodes. Its rows are nonnegative and sum to one, or to zero on lone nodes."""
    gather: Sparse | None


class Hierarchy:
    def __init__(self, matrix: Sparse) -> None:
        """It is symmetric and positive semidefinite."""
        matrix, self.levels = with_narrow_indices(matrix), list[_Level]()
        anchors = row_sums(matrix)
        while True:
            spread, reach = _interpolation(matrix), abs(matrix).sum(axis=1)[:, None] / _OVERRELAXATION
            gather = None if spread is None else sp.csr_array(spread.T)
            self.levels.append(_Level(matrix, reach, spread, gather))
            if gather is None:
                return
            anchors, matrix = gather @ anchors, gather @ (matrix @ spread)
            matrix.data[entry_rows(matrix) == matrix.indices] = 0  # Its rounding would drown a faint rho.
            matrix = with_narrow_indices(matrix + sp.diags_array(anchors - matrix.sum(axis=1)))


class Cycle:
    """An approximate inverse of `strength * matrix + diag(rho)`, symmetric and positive definite."""

    def __init__(self, hierarchy: Hierarchy, strength: float, rho: Array) -> None:
        """`rho` has one column, or one for each right-hand side."""
        self._strength, self._levels = strength, list[tuple[_Level, Array, Array, Array]]()
        rho = rho / strength
        for level in hierarchy.levels:
            step = 1 / (level.reach + rho)
            self._levels.append((level, rho, step, level.reach * step))
            if level.gather is None or np.all(level.reach <= _MILD * rho):
                return
            rho = level.gather @ rho

    def __call__(self, rhs: Array) -> Array:
        z = self._from(0, rhs)
        z /= self._strength
        return z

    def _from(self, depth: int, rhs: Array) -> Array:
        level, rho, step, kept = self._levels[depth]

        def smoothed(z: Array) -> Array:
            correction = level.matrix @ z
            np.subtract(rhs, correction, out=correction)
            correction *= step
            z *= kept
            z += correction
            return z

        z = step * rhs
        if depth + 1 < len(self._levels):
            z = smoothed(z) if depth else z  # Coarse levels are small, so they can afford two steps.
            excess = level.matrix @ z
            excess += rho * z
            excess -= rhs
            z -= level.spread @ self._from(depth + 1, level.gather @ excess)
            z = smoothed(smoothed(z)) if depth else smoothed(z)
        return z


def _interpolation(matrix: Sparse) -> Sparse | None:
    size, row, column = matrix.shape[0], entry_rows(matrix), matrix.indices
    is_edge = (row != column) & (matrix.data != 0)
    weight = (-matrix.data * is_edge).clip(min=0)
    heaviest = maxima(row, weight, size)
    is_strong = (weight > 0) & (weight >= _STRONG * heaviest[row])
    mutual = _masked(matrix, weight * (is_strong & (weight >= _STRONG * heaviest[column])))
    if not mutual.nnz:
        return None
    members = standard_aggregation(mutual)[0]
    group, count = np.full(size, -1, column.dtype), members.shape[1]
    group[np.diff(members.indptr) > 0] = members.indices
    # A node that only hangs on heavier ones follows its heaviest edge, until it reaches an aggregate.
    leader = np.arange(size)
    follows = np.flatnonzero((group < 0)[row] & is_strong & (weight == heaviest[row]))
    leader[row[follows]] = column[follows]
    for _ in range(size.bit_length() if len(follows) else 0):
        leader = leader[leader]
    group = group[leader]
    is_joined = np.bincount(row[is_edge], minlength=size) > 0
    alone = np.flatnonzero(is_joined & (group < 0))
    group[alone], count = count + np.arange(len(alone)), count + len(alone)
    if count > _LEAST_COARSENING * size:
        return None
    pointers = np.append(0, np.cumsum(is_joined)).astype(group.dtype)
    plain = sp.csr_array((np.ones(pointers[-1]), group[is_joined], pointers), (size, count))
    weight *= is_strong
    total = totals(row, weight, size)
    share = _BLEND * (total > 0)
    weight *= (share / np.where(total > 0, total, 1))[row]
    blended = sp.csr_array((_masked(matrix, weight) + sp.diags_array(1 - share)) @ plain)
    lengths = np.diff(blended.indptr).astype(float)
    fill = min(lengths[row] @ lengths[column] / _PRODUCTS_AN_ENTRY, float(count) ** 2)
    return blended if fill <= _MOST_FILL * matrix.nnz else plain


def _masked(matrix: Sparse, data: Array) -> Sparse:
    """Its pattern, with these values and without their zeros."""
    masked = sp.csr_array((data, matrix.indices, matrix.indptr), matrix.shape, copy=True)
    masked.eliminate_zeros()
    return masked
