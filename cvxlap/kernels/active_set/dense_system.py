"""A batch of dense matrices, each with a factor kept for the slots that were last free."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from cvxlap.arrays import Array
from cvxlap.model.subdifferential import Subset

LARGEST_INVERTED = 48
"""Inverses apply in one batched call. Matrices with more rows than this are cheaper to factor one by one."""
_TINY, _MANY = 16, 48


class DenseSystem:
    def __init__(self, matrices: Array, definite: bool) -> None:
        self.matrices, self._definite = matrices, definite
        count, size, _ = matrices.shape
        self.stale = np.ones(count, bool)
        """Set by whoever changes a matrix."""
        self._free = np.zeros((count, size), bool)
        self.inverses = np.zeros_like(matrices) if size <= LARGEST_INVERTED else None
        self._factors: dict[int, Callable[[Array], tuple[Array, int]]] = {}

    def multiply(self, w: Array, nodes: Subset) -> Array:
        return times(self.matrices[nodes], w)

    def solve(self, rhs: Array, free: Array, nodes: Subset) -> Array:
        numbers, changed = np.arange(len(self.stale))[nodes], self.stale[nodes].copy()
        changed[np.flatnonzero(free != self._free[nodes]) // free.shape[1]] = True
        if changed.any():
            self._factor(numbers[changed], free[changed])
        if self.inverses is not None:
            return times(self.inverses[nodes], rhs)
        solution = np.zeros_like(rhs)
        masks = [slice(None)] * len(free) if free.all() else free
        for line, (node, mask) in enumerate(zip(numbers.tolist(), masks, strict=True)):
            if node in self._factors:
                solution[line][mask] = self._factors[node](rhs[line][mask])[0]
        return solution

    def _factor(self, nodes: Array, free: Array) -> None:
        self.stale[nodes] = True
        if self.inverses is not None:
            many_tiny = self._definite and free.shape[1] <= _TINY and len(nodes) >= _MANY
            self.inverses[nodes] = (_gauss_jordan if many_tiny else _masked_inverses)(
                self.matrices[nodes], free
            )
        else:
            for node, mask, count in zip(nodes.tolist(), free, free.sum(axis=1).tolist(), strict=True):
                self._factors.pop(node, None)
                if count:
                    matrix = self.matrices[node] if count == len(mask) else self.matrices[node][mask][:, mask]
                    self._factors[node] = _solver(matrix, self._definite)
        self._free[nodes], self.stale[nodes] = free, False


def _solver(matrix: Array, definite: bool) -> Callable[[Array], tuple[Array, int]]:
    if definite:
        factor, failed = lapack.dpotrf(matrix.T, lower=1, clean=0)
        if not failed:
            return partial(lapack.dpotrs, factor, lower=1)
    return partial(lapack.dgetrs, *lapack.dgetrf(matrix)[:2])


def times(matrices: Array, vectors: Array) -> Array:
    # BLAS is called once a matrix, which does not pay for tiny ones, or for those that lie node beside node.
    is_blas_slow = vectors.shape[1] <= 4 or matrices.strides[0] == matrices.itemsize
    return np.einsum("nij,nj->ni", matrices, vectors) if is_blas_slow else np.matvec(matrices, vectors)


def _gauss_jordan(matrices: Array, free: Array) -> Array:
    """Inverts all matrices at once, which beats a LAPACK call for each. They need no pivoting."""
    free = np.ascontiguousarray(free.T)
    work = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    work *= free[:, None] & free
    update = np.empty_like(work)
    with np.errstate(divide="ignore", invalid="ignore"):
        for slot, is_free in enumerate(free):
            reciprocal = np.where(is_free, 1 / work[slot, slot], 0)
            line = work[slot] * reciprocal
            work -= np.multiply(work[slot][:, None], line, out=update)
            work[slot], work[:, slot] = line, line
            work[slot, slot] = -reciprocal
    return np.negative(work, out=work).transpose(2, 0, 1)


def _masked_inverses(matrices: Array, free: Array) -> Array:
    if not free.all():
        matrices = np.where(free[:, :, None] & free[:, None, :], matrices, np.eye(free.shape[1]))
    return _invert(matrices)


def _invert(matrices: Array) -> Array:
    """Each matrix's inverse, or NaN for a singular one."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full_like(matrices, np.nan)
        return np.concatenate([_invert(half) for half in np.array_split(matrices, 2)])
